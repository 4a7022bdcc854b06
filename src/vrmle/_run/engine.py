"""Fit and test genes in batches, on threads. An engine can be pickled, so Dask workers run the same code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.estimates import COLUMNS, estimate
from vrmle._core.icar.solver import Residuals, Solver
from vrmle._core.linalg.blocks import project, split
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper, serial
from vrmle._core.stats.score_test import Measured
from vrmle._run.problem import Problem

#: Genes whose likelihoods are maximised together. Each step there is a call into numpy, whatever the count.
_FINISH = 1024
_OF_COUNTS = ("spatial_cv", "spatial_cv_low", "spatial_cv_high", "mean_count")


@dataclass(frozen=True)
class _Summary:
    """What is kept of a block of genes, apart from its likelihood."""

    failed: np.ndarray
    mean_count: np.ndarray
    measured: Measured | None


class Engine:
    def __init__(self, problem: Problem, with_test: bool, mapper: Mapper = serial) -> None:
        self.responses, graph = problem.responses(), problem.graph
        self._per_cell = np.full((1, len(problem.rows)), 1 / problem.design.n_cells.sum())
        # Two chains of like length. The first leaves what it finds in the graph.
        steps = [
            lambda: (graph.typical_variance, graph.spectrum(problem.weights[graph.order])),
            lambda: (problem.test() if with_test else None, problem.model()),
        ]
        (_, spectrum), (self._test, model) = mapper(lambda step: step(), steps)
        self.solver = Solver(model, spectrum=spectrum)

    def _prepare(self, matrix: sparse.csr_matrix, genes: np.ndarray) -> tuple[Residuals, _Summary]:
        """A block is gathered once, for the fit and for the test."""
        values, measured = gather(matrix, self.responses.rows, genes), None
        block, failed = self.responses.of(values)
        if failed.any():
            values[:, failed] = 0
        mean_count = project(self._per_cell, values)[0]
        if self._test is not None:
            test, responses = self._test
            measured = test.measure(responses.divide(values))
        return Residuals.of(self.solver.model, block), _Summary(failed, mean_count, measured)

    def _batch(self, matrix: sparse.csr_matrix, genes: np.ndarray, mapper: Mapper) -> tuple[np.ndarray, list[_Summary]]:
        """The Chebyshev coefficients of each lane's quadratic form, and each block's summary."""
        residuals, summaries = zip(
            *mapper(lambda block: self._prepare(matrix, block), split(genes, LANES)), strict=True
        )
        return self.solver.quadratic_series(residuals, mapper), list(summaries)

    def _finish(self, quadratic: np.ndarray, summaries: Sequence[_Summary], mapper: Mapper) -> pd.DataFrame:
        """A row for each lane."""

        def tested() -> dict[str, np.ndarray]:
            if self._test is None:
                return {}
            found = self._test[0].evaluate([summary.measured for summary in summaries if summary.measured])
            if not self.responses.counts:
                return found | dict.fromkeys(_OF_COUNTS, np.full(len(quadratic), np.nan))
            return found | {"mean_count": np.concatenate([summary.mean_count for summary in summaries])}

        estimates, tests = mapper(lambda step: step(), [lambda: estimate(self.solver, quadratic), tested])
        columns = {name: getattr(estimates, name) for name in COLUMNS}
        columns["status"][np.concatenate([summary.failed for summary in summaries])] = "failed"
        return pd.DataFrame(
            columns | {name: np.where(np.isnan(estimates.elbo), np.nan, values) for name, values in tests.items()}
        )

    def run(
        self,
        matrix: sparse.csr_matrix,
        genes: np.ndarray,
        mapper: Mapper,
        n_threads: int,
        advance: Callable[[int], object] = int,
    ) -> pd.DataFrame:
        """One row for each of ``genes``, in their order."""
        size = self.solver.batch_size(n_threads)
        tables = []
        for chunk in split(genes, size * max(1, _FINISH // size)):
            series, summaries = [], []
            for batch in split(chunk, size):
                quadratic, own = self._batch(matrix, batch, mapper)
                series.append(quadratic)
                summaries += own
                advance(len(batch))
            tables.append(self._finish(np.concatenate(series), summaries, mapper)[: len(chunk)])
        return pd.concat(tables, ignore_index=True)
