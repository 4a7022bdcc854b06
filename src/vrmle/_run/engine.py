"""Fit and test genes in batches, on threads. An engine can be pickled, so Dask workers run the same code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.estimates import COLUMNS, estimate
from vrmle._core.icar.solver import Residuals, Solver
from vrmle._core.linalg.blocks import split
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
        steps = [lambda: Solver(problem.model()), lambda: problem.test() if with_test else None]
        self.solver, self._test = mapper(lambda step: step(), steps)

    def _residuals(self, matrix: sparse.csr_matrix, genes: np.ndarray) -> tuple[Residuals, np.ndarray]:
        block, failed = self.responses.block(matrix, genes)
        return Residuals.of(self.solver.model, block), failed

    def _tested(self, matrix: sparse.csr_matrix, genes: np.ndarray) -> dict[str, np.ndarray]:
        if self._test is None:
            return {}
        test, responses = self._test
        return {name: values[: len(genes)] for name, values in test.run(responses.block(matrix, genes)[0]).items()}

    def _batch(self, matrix: sparse.csr_matrix, genes: np.ndarray, mapper: Mapper) -> _Batch:
        blocks = split(genes, LANES)
        tests = mapper(lambda block: self._tested(matrix, block), blocks)
        residuals, failed = zip(*mapper(lambda block: self._residuals(matrix, block), blocks), strict=True)
        return _Batch(self.solver.quadratic_series(residuals, mapper)[: len(genes)], np.concatenate(failed), tests)

    def _finish(self, batches: Sequence[_Batch]) -> pd.DataFrame:
        estimates = estimate(self.solver, np.concatenate([batch.quadratic for batch in batches]))
        columns = {name: getattr(estimates, name) for name in COLUMNS}
        columns["status"][np.concatenate([batch.failed for batch in batches])] = "failed"
        tests = [test for batch in batches for test in batch.tests]
        for name in tests[0]:
            columns[name] = np.where(np.isnan(estimates.elbo), np.nan, np.concatenate([test[name] for test in tests]))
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
