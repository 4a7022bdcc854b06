"""Write and read any verb's entry in uns, with its stamp."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import logger, warn
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_anndata
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.matrix import is_loaded


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """The names of the settings that differ."""
    old, new = entries.storable(old), entries.storable(new)

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, dict) and isinstance(b, dict):
            return not differences(a, b)
        return bool(np.array_equal(a, b))

    return [name for name in sorted(old.keys() | new.keys()) if not same(old.get(name), new.get(name))]


def set_aside(update: Update, key: str, entry: dict[str, Any], changed: list[str], loud: bool) -> None:
    """Keep results that a new run is about to replace, and say so."""
    update.uns[keys.replaced(key)] = entry
    what = ", ".join(changed).replace("bins_digest", "bins, covariates or graph")
    message = (
        f"Replacing the results in uns[{key!r}], which were made with other settings ({what}). "
        f"They are now in uns[{keys.replaced(key)!r}]."
    )
    if loud:
        warn(f"{message} Pass key_added= to keep both.")
    else:
        logger.info(message)


def store(update: Update, key: str, sources: Sources, settings: dict[str, Any], **contents: Any) -> None:
    """Put an entry into ``update``. One that was made in another way is set aside."""
    old = entries.read_entry(sources.adata, key)
    if old and not can_extend(old, sources, settings):
        set_aside(update, key, old, differences(old.get("settings", {}), settings) or ["expression values"], loud=False)
    labels = [settings[name] for name in ("groupby", "condition", "subject") if settings.get(name) in sources.adata.obs]
    update.uns[key] = contents | {"settings": settings, "stamp": sources.stamp(labels=labels)}


def can_extend(entry: dict[str, Any], sources: Sources, settings: dict[str, Any]) -> bool:
    """Whether ``entry`` was made with these settings from these sources."""
    return (
        not differences(entry.get("settings", {}), settings)
        and sources.judge("earlier step", entry.get("stamp")).usable
    )


def sources_of(adata: AnnData, entry: dict[str, Any]) -> Sources:
    """What is now in the places that ``entry`` was made from. What is gone, or on disk, cannot be compared."""
    settings = entry.get("settings", {})
    layer, layout = settings.get("layer"), None
    try:
        with warnings.catch_warnings(action="ignore"):
            layout = read_layout(adata, settings.get("library_key"), settings.get("spatial_key"), inherit=False)
    except (KeyError, ValueError):
        pass
    matrix = adata.layers.get(layer) if layer is not None else None if adata.isbacked else adata.X
    return Sources(adata, layout, layer, with_counts=0 not in adata.shape and is_loaded(matrix))


def read(adata: AnnData, key: str, kind: str, step: str, genes: Iterable[str] | None = None) -> dict[str, Any]:
    """The entry that ``step`` stored, after the verdict on a use of this ``kind``."""
    check_anndata(adata)
    entry = entries.read_entry(adata, key)
    if not entry:
        raise KeyError(f"There are no results in uns[{key!r}]. Run {step} first.")
    enforce(adata, entry, key, kind, step, genes)
    return entry


def enforce(
    adata: AnnData, entry: dict[str, Any], key: str, kind: str, step: str, genes: Iterable[str] | None = None
) -> None:
    verdict = sources_of(adata, entry).judge(kind, entry.get("stamp"), genes)
    verdict.enforce(f"the results in uns[{key!r}] were made,", f"They describe the data as it was. Run {step} again.")


def is_current(adata: AnnData, key: str) -> bool:
    """Whether there is an entry that a later step can stand on."""
    entry = entries.read_entry(adata, key)
    return bool(entry) and sources_of(adata, entry).judge("earlier step", entry.get("stamp")).usable


def still_present(adata: AnnData, entry: dict[str, Any], genes: pd.Index | pd.Series) -> np.ndarray:
    """A mask of the ``genes`` that have not been dropped since. Renaming genes drops none."""
    present = np.asarray(genes.isin(adata.var_names))
    renamed = len(entry.get("stamp", {}).get("genes", ())) == adata.n_vars or not present.any()
    return present | renamed
