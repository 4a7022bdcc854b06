"""Counts less what each level's share and the user's covariates predict. Programs and conditions stand on these."""

import numpy as np

from vrmle._core.stats.regression import Regression
from vrmle._data.problem import Problem


class CountResiduals:
    """Blocks are in the order of the bins."""

    def __init__(self, problem: Problem) -> None:
        library = problem.exposure
        self._per_count = np.divide(1, library, out=np.zeros(len(library)), where=library > 0)[:, None]
        self.regression = Regression(problem.neighbours.level, problem.design.covariates, library)

    def of_counts(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Overwrite a block of counts with its residuals. Also returns each level's share of them."""
        block *= self._per_count
        coefficients, _ = self.regression.to_residuals(block)
        return block, self.regression.level_means(coefficients)
