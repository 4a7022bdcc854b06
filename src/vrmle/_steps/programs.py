"""Which patterns do the genes share?"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real

import numpy as np
import pandas as pd

from vrmle._core.log import Doubt, Note, Notice
from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data.building.design import inputs_of, recipe_in_force
from vrmle._data.building.measure import measure_in
from vrmle._data.keeping.slots import PROGRAMS, SCREEN
from vrmle._data.keeping.store import Answer, Origin
from vrmle._data.keeping.stored import Stored
from vrmle._data.opening import Opener
from vrmle._data.problem import Problem
from vrmle._data.reading.features import GENE, is_gene, kind_of
from vrmle._data.reading.fields import Genes, find_genes
from vrmle._methods.programs import Programs, find_programs, most_genes
from vrmle._steps.runner import Runner, Step, Task
from vrmle._steps.screen import screen_of_counts


@dataclass(frozen=True)
class FindPrograms(Step):
    slot = PROGRAMS

    genes: Genes | None = None
    resolution: float = 1.0
    min_genes: int | None = None

    def prepare(self, runner: Runner) -> None:
        """A mistake in the arguments should not cost a screen first."""
        is_resolution = isinstance(self.resolution, Real) and 0 < self.resolution < np.inf
        is_size = self.min_genes is None or (isinstance(self.min_genes, Integral) and self.min_genes > 1)
        if not (is_resolution and is_size):
            raise ValueError(
                f"resolution={self.resolution!r} with min_genes={self.min_genes!r} is not allowed. Pass a positive "
                "number, and a whole number of at least 2."
            )
        n_named = 0 if self.genes is None else len(find_genes(runner.data, self.genes))
        if n_named > most_genes():
            raise MemoryError(
                f"{n_named:,} genes were given, and the free memory can compare {most_genes():,}. Pass fewer."
            )
        screen_of_counts(runner, self.places)

    def open(self, opener: Opener, key: str) -> Task:
        bins = opener.data
        screen = Stored(opener, SCREEN, key, self.places.layer)
        problem = opener.counts(screen.places, screen.settings["design"])
        results = screen.entry["results"].reindex(bins.var_names.astype(object))
        notices = list(_doubts_about_covariates(screen))
        if self.genes is None:
            columns = _spatial_genes(results, is_gene(bins))
            room = most_genes()
            notices += _doubts_about_memory(len(columns), room)
            columns = columns[:room]
        else:
            columns = find_genes(bins, self.genes)

        min_genes = int(self.min_genes or (4 if kind_of(bins) is GENE else 2))
        settings = problem.settings | {"resolution": float(self.resolution), "min_genes": min_genes}
        settings["genes"] = None if self.genes is None else list(bins.var_names[columns])
        origin = Origin(problem.sources, problem.reads(screen=key, spatial_genes=self.genes is None), settings)
        answer = partial(self._answer, problem, columns, results["score"].to_numpy(), min_genes)
        return Task(answer, origin, notices)

    def _answer(
        self, problem: Problem, columns: np.ndarray, screen_scores: np.ndarray, min_genes: int, n_jobs: int | None
    ) -> Answer:
        least_correlation = self.resolution / (1 + self.resolution)
        found = find_programs(problem, columns, screen_scores, least_correlation, min_genes, n_jobs)
        summary = _summary(found, kind_of(problem.sources.adata).noun, min_genes)
        return Answer({"genes": found.table, "correlation": found.correlation}, [summary], scores=found.scores)


def _spatial_genes(results: pd.DataFrame, are_genes: np.ndarray) -> np.ndarray:
    """Their columns, the best first."""
    spatial = np.flatnonzero((results["pval_adj"] < FDR_LEVEL).to_numpy() & are_genes)
    return spatial[np.argsort(results["rank"].to_numpy()[spatial])]


def _doubts_about_memory(n_spatial: int, room: int) -> Iterator[Doubt]:
    if n_spatial > room:
        yield Doubt(
            f"The free memory can compare {room:,} of the {n_spatial:,} spatial genes. Keeping those that rank best."
        )


def _doubts_about_covariates(screen: Stored) -> Iterator[Doubt]:
    screened = screen.entry["settings"]["design"]
    in_force = recipe_in_force(screen.data, screened)
    if inputs_of(in_force) != inputs_of(screened) or measure_in(in_force) != measure_in(screened):
        yield Doubt(
            "The programs take the covariates of the screen, and vrmle.pp.covariates has chosen others since. To use "
            "those, run vrmle.tl.screen again first."
        )


def _summary(found: Programs, noun: str, min_genes: int) -> Notice:
    n_compared = len(found.table)
    n_programs = found.scores.shape[1]
    if n_programs:
        programs = "1 program" if n_programs == 1 else f"{n_programs} programs"
        return Note(f"{found.table['program'].count():,} of {n_compared:,} spatial {noun}s fall into {programs}.")
    reason = f"no {min_genes} of the {n_compared:,} {noun}s share a pattern" if n_compared else f"no {noun} is spatial"
    return Note(f"There are no programs: {reason}.", logging.WARNING)
