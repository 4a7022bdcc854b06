"""Open an AnnData for the steps: check it, and build what the numerics need.

Opening neither warns nor writes. What it noticed, and what it built, are for the runner to tell and to keep.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.icar.graph import check_size
from vrmle._core.log import Notice
from vrmle._core.options import RESPONSES, option
from vrmle._data import keys
from vrmle._data.agreement import describe_samples, doubts_about_samples
from vrmle._data.building.design import build_design, doubts_about_design
from vrmle._data.building.graph import Neighbours, keep_graph, open_graph
from vrmle._data.building.library import Library, claim, doubts_about_one_gene, open_library, stored_library
from vrmle._data.building.outliers import doubts_about_outliers, find_outliers
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.problem import Problem
from vrmle._data.reading.counts import check_counts, doubts_about_counts
from vrmle._data.reading.features import GENE, kind_of
from vrmle._data.reading.fields import check_anndata
from vrmle._data.reading.layout import layout_at, with_last_keys
from vrmle._data.reading.matrix import pick_matrix
from vrmle._data.reading.places import Places
from vrmle._data.reading.samples import doubts_about_panels, doubts_about_positions, doubts_about_sections

T = TypeVar("T")
_ONLY_COUNTS = "since this step models the noise of counts"


class Opener:
    """Opens each part of ``data`` once, however many steps ask for it. So it must not outlive an edit by the user."""

    def __init__(self, data: AnnData) -> None:
        check_anndata(data)
        self.data = data
        self._opened: dict[Any, Any] = {}

    def _once(self, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        if key not in self._opened:
            self._opened[key] = make()
        return self._opened[key]

    def sources(self, places: Places) -> Sources:
        """What is in these places. Samples and coordinates that are not named are those of the last step."""
        return self.sources_exactly_at(with_last_keys(self.data, places))

    def sources_exactly_at(self, places: Places) -> Sources:
        places = replace(places, spatial_key=places.spatial_key or "spatial")
        return self._once(("sources", places), lambda: Sources(self.data, self._layout(places), places.layer))

    def layout(self, places: Places) -> Layout:
        return self._layout(with_last_keys(self.data, places))

    def _layout(self, places: Places) -> Layout:
        key = ("layout", places.library_key, places.spatial_key)
        return self._once(key, lambda: layout_at(self.data, places))

    def library(self, sources: Sources, remedy: str = _ONLY_COUNTS) -> Library:
        """Make sure that the values are counts, and give their depth. ``remedy`` is the other way out if not."""
        return self._once(("library", sources.layer), lambda: _library_of_counts(sources, remedy))

    def neighbours(self, sources: Sources) -> Neighbours:
        places = sources.places
        return self._once(("graph", places.library_key, places.spatial_key), lambda: open_graph(sources))

    def counts(self, places: Places, recipe: dict[str, Any]) -> Problem:
        """The problem for a step that has no use for other values than counts."""
        return self._problem(places, recipe, "rate", _ONLY_COUNTS)

    def problem(self, places: Places, recipe: dict[str, Any], response: str) -> Problem:
        """The problem of fitting this ``response``, with the covariates in ``recipe``."""
        if response not in RESPONSES:
            raise ValueError(f"Unknown response {response!r}. Choose one of {', '.join(RESPONSES)}.")
        return self._problem(places, recipe, response, _as_they_are())

    def _problem(self, places: Places, recipe: dict[str, Any], response: str, remedy: str) -> Problem:
        data = self.data
        check_size(data.n_obs)
        self._once(("matrix", places.layer), lambda: pick_matrix(data, places.layer) is not None)
        sources = self.sources(places)
        layout = self.layout(places)
        are_counts = response != "identity"
        library = self.library(sources, remedy).sizes if are_counts else stored_library(data)
        key = ("design", sources.places, are_counts, str(sorted(recipe.items())))
        design = self._once(key, lambda: build_design(data, layout, recipe, library))
        set_aside = self.outliers(sources, recipe) if are_counts else np.zeros(data.n_obs, dtype=bool)
        return Problem(sources, np.arange(data.n_obs), layout, design, self.neighbours(sources), response, set_aside)

    def outliers(self, sources: Sources, recipe: dict[str, Any]) -> np.ndarray:
        """A mask of the units that would outweigh the tissue, unless the user has chosen to keep them."""
        if recipe.get("keep_outliers"):
            return np.zeros(self.data.n_obs, dtype=bool)
        return self._once(("outliers", sources.places), lambda: find_outliers(sources, self.library(sources).sizes))

    def samples(self, problem: Problem) -> pd.DataFrame:
        """The table of ``get.samples``."""
        key = ("samples", problem.sources.places, problem.has_counts, problem.set_aside.any())
        return self._once(key, lambda: describe_samples(problem))

    def notices(self, problem: Problem) -> list[Notice]:
        """All that was noticed of a problem. Looking for some of it takes time, so only a step's runner asks."""
        key = ("doubts", problem.sources.places, problem.has_counts)
        found = list(self._once(key, lambda: list(self._doubts(problem))))
        found += doubts_about_outliers(self.data, problem.layout, problem.set_aside)
        found += doubts_about_samples(self.samples(problem))
        if problem.design.dropped != entries.read_setup(self.data).get("dropped"):
            found += doubts_about_design(problem.design)
        return [*found, *problem.design.notices, *problem.neighbours.notices]

    def _doubts(self, problem: Problem) -> Iterator[Notice]:
        layout = problem.layout
        yield from doubts_about_sections(self.data, layout)
        yield from doubts_about_positions(layout)
        if problem.has_counts:
            yield from self.notices_of_counts(problem.sources)
        if problem.design.library is not None and kind_of(self.data) is GENE:
            yield from doubts_about_panels(self.data.var_names, problem.matrix, problem.design.library, layout)

    def notices_of_counts(self, sources: Sources) -> Iterator[Notice]:
        library = self.library(sources)
        yield from library.notices
        if kind_of(self.data) is GENE:
            remedy = f"or screen them as they are with {option('response', 'identity')}"
            yield from doubts_about_counts(sources.matrix, self.data, sources.layer, remedy)
            yield from doubts_about_one_gene(sources, library)

    def keep_built(self, problem: Problem, update: Update) -> None:
        """Put the library size and the graph into ``update`` if they were made here, and the keys for later steps."""
        if problem.has_counts and self.library(problem.sources).is_summed:
            claim(update, problem.sources, self.library(problem.sources).sizes)
        if problem.neighbours.recipe is not None:
            keep_graph(update, problem.sources, problem.neighbours)
        if problem.set_aside.any() or keys.SET_ASIDE in self.data.obs:
            update.obs[keys.SET_ASIDE] = problem.set_aside if problem.set_aside.any() else None
        update.remember_keys(problem.layout)


def _as_they_are() -> str:
    return f"or fit the values as they are with {option('response', 'identity')}"


def _library_of_counts(sources: Sources, remedy: str) -> Library:
    matrix = sources.matrix
    if entries.read_setup(sources.adata).get("normalized") and sources.layer is None:
        raise ValueError(f"These bins hold means of normalised values, not counts. Bin the raw counts, {remedy}.")
    check_counts(matrix, sources.adata, sources.layer, remedy)
    library = open_library(sources)
    if not library.sizes.any():
        raise ValueError(f"There are no counts at all: every library size is zero. Check X, or pass {option('layer')}.")
    return library
