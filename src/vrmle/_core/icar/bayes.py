"""The posterior that the paper's INLA comparator targets, by quadrature over both precisions."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.optimize import brentq

from vrmle._core.icar.estimates import spatial_fraction
from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.posterior import Means, Posterior, node_variances
from vrmle._core.icar.result import IcarFit, assemble
from vrmle._core.linalg.simd import GROUP
from vrmle._core.mapper import serial

#: Rates of the Gamma(1, rate) priors on τᵧ (R-INLA's default) and τᵤ (the paper's code).
NOISE_RATE = 5e-5
SPATIAL_RATE = 0.01
_POINTS = 1001
_TAILS = (0.025, 0.975)


class _Quadrature:
    """The posterior on a grid of log λ. Given λ the scale is inverse gamma, so that integral is exact."""

    def __init__(self, likelihood: Likelihood, log_ratios: np.ndarray) -> None:
        interval = likelihood.solver.interval
        ratios = np.exp(log_ratios)
        self.log_ratios = log_ratios
        self.positions, total = interval.locate(ratios, 1.0)
        self.noise = ratios / total
        self.spatial = 1 / total
        determinants, log_quadratic = likelihood.at(self.positions)[:2]
        self.shape = likelihood.model.df / 2 + 2
        self.rate = np.exp(log_quadratic) / 2 + NOISE_RATE / self.noise + SPATIAL_RATE / self.spatial
        self.log_density = -determinants / 2 - np.log(self.noise * self.spatial) - self.shape * np.log(self.rate)
        self.mass = special.softmax(self.log_density)
        self.mean_scale = self.rate / (self.shape - 1)

    def support(self) -> np.ndarray:
        """A finer grid over the part that holds any mass."""
        inside = self.log_ratios[self.log_density > self.log_density.max() - 36]
        step = self.log_ratios[1] - self.log_ratios[0]
        # The trapezoid rule is exact to rounding once the step is below the posterior's s.d., √(2/df) or more.
        count = max(_POINTS, int(2 * (np.ptp(inside) + 2 * step) * np.sqrt(self.shape)))
        return np.linspace(inside[0] - step, inside[-1] + step, count)

    def quantiles(self, cdf: Callable[[float], np.ndarray], low: float, high: float) -> np.ndarray:
        """The 95% interval of the mixture of the conditional distributions ``cdf``."""
        return np.array([brentq(lambda x, p=p: self.mass @ cdf(x) - p, low, high, xtol=1e-12) for p in _TAILS])

    def variance_interval(self, share: np.ndarray) -> np.ndarray:
        rate = self.rate * share
        low = np.log(rate.min() / self.shape) - 10
        high = np.log(rate.max() / self.shape) + 10
        return np.exp(self.quantiles(lambda x: special.gammaincc(self.shape, rate * np.exp(-x)), low, high))

    def coefficient_interval(self, mean: np.ndarray, unit_variance: np.ndarray) -> np.ndarray:
        spread = np.sqrt(np.maximum(unit_variance, 1e-14 * unit_variance.max()) * self.rate / self.shape)
        centre = self.mass @ mean
        unit = self.mass @ spread
        mean = (mean - centre) / unit
        spread = spread / unit
        low = (mean - 20 * spread).min()
        high = (mean + 20 * spread).max()
        return centre + unit * self.quantiles(lambda x: special.stdtr(2 * self.shape, (x - mean) / spread), low, high)


def fit_bayes(likelihood: Likelihood) -> IcarFit:
    solver = likelihood.solver
    model = likelihood.model
    grid = _Quadrature(likelihood, np.linspace(-60, 60, _POINTS))
    grid = _Quadrature(likelihood, grid.support())
    mix = solver.nodes.weights(grid.positions)

    at_nodes = []
    for wave in solver.factors.waves():
        for conditional in wave.values():
            means = Means(model, likelihood.residuals)
            means.add(conditional, np.eye(GROUP))
            at_nodes.append(means.finish(GROUP))
    u, beta = (np.hstack(part) for part in zip(*at_nodes, strict=True))
    of_u, of_beta = node_variances(solver, serial)

    mean_mix = mix @ grid.mass
    centred = mix - mean_mix[:, None]
    between = (centred * grid.mass) @ centred.T
    within = mix @ (grid.mass * grid.mean_scale)

    def moments(means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (means @ mean_mix)[:, None], (within @ variances + ((means @ between) * means).sum(axis=1))[:, None]

    fraction = spatial_fraction(grid.noise, grid.spatial, solver.typical_variance)
    ends = np.interp(_TAILS, np.cumsum(grid.mass) - grid.mass / 2, grid.log_ratios)[::-1]
    intervals = {
        "sigma2_e": grid.variance_interval(grid.noise),
        "sigma2_u": grid.variance_interval(grid.spatial),
        "spatial_fraction": spatial_fraction(np.exp(ends), 1.0, solver.typical_variance),
        "beta": np.array([grid.coefficient_interval(m, v) for m, v in zip(beta @ mix, of_beta.T @ mix, strict=True)]),
    }
    variances = np.array([grid.noise, grid.spatial]) @ (grid.mass * grid.mean_scale)
    return assemble(
        likelihood,
        variances,
        Posterior(*moments(u, of_u), *moments(beta, of_beta)),
        likelihood.value(variances),
        True,
        intervals=intervals,
        spatial_fraction=float(grid.mass @ fraction),
    )
