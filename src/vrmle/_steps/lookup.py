"""Smoothed maps for those who show them: the stored ones, or else worked out now."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vrmle._core.log import tell
from vrmle._data.building.measure import measure_in
from vrmle._data.keeping.slots import SMOOTH
from vrmle._data.keeping.stored import Stored
from vrmle._data.opening import Opener
from vrmle._data.reading.fields import find_genes
from vrmle._methods.smoothing import smooth_genes
from vrmle._steps.smooth import measure_in_force, places_of_counts


@dataclass(frozen=True)
class Shown:
    """Some genes' maps."""

    #: By gene: the mean, low and high, as (3, units).
    maps: dict[str, np.ndarray]
    #: What they are measured against, as in a choice of covariates.
    measure: dict[str, Any]


def maps_of(
    opener: Opener, key: str, genes: Sequence[str], beside: Stored | None = None, n_jobs: int | None = None
) -> Shown:
    """To be shown ``beside`` another result, they are of the counts that it reads now, and measured as it is.

    On its own a stored map is given even if its counts have changed since, with a warning.
    """
    bins = opener.data
    find_genes(bins, genes)
    stored = Stored(opener, SMOOTH, key)
    found = {gene: maps for gene in genes if (maps := stored.maps(gene)) is not None}
    if beside is None:
        places = places_of_counts(opener, key)
        measure = measure_in(stored.settings) if stored else measure_in_force(opener, key)
        if found:
            stored.check("maps")
    else:
        places = beside.places
        measure = measure_in(beside.settings.get("design", {}))
        found = found if goes_with(stored, beside) else {}

    if missing := [gene for gene in genes if gene not in found]:
        problem = opener.counts(places, measure)
        if beside is None and not stored and key not in bins.uns:  # no step has told what is in doubt
            tell(opener.notices(problem))
        fresh = smooth_genes(problem, find_genes(bins, missing), borrows(stored), n_jobs)
        found |= dict(zip(missing, fresh.values.swapaxes(0, 1), strict=True))
    return Shown({gene: found[gene] for gene in genes}, measure)


def goes_with(maps: Stored, other: Stored) -> bool:
    is_alike = measure_in(maps.settings) == measure_in(other.settings.get("design", {}))
    return is_alike and maps.judge(sources=maps.opener.sources(other.places)).usable


def borrows(stored: Stored) -> bool:
    """Further maps are made as the stored ones were."""
    return bool(stored.settings.get("borrow", True))
