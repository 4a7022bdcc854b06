"""The one writer."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._data import keys
from vrmle._data.keeping.entries import plain, read_setup, storable
from vrmle._data.keeping.fingerprints import identities, stored_identities
from vrmle._data.keeping.migrations import FORMAT_VERSION


@dataclass
class Update:
    """Writes to an AnnData, gathered first and then made all together or not at all. ``None`` deletes."""

    obs: dict[str, Any] = field(default_factory=dict)
    var: dict[str, Any] = field(default_factory=dict)
    obsm: dict[str, Any] = field(default_factory=dict)
    obsp: dict[str, Any] = field(default_factory=dict)
    layers: dict[str, Any] = field(default_factory=dict)
    uns: dict[str, Any] = field(default_factory=dict)
    #: Entries to change in uns[SETUP].
    setup: dict[str, Any] = field(default_factory=dict)

    def remember_keys(self, layout: Layout) -> None:
        """Later steps take the same samples and coordinates, unless they are given others."""
        self.setup |= {"library_key": layout.library_key, "spatial_key": layout.spatial_key}

    def apply(self, adata: AnnData, copy: bool = False) -> AnnData | None:
        """Write to ``adata``, or to a copy that is returned."""
        if copy:
            adata = copied(adata)
        elif adata.is_view:  # as scanpy does: the view becomes a copy, and its parent stays as it was
            adata._init_as_actual(copied(adata))
        entries = self.uns | ({keys.SETUP: read_setup(adata) | self.setup} if self.setup else {})
        uns = {key: entry and storable(entry | {"format_version": FORMAT_VERSION}) for key, entry in entries.items()}
        obsm = dict(self.obsm)
        if entries and stored_identities(adata) is None:  # the stamps in the entries are keyed by these
            obsm[keys.IDENTITY] = identities(adata).view(np.int64)[:, None]
        mappings = {"obsm": obsm, "obsp": self.obsp, "layers": self.layers, "uns": uns}
        tables = {"obs": self.obs, "var": self.var}
        old_tables = {name: getattr(adata, name) for name in tables}
        old = {name: {key: getattr(adata, name).get(key) for key in new} for name, new in mappings.items()}
        try:
            for name, columns in tables.items():
                if columns:
                    setattr(adata, name, _with_columns(old_tables[name], columns))
            _assign(adata, mappings)
        except BaseException:
            adata.obs = old_tables["obs"]
            adata.var = old_tables["var"]
            _assign(adata, old)
            raise
        return adata if copy else None


def copied(adata: AnnData) -> AnnData:
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def _with_columns(table: Any, columns: dict[str, Any]) -> pd.DataFrame:
    table = plain(table)
    kept = table.drop(columns=[name for name in columns if name in table])
    new = {name: values for name, values in columns.items() if values is not None}
    return pd.concat([kept, pd.DataFrame(new, index=table.index)], axis=1) if new else kept


def _assign(adata: AnnData, mappings: dict[str, dict[str, Any]]) -> None:
    for name, items in mappings.items():
        for key, value in items.items():
            if value is not None:
                getattr(adata, name)[key] = value
            elif key in getattr(adata, name):
                del getattr(adata, name)[key]
