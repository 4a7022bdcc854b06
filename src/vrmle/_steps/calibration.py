"""How often is a gene called on this tissue when nothing is there? A small step for each test that is checked."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.grid import choose_size
from vrmle._core.geometry.layout import Layout
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.log import Notice
from vrmle._core.stats.nulls import NULLS, draw_null
from vrmle._data import keys
from vrmle._data.building.binning import Binning, make_bins
from vrmle._data.building.design import choose_recipe, doubts_about_recipe, inputs_of
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Reads, Sources
from vrmle._data.keeping.slots import CALIBRATION
from vrmle._data.keeping.store import Answer, Origin
from vrmle._data.opening import Opener
from vrmle._data.problem import Problem
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import as_names, in_memory
from vrmle._data.reading.matrix import load_csr
from vrmle._data.reading.places import Places
from vrmle._data.reading.samples import doubts_about_sections
from vrmle._data.reading.study import Subjects, read_subjects
from vrmle._methods.cell_types import TypedCells, notices_of_cells, open_cells
from vrmle._methods.contrasts import unrelated_null
from vrmle._methods.spatial_test import SpatialTest
from vrmle._methods.within import spillover_null
from vrmle._parallel.threads import progress, threads
from vrmle._steps.runner import Step, Task
from vrmle._steps.tissue import WholeTissue

#: A gene with fewer counts than this is too often left untested to be worth simulating.
_LEAST_COUNTS = 3


@dataclass(frozen=True)
class _Calibration(Step):
    slot = CALIBRATION

    #: The least number of null genes for each null.
    n_genes: int
    rng: np.random.Generator
    bin_size: float | None

    def __post_init__(self) -> None:
        if not (isinstance(self.n_genes, Integral) and self.n_genes > 0):
            raise ValueError(f"n_genes={self.n_genes!r} is not allowed. Pass a positive integer.")

    def _rates(self, pvalues: dict[str, np.ndarray], **more: float) -> Answer:
        table = pd.DataFrame({"n_genes": [len(values) for values in pvalues.values()]}, index=list(pvalues))
        for level in (0.05, 0.01, 0.001):
            table[f"fpr_{level}"] = [(values < level).mean() for values in pvalues.values()]
        return Answer({"rates": table.assign(**more), "pvalues": pvalues, "bin_size": self.bin_size})


def _task(answer: Any, sources: Sources, reads: Reads, notices: Iterable[Notice]) -> Task:
    return Task(answer, Origin(sources, reads, sources.places.keywords), list(notices))


def _check_are_cells(layout: Layout) -> None:
    if layout.shape != "points":
        raise ValueError("These are bins, and the nulls are made from cells. Pass the cells, with bin_size=.")


@dataclass(frozen=True)
class CalibrateScreen(_Calibration):
    """Genes without a pattern, on the cells' own positions and depths."""

    #: Of the bins, or ``None`` for units that are screened as they are.
    shape: str | None
    #: Arguments of ``pp.covariates``, beyond those in force.
    chosen: dict[str, Any]

    def open(self, opener: Opener, key: str) -> Task:
        cells = opener.data
        layout = opener.layout(self.places)
        _check_are_cells(layout)
        sources = opener.sources(self.places)
        library = opener.library(sources, "since the nulls are made from them").sizes
        expressed = np.flatnonzero((column_sums(sources.matrix)[0] >= _LEAST_COUNTS) & is_gene(cells))
        if len(expressed) < 2:
            raise ValueError(f"Fewer than two genes have {_LEAST_COUNTS} counts. Pass the whole panel.")
        recipe = choose_recipe(cells, self.chosen)
        notices = [
            *opener.notices_of_counts(sources),
            *doubts_about_sections(cells, layout),
            *doubts_about_recipe(cells, key, self.chosen),
        ]
        step = self
        if self.shape is not None and self.bin_size is None:
            step = replace(self, bin_size=choose_size(layout.xy, layout.sample, self.shape))
        depth = library
        if "relative_to" in recipe:  # a gene then has no pattern if every cell has as much of it
            depth = np.full(len(library), library.mean())
            recipe = recipe | {"relative_to": "area" if self.shape is None else "cells"}
        answer = partial(step._answer, sources, layout, depth, expressed, recipe)
        return _task(answer, sources, Reads(library, covariates=inputs_of(recipe)), notices)

    def _answer(
        self,
        sources: Sources,
        layout: Layout,
        library: np.ndarray,
        expressed: np.ndarray,
        recipe: dict[str, Any],
        n_jobs: int | None,
    ) -> Answer:
        pvalues = {}
        with threads(n_jobs) as mapper, progress(len(NULLS) * self.n_genes, "Calibrating") as bar:
            for null in NULLS:
                found = np.empty(0)
                while len(found) < self.n_genes:
                    genes = np.sort(self.rng.permutation(expressed)[: max(self.n_genes, LANES)])
                    drawn = draw_null(null, sources.matrix[:, genes], library, layout.members, self.rng)
                    problem = self._problem_of_null(sources.adata, layout, recipe, *drawn)
                    new = SpatialTest(problem).run(problem.matrix, mapper)["pval"].dropna()
                    if new.empty:
                        raise ValueError("No null gene could be tested: the covariates explain them all. Use fewer.")
                    bar.update(min(len(new), self.n_genes - len(found)))
                    found = np.concatenate([found, new])
                pvalues[null] = found
        return self._rates(pvalues)

    def _problem_of_null(
        self, cells: AnnData, layout: Layout, recipe: dict[str, Any], matrix: Any, depth: np.ndarray, moved: np.ndarray
    ) -> Problem:
        """A shuffled cell takes its annotations along. Spots keep the user's graph, which belongs to the positions."""
        composition = recipe.get("composition", "")
        wanted = as_names([*recipe.get("extra", []), composition, layout.library_key or ""])
        obs = entries.portable(in_memory(cells.obs).filter(wanted).reset_index(drop=True))
        units = AnnData(matrix[moved], obs.iloc[moved].assign(**{keys.LIBRARY_SIZE: depth[moved]}))
        units.obsm["spatial"] = layout.xy
        if composition in cells.obsm:
            units.obsm[composition] = load_csr(cells.obsm[composition])[moved].toarray()
        places = Places(library_key=layout.library_key)
        if self.shape is not None:
            how = Binning(self.bin_size, shape=self.shape, library_size=keys.LIBRARY_SIZE)
            units, _ = make_bins(units, how, places)
        elif keys.GRAPH in cells.obsp:
            units.obsp[keys.GRAPH] = cells.obsp[keys.GRAPH]
        return Opener(units).counts(places, recipe)


