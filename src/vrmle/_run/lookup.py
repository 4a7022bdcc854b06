"""Smoothed maps for those who read them: the stored ones, or else worked out now."""

from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._data import keys
from vrmle._data.keeping import derived, entries
from vrmle._data.keeping.maps import read_maps
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_anndata, find_genes
from vrmle._data.reading.layout import read_layout
from vrmle._run.problem import read_counts
from vrmle._run.smoothing import smooth_genes


def counts_settings(bins: AnnData, key: str) -> dict[str, Any]:
    """Where the steps under ``key`` found their counts and coordinates."""
    entry = entries.read_entry(bins, keys.prefixed(key, "smooth")) or entries.read_entry(bins, key)
    settings = entry.get("settings", {})
    layer = None if settings.get("response") == "identity" else settings.get("layer")
    return {"layer": layer, "library_key": settings.get("library_key"), "spatial_key": settings.get("spatial_key")}


def maps_of(bins: AnnData, genes: list[str], key: str) -> dict[str, np.ndarray]:
    """Each gene's mean, low and high, as (3, units)."""
    check_anndata(bins)
    find_genes(bins, genes)
    entry_key = keys.prefixed(key, "smooth")
    entry = entries.read_entry(bins, entry_key)
    found = {gene: maps for gene in genes if (maps := read_maps(bins, key, entry, gene)) is not None}
    if found:
        derived.enforce(bins, entry, entry_key, "maps", "vrmle.tl.smooth", found)
    if missing := [gene for gene in genes if gene not in found]:
        problem = read_counts(bins, Update(), advise=not entry and key not in bins.uns, **counts_settings(bins, key))
        fresh = smooth_genes(problem, find_genes(bins, missing), entry.get("settings", {}).get("borrow", True), None)
        found |= dict(zip(missing, fresh.values.swapaxes(0, 1), strict=True))
    return {gene: found[gene] for gene in genes}


def layout_of(bins: AnnData, key: str) -> Layout:
    settings = counts_settings(bins, key)
    return read_layout(bins, settings["library_key"], settings["spatial_key"])
