"""Store and read smoothed maps."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.keeping.provenance import Reads, Sources
from vrmle._data.keeping.steps import SMOOTH, set_aside
from vrmle._data.keeping.update import Update


def record_maps(
    update: Update,
    key: str,
    sources: Sources,
    reads: Reads,
    settings: dict[str, Any],
    table: pd.DataFrame,
    values: np.ndarray,
    in_layers: bool,
) -> None:
    """``values`` is (parts, genes, units). Maps that were made in the same way are kept, and others are removed."""
    bins, genes, old = sources.adata, table.index, SMOOTH.entry(sources.adata, key)
    if old and (reason := SMOOTH.why_not(old, sources, settings)):
        parts = keys.SMOOTH_PARTS.values()
        columns = (keys.surface_column(key, gene, part) for gene in old["results"].index for part in parts)
        update.obs |= {name: None for name in columns if name in bins.obs}
        update.layers |= {keys.prefixed(key, part): None for part in parts}
        loses = not in_layers and not old["results"].index.isin(genes).all()
        set_aside(update, SMOOTH.key(key), old, reason, loud=loses)
    elif old:
        table = pd.concat([old["results"].drop(index=genes, errors="ignore"), table])
    update.uns[SMOOTH.key(key)] = {"results": table, "settings": settings, "stamp": sources.stamp(reads)}
    for part, maps in zip(keys.SMOOTH_PARTS.values(), values, strict=True):
        if in_layers:
            update.layers[keys.prefixed(key, part)] = maps.T
        else:
            update.obs |= {keys.surface_column(key, gene, part): row for gene, row in zip(genes, maps, strict=True)}


def read_maps(bins: AnnData, key: str, entry: dict[str, Any], gene: str) -> np.ndarray | None:
    """A gene's (parts, units), if this entry stored them."""
    if not entry or gene not in entry["results"].index:
        return None
    layers = [keys.prefixed(key, part) for part in keys.SMOOTH_PARTS.values()]
    if all(name in bins.layers for name in layers):
        return np.array([np.asarray(bins.layers[name][:, bins.var_names.get_loc(gene)]) for name in layers])
    columns = [keys.surface_column(key, gene, part) for part in keys.SMOOTH_PARTS.values()]
    return np.array([np.asarray(bins.obs[name]) for name in columns]) if set(columns) <= set(bins.obs) else None
