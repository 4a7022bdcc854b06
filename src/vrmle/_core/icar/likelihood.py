"""One response's restricted likelihood as a cheap function of the two variances."""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from vrmle._core.icar.estimates import estimate
from vrmle._core.icar.posterior import Posterior, exact_posterior
from vrmle._core.icar.solver import Residuals, Solver
from vrmle._core.linalg.blocks import as_block
from vrmle._core.linalg.simd import GROUP


class Likelihood:
    """``ℓ(σ²ₑ, σ²ᵤ) = -½(determinants + quadratic)``. Once this is built, nothing costs more with more units."""

    def __init__(self, solver: Solver, y: np.ndarray) -> None:
        self.solver = solver
        self.model = solver.model
        observed = np.where(self.model.weights > 0, y[self.model.graph.order], 0.0)
        # One copy for each ratio of a group, so that all four posteriors come from one pass.
        self.residuals = Residuals.of(self.model, as_block(np.tile(observed[:, None], GROUP)))
        self.log_quadratic = solver.precise_quadratic_series(self.residuals)
        self.optimum = estimate(solver, self.log_quadratic[None])
        self.is_constant = self.optimum.status[0] == "constant"
        series = np.array([solver.determinant_series(), self.log_quadratic])
        slopes = np.pad(chebyshev.chebder(series, axis=1), ((0, 0), (0, 1))) / solver.interval.half_length
        self._series = np.concatenate([series, slopes])
        self._orders = np.arange(series.shape[1])

    def at(self, position: Any) -> np.ndarray:
        """D, log Q and their derivatives in t."""
        return self._series @ np.cos(np.multiply.outer(self._orders, np.arccos(position)))

    def parts(self, variances: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The determinant and quadratic terms, and their gradients in the two log-variances."""
        interval = self.solver.interval
        df = self.model.df
        position, scale = interval.locate(*variances)
        determinants, log_quadratic, determinants_slope, quadratic_slope = self.at(position)
        noise, spatial = variances
        d_scale = np.array([noise, interval.long * spatial]) / scale
        d_t = (interval.long - interval.short) * noise * spatial / (scale * (noise + interval.short * spatial))
        d_t = np.array([d_t, -d_t])
        quadratic = np.exp(log_quadratic) / scale
        return (
            df * np.log(2 * np.pi * scale) + determinants - 2 * self.solver.constant,
            quadratic,
            df * d_scale + determinants_slope * d_t,
            quadratic * (quadratic_slope * d_t - d_scale),
        )

    def value(self, variances: np.ndarray) -> float:
        determinants, quadratic, _, _ = self.parts(variances)
        return -(determinants + quadratic) / 2

    @property
    def dimensions(self) -> np.ndarray:
        """The paper's n - p and n - r."""
        graph = self.model.graph
        return np.array([self.model.n_observed - self.model.basis.width, graph.n_units - graph.n_pieces])

    @property
    def start(self) -> np.ndarray:
        """Starting variances: the least-squares residual variance, split evenly."""
        half = self.residuals.squares[0] / self.dimensions[0] / 2
        mean_weight = self.model.weights.sum() / self.model.n_observed
        return np.array([half, half / mean_weight / self.solver.typical_variance])

    def posterior(self, variances: np.ndarray) -> Posterior:
        return exact_posterior(self.model, self.residuals, variances[:1], variances[1:])
