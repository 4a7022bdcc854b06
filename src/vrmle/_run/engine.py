"""Fit and test genes in batches, on threads. An engine can be pickled, so Dask workers run the same code."""

from collections.abc import Callable, Sequence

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


class Engine:
    def __init__(self, problem: Problem, with_test: bool, mapper: Mapper = serial) -> None:
        self.responses = problem.responses()
        steps = [lambda: Solver(problem.model()), lambda: problem.test() if with_test else None]
        self.solver, self._test = mapper(lambda step: step(), steps)

    def _residuals(self, matrix: sparse.csr_matrix, genes: np.ndarray) -> tuple[Residuals, np.ndarray]:
        block, failed = self.responses.block(matrix, genes)
        return Residuals.of(self.solver.model, block), failed

    def _moments(self, matrix: sparse.csr_matrix, genes: np.ndarray) -> np.ndarray:
        test, responses = self._test
        return test.moments(responses.block(matrix, genes)[0])

    def _batch(self, matrix: sparse.csr_matrix, genes: np.ndarray, mapper: Mapper) -> tuple[np.ndarray, ...]:
        blocks = split(genes, LANES)
        moments = mapper(lambda block: self._moments(matrix, block), blocks) if self._test else [np.empty((0, 0, 0))]
        residuals, failed = zip(*mapper(lambda block: self._residuals(matrix, block), blocks), strict=True)
        quadratic = self.solver.quadratic_series(residuals, mapper)[: len(genes)]
        return quadratic.T, np.concatenate(failed), np.concatenate(moments, axis=-1)[..., : len(genes)]

    def _finish(self, batches: Sequence[tuple[np.ndarray, ...]]) -> pd.DataFrame:
        quadratic, failed, moments = (np.concatenate(part, axis=-1) for part in zip(*batches, strict=True))
        estimates = estimate(self.solver, quadratic.T)
        columns = {name: getattr(estimates, name) for name in COLUMNS}
        columns["status"][failed] = "failed"
        if self._test:
            moments[-1, :, np.isnan(estimates.elbo)] = np.nan
            columns |= self._test[0].evaluate(moments)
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
