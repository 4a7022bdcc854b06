"""Weighted least squares with a free level for each group of units, at a cost in proportion to the units."""

import numpy as np

from vrmle._core.linalg.columns import Columns, Groups
from vrmle._core.linalg.design import independent_columns, whitening


class Regression:
    """``y = level[group] + covariates @ γ``. Covariates that add nothing to those before them are left out."""

    def __init__(self, group: np.ndarray, covariates: np.ndarray, weights: np.ndarray) -> None:
        self.weights = weights
        observed = weights > 0
        totals = np.bincount(group, weights)
        self.n_levels = len(totals)
        self._per_root_weight = np.divide(1, np.sqrt(totals), out=np.zeros(len(totals)), where=totals > 0)
        per_weight = self._per_root_weight[group] ** 2
        centred = covariates.astype(np.float64)
        for column in centred.T:
            column -= np.bincount(group, weights * column)[group] * per_weight
        #: Which covariates are in use.
        self.kept = independent_columns(centred[observed], covariates[observed])
        #: Triangular, so each slope of the basis is one covariate less what those before it explain.
        self.transform = whitening(centred[:, self.kept], weights)
        #: W-orthonormal rows, (slopes, units).
        self.slopes = np.ascontiguousarray((centred[:, self.kept] @ self.transform).T)

        numbers = np.tile(self.n_levels + np.arange(len(self.slopes)), (self.n_levels, 1))
        index = np.column_stack([np.arange(self.n_levels), numbers])
        #: The levels, then the slopes.
        self.basis = Columns(np.vstack([np.sqrt(per_weight), self.slopes]), index, len(self.slopes), Groups(group))
        self._weighted_basis = self.basis.holding(self.basis.values * weights)

    def level_means(self, coefficients: np.ndarray) -> np.ndarray:
        """The weighted mean of y at each level, from the coefficients of :meth:`to_residuals`."""
        return coefficients[: self.n_levels] * self._per_root_weight[:, None]

    def to_residuals(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Overwrite a block of y with ``W(y - ŷ)``. Returns the basis's coefficients, and the residual squares."""
        coefficients = self._weighted_basis.project(block)
        return coefficients, self.basis.to_residuals(block, coefficients, self.weights)
