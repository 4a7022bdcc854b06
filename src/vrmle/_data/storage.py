"""The one place that knows the keys in obs, var, obsm, obsp, layers and uns. docs/storage.md is its manual."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

FORMAT_VERSION = 1

RESULTS = "vrmle"
SETUP = "vrmle_setup"
DESIGN = "vrmle_design"
GRAPH = "spatial_connectivities"
#: The graph as it was built here, 1 for neighbours and 2 for links to islands. It tells ours from a user's.
EDGES = "vrmle_edges"
N_CELLS = "n_cells"
LIBRARY_SIZE = "library_size"
GRID_COLUMNS = ("grid_col", "grid_row")
COMPONENTS = ("observed", "fixed", "random", "random_sd", "fitted")
VAR_COLUMNS = ("sigma2_e", "sigma2_u", "spatial_fraction", "status", "score", "pval", "pval_adj", "rank")


def safe_key(name: Any) -> str:
    """HDF5 and zarr read "/" as a folder."""
    return str(name).replace("/", "%2F")


def original_name(key: str) -> str:
    return key.replace("%2F", "/")


def composition_key(column: str) -> str:
    return safe_key(f"composition_{column}")


def surface_column(key: str, gene: str, component: str) -> str:
    return safe_key(f"{gene}_{component}" if key == RESULTS else f"{key}_{gene}_{component}")


def prefixed(key: str, name: str) -> str:
    """The name of a layer, a var column or a further uns entry that belongs to the results under ``key``."""
    return f"{key}_{name}"


def check_key(key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key or key in (SETUP, "spatial"):
        raise ValueError(f"key_added={key!r} cannot be used. Pass a plain name of your own, without '/'.")


def text(values: Any) -> np.ndarray:
    return np.array([str(value) for value in values], dtype=object)


def portable(table: pd.DataFrame) -> pd.DataFrame:
    """A copy without pandas' string dtype, which anndata 0.12 reads but refuses to write."""
    table = table.copy()
    table.index = pd.Index(table.index.astype(str), dtype=object, name=table.index.name)
    for name, values in table.items():
        if isinstance(values.dtype, pd.StringDtype) and not values.hasnans:
            table[name] = values.astype(object)
        elif isinstance(values.dtype, pd.StringDtype | pd.CategoricalDtype):
            labels = values.astype("category").cat
            if isinstance(labels.categories.dtype, pd.StringDtype):
                categories = labels.categories.astype(object)
                table[name] = pd.Categorical.from_codes(labels.codes, categories, labels.ordered)
    return table


def storable(entry: Mapping[str, Any]) -> dict[str, Any]:
    """``entry`` in types that both h5ad and zarr give back unchanged. ``None`` and empty lists are left out."""
    out: dict[str, Any] = {}
    for name, value in entry.items():
        if isinstance(value, Mapping):
            value = storable(value)
        elif isinstance(value, pd.DataFrame):
            value = portable(value)
        elif isinstance(value, list):
            value = text(value) if value else None
        if value is not None:
            out[safe_key(name)] = value
    return out


def _plain(value: Any) -> Any:
    """Undo what a round trip through a file, lazy or not, does to small values."""
    if isinstance(value, Mapping) and not hasattr(value, "to_memory"):
        return {original_name(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if hasattr(value, "compute"):
        value = value.compute()
    if isinstance(value, np.ndarray | np.generic) and (value.ndim == 0 or value.dtype.kind in "OUT"):
        return value.tolist()
    return value


def read_entry(adata: AnnData, key: str) -> dict[str, Any]:
    """A copy of one of our uns entries, or an empty one."""
    if key not in adata.uns:
        return {}
    entry = _plain(adata.uns[key])
    if not isinstance(entry, dict) or "format_version" not in entry:
        raise ValueError(f"uns[{key!r}] was not written by vrmle. Move it, or use another key.")
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"uns[{key!r}] has format version {entry['format_version']}, and this vrmle reads up to "
            f"{FORMAT_VERSION}. Upgrade vrmle."
        )
    return entry


def read_setup(adata: AnnData) -> dict[str, Any]:
    return read_entry(adata, SETUP)


def binned_coordinates(bins: AnnData) -> str:
    """The entry of the cells' obsm that these bins were made from."""
    return str(read_setup(bins).get("grid", {}).get("spatial_key", "spatial"))


def read_results(adata: AnnData, key: str) -> dict[str, Any]:
    entry = read_entry(adata, key)
    if not entry:
        raise KeyError(f"There are no results in uns[{key!r}]. Run vrmle.tl.screen or vrmle.tl.fit first.")
    return entry


def read_surfaces(adata: AnnData, key: str, gene: str) -> dict[str, np.ndarray] | None:
    """A gene's stored surfaces, from obs or from the layers."""
    columns = {part: surface_column(key, gene, part) for part in COMPONENTS}
    if all(column in adata.obs for column in columns.values()):
        return {part: np.asarray(adata.obs[column]) for part, column in columns.items()}
    if all(prefixed(key, part) in adata.layers for part in COMPONENTS):
        index = adata.var_names.get_loc(gene)
        return {part: np.asarray(adata.layers[prefixed(key, part)][:, index]) for part in COMPONENTS}
    return None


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

    def apply(self, adata: AnnData, copy: bool = False) -> AnnData | None:
        """Write to ``adata``, or to a copy that is returned."""
        if copy:
            adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
        elif adata.is_view:  # as scanpy does: the view becomes a copy, and its parent stays as it was
            adata._init_as_actual(adata.to_memory(copy=True) if adata.isbacked else adata.copy())
        entries = self.uns | ({SETUP: read_setup(adata) | self.setup} if self.setup else {})
        uns = {key: entry and storable(entry | {"format_version": FORMAT_VERSION}) for key, entry in entries.items()}
        mappings = {"obsm": self.obsm, "obsp": self.obsp, "layers": self.layers, "uns": uns}
        tables = {"obs": self.obs, "var": self.var}
        old_tables = {name: getattr(adata, name) for name in tables}
        old = {name: {key: getattr(adata, name).get(key) for key in new} for name, new in mappings.items()}
        try:
            for name, columns in tables.items():
                if columns:
                    setattr(adata, name, _with_columns(old_tables[name], columns))
            _assign(adata, mappings)
        except BaseException:
            adata.obs, adata.var = old_tables["obs"], old_tables["var"]
            _assign(adata, old)
            raise
        return adata if copy else None


def _with_columns(table: Any, columns: dict[str, Any]) -> pd.DataFrame:
    table = _plain(table)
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
