"""Smoothed maps for those who show them: the stored ones, or else worked out now."""

from collections.abc import Sequence

import numpy as np

from vrmle._core.log import tell
from vrmle._data.keeping.slots import SMOOTH
from vrmle._data.keeping.stored import Stored
from vrmle._data.opening import Opener
from vrmle._data.reading.fields import find_genes
from vrmle._data.reading.places import Places
from vrmle._methods.smoothing import smooth_genes
from vrmle._steps.smooth import NO_COVARIATES, places_of_counts


def maps_of(
    opener: Opener, key: str, genes: Sequence[str], places: Places | None = None, n_jobs: int | None = None
) -> dict[str, np.ndarray]:
    """Each gene's mean, low and high, as (3, units).

    With ``places``, they are of the counts that are there now. Otherwise a stored map is given even if its counts have
    changed since, with a warning.
    """
    bins = opener.data
    find_genes(bins, genes)
    stored = Stored(opener, SMOOTH, key)
    found = {gene: maps for gene in genes if (maps := stored.maps(gene)) is not None}
    if found and places is None:
        stored.check("maps")
    elif found and places is not None and not stored.judge(sources=opener.sources(places)).usable:
        found = {}

    if missing := [gene for gene in genes if gene not in found]:
        problem = opener.counts(places or places_of_counts(opener, key), NO_COVARIATES)
        if places is None and not stored and key not in bins.uns:  # no step has told what is in doubt
            tell(opener.notices(problem))
        fresh = smooth_genes(problem, find_genes(bins, missing), borrows(stored), n_jobs)
        found |= dict(zip(missing, fresh.values.swapaxes(0, 1), strict=True))
    return {gene: found[gene] for gene in genes}


def borrows(stored: Stored) -> bool:
    """Further maps are made as the stored ones were."""
    return bool(stored.settings.get("borrow", True))
