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
from vrmle._run.problem import Problem

#: Genes whose likelihoods are maximised together. Each step there is a call into numpy, whatever the count.
_FINISH = 1024


@dataclass(frozen=True)
class _Batch:
    quadratic: np.ndarray  # (genes, nodes): the Chebyshev coefficients of each gene's quadratic form
    failed: np.ndarray
    tests: list[dict[str, np.ndarray]]  # the test's columns, block by block


class Engine:
    def __init__(self, problem: Problem, with_test: bool, mapper: Mapper = serial) -> None:
        self.responses = problem.responses()
        self._per_cell = np.full((1, len(problem.rows)), 1 / problem.design.n_cells.sum())
        steps = [lambda: Solver(problem.model()), lambda: problem.test() if with_test else None]
        self.solver, self._test = mapper(lambda step: step(), steps)

    def _prepare(
        self, matrix: sparse.csr_matrix, genes: np.ndarray
    ) -> tuple[Residuals, np.ndarray, dict[str, np.ndarray]]:
        """A block's residuals for the fit, which genes are unusable, and the test's columns."""
        values, columns = gather(matrix, self.responses.rows, genes), {}
        if self._test is not None:
            test, responses = self._test
            columns = test.run(responses.of(values)[0])
            if self.responses.counts:
                columns["mean_count"] = project(self._per_cell, values)[0]
            else:
                columns |= dict.fromkeys(
                    ("spatial_cv", "spatial_cv_low", "spatial_cv_high", "mean_count"), np.full(LANES, np.nan)
                )
        block, failed = self.responses.of(values)
        columns = {name: column[: len(genes)] for name, column in columns.items()}
        return Residuals.of(self.solver.model, block), failed[: len(genes)], columns

    def _batch(self, matrix: sparse.csr_matrix, genes: np.ndarray, mapper: Mapper) -> _Batch:
        residuals, failed, tests = zip(
            *mapper(lambda block: self._prepare(matrix, block), split(genes, LANES)), strict=True
        )
        return _Batch(
            self.solver.quadratic_series(residuals, mapper)[: len(genes)], np.concatenate(failed), list(tests)
        )

    def _finish(self, batches: Sequence[_Batch]) -> pd.DataFrame:
        estimates = estimate(self.solver, np.concatenate([batch.quadratic for batch in batches]))
        columns = {name: getattr(estimates, name) for name in COLUMNS}
        columns["status"][np.concatenate([batch.failed for batch in batches])] = "failed"
        tests = [test for batch in batches for test in batch.tests]
        for name in tests[0]:
            values = np.concatenate([test[name] for test in tests])
            columns[name] = np.where(np.isnan(estimates.elbo), np.nan, values)
        return pd.DataFrame(columns)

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
            batches = []
            for batch in split(chunk, size):
                batches.append(self._batch(matrix, batch, mapper))
                advance(len(batch))
            tables.append(self._finish(batches))
        return pd.concat(tables, ignore_index=True)
