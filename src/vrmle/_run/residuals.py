"""Counts less what each level's share and the user's covariates predict. Programs and conditions stand on these."""

import numpy as np

from vrmle._core.linalg.gather import gather
from vrmle._core.stats.regression import Regression
from vrmle._run.problem import Problem


class CountResiduals:
    """Blocks are in the order of the bins."""

    def __init__(self, problem: Problem) -> None:
        self._problem, library = problem, problem.library
        self._per_count = np.divide(1, library, out=np.zeros(len(library)), where=library > 0)[:, None]
        self._regression = Regression(problem.neighbours.level, problem.design.covariates, library)

    def of_genes(self, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For up to LANES genes: the block of residuals, and each level's share of them."""
        return self.of_counts(gather(self._problem.matrix, self._problem.rows, genes))

    def of_counts(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for a block of counts, which is overwritten."""
        block *= self._per_count
        coefficients, _ = self._regression.to_residuals(block)
        return block, self._regression.level_means(coefficients)
