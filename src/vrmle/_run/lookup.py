"""Smoothed maps for those who read them: the stored ones, or else worked out now."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._data import keys
from vrmle._data.keeping.maps import read_maps
from vrmle._data.keeping.provenance import Reads, Sources
from vrmle._data.keeping.steps import SCREEN, SMOOTH, WITHIN, Step, places_of
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_anndata, find_genes
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.places import Places
from vrmle._run.cell_types import Typed, read_typed
from vrmle._run.problem import Problem, read_counts
from vrmle._run.smoothing import smooth_genes


def places_of_counts(bins: AnnData, key: str) -> Places:
    """Where the steps under ``key`` found their counts and coordinates."""
    entry = SMOOTH.entry(bins, key) or SCREEN.entry(bins, key)
    places = places_of(bins, entry)
    return replace(places, layer=None) if entry.get("settings", {}).get("response") == "identity" else places


def maps_of(bins: AnnData, genes: list[str], key: str) -> dict[str, np.ndarray]:
    """Each gene's mean, low and high, as (3, units)."""
    check_anndata(bins)
    find_genes(bins, genes)
    entry = SMOOTH.entry(bins, key)
    found = {gene: maps for gene in genes if (maps := read_maps(bins, key, entry, gene)) is not None}
    if found:
        SMOOTH.read(bins, key, "maps")
    if missing := [gene for gene in genes if gene not in found]:
        problem = read_counts(bins, Update(), places_of_counts(bins, key), advise=not entry and key not in bins.uns)
        fresh = smooth_genes(problem, find_genes(bins, missing), entry.get("settings", {}).get("borrow", True), None)
        found |= dict(zip(missing, fresh.values.swapaxes(0, 1), strict=True))
    return {gene: found[gene] for gene in genes}


def layout_of(bins: AnnData, key: str) -> Layout:
    places = places_of_counts(bins, key)
    return read_layout(bins, places.library_key, places.spatial_key)


def problem_beside_screen(data: AnnData, update: Update, asked: Places, key: str) -> Problem:
    """For a step that does not need a screen, but takes its places and covariates if there is one."""
    check_anndata(data)
    keys.check_key(key)
    screened = SCREEN.entry(data, key).get("settings", {})
    # The samples are remembered for later steps. After a screen they already are, and its design stays as it is.
    places = asked.or_else(places_of_counts(data, key))
    return read_counts(data, Update() if screened else update, places, screened.get("design"), advise=not screened)


@dataclass(frozen=True)
class Asked:
    """What a question is asked of: bins or spots, or else cells with their types."""

    sources: Sources
    layout: Layout
    units: Problem | Typed
    key: str
    within: str | None

    @classmethod
    def of(cls, data: AnnData, update: Update, places: Places, key: str, within: str | None) -> "Asked":
        if within is None:
            problem = problem_beside_screen(data, update, places, key)
            return cls(problem.sources, problem.layout, problem, key, None)
        keys.check_key(key)
        cells, sources = read_typed(
            data, within, places.or_else(places_of(data, WITHIN.entry(data, key))), argument="within"
        )
        return cls(sources, cells.layout, cells, key, within)

    def store(
        self,
        step: Step,
        update: Update,
        settings: dict[str, Any],
        contents: dict[str, Any],
        labels: Sequence[str | None],
        numbers: Sequence[str],
    ) -> None:
        """``labels`` and ``numbers`` are what the question itself has read from obs or obsm."""
        if isinstance(self.units, Problem):
            reads, settings = (
                self.units.reads(*labels, covariates=numbers, screen=self.key),
                self.units.settings(**settings),
            )
        else:
            reads, settings = (
                Reads(self.units.depth, [self.within, *labels], numbers),
                self.sources.places.keywords | settings,
            )
        step.store(update, self.key, self.sources, reads, settings | {"within": self.within}, **contents)
