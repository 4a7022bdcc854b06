"""Smoothed maps for those who read them: the stored ones, or else worked out now."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._data import keys
from vrmle._data.keeping import derived, entries
from vrmle._data.keeping.maps import read_maps
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_anndata, find_genes
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.places import Places
from vrmle._run.problem import read_counts
from vrmle._run.smoothing import smooth_genes


def places_of_counts(bins: AnnData, key: str) -> Places:
    """Where the steps under ``key`` found their counts and coordinates."""
    entry = entries.read_entry(bins, keys.prefixed(key, "smooth")) or entries.read_entry(bins, key)
    places = Places.of(entry.get("settings", {}))
    return replace(places, layer=None) if entry.get("settings", {}).get("response") == "identity" else places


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
        problem = read_counts(bins, Update(), places_of_counts(bins, key), advise=not entry and key not in bins.uns)
        fresh = smooth_genes(problem, find_genes(bins, missing), entry.get("settings", {}).get("borrow", True), None)
        found |= dict(zip(missing, fresh.values.swapaxes(0, 1), strict=True))
    return {gene: found[gene] for gene in genes}


def layout_of(bins: AnnData, key: str) -> Layout:
    places = places_of_counts(bins, key)
    return read_layout(bins, places.library_key, places.spatial_key)