@dataclass(frozen=True)
class CalibrateSpillover(_Calibration):
    """Genes that vary within no type, but leak between neighbours."""

    groupby: str
    spillover: float
    reach: float | None

    def open(self, opener: Opener, key: str) -> Task:
        _check_are_cells(opener.layout(self.places))
        if not (0 <= self.spillover <= 1 and (self.reach is None or self.reach > 0)):
            raise ValueError(
                f"spillover={self.spillover!r} with reach={self.reach!r} is not allowed. Pass a share and a length."
            )
        sources = opener.sources(self.places)
        cells = open_cells(opener, sources, self.groupby, "groupby")
        reads = Reads(opener.library(sources).sizes, [self.groupby])
        return _task(partial(self._answer, cells), sources, reads, notices_of_cells(opener, sources))

    def _answer(self, cells: TypedCells, n_jobs: int | None) -> Answer:
        rows = spillover_null(cells, self.spillover, self.reach, self.bin_size, self.n_genes, n_jobs, self.rng)
        called = float((rows["verdict"] == "spatial").mean())
        return self._rates({"spillover": rows["pval"].to_numpy()}, called=called)


@dataclass(frozen=True)
class CalibrateRegions(_Calibration):
    """The real genes, against regions that are drawn at random."""

    #: Of the bins, or ``None`` for units that are tested as they are.
    shape: str | None
    subject: str | None

    def open(self, opener: Opener, key: str) -> Task:
        sources = opener.sources(self.places)
        units = opener.data
        notices: list[Notice] = []
        if self.shape is not None and opener.layout(self.places).shape == "points":
            units, notices = make_bins(units, Binning(self.bin_size, shape=self.shape), sources.places)
            tissue = WholeTissue(Opener(units), key, Places())
        else:
            tissue = WholeTissue(opener, key, sources.places)
        subjects = read_subjects(units, tissue.layout, self.subject)
        answer = partial(self._answer, tissue.problem, subjects)
        return _task(answer, sources, Reads(opener.library(sources).sizes), [*notices, *tissue.notices()])

    def _answer(self, problem: Problem, subjects: Subjects | None, n_jobs: int | None) -> Answer:
        return self._rates(unrelated_null(problem, subjects, self.n_genes, n_jobs, self.rng))
