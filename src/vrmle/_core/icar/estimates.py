"""From each response's interpolated likelihood to its REML estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from vrmle._core.icar.maximise import maximise
from vrmle._core.icar.solver import Solver

#: A series whose last terms are larger than this has been spoilt by rounding.
_WORST_TAIL = 1e-3

#: The per-response results that every method reports, in the order of the results table.
COLUMNS = (
    "sigma2_e",
    "sigma2_u",
    "spatial_fraction",
    "spatial_fraction_low",
    "spatial_fraction_high",
    "elbo",
    "lr_stat",
    "status",
)


@dataclass(frozen=True)
class Estimates:
    """One entry for each response."""

    sigma2_e: np.ndarray
    sigma2_u: np.ndarray
    spatial_fraction: np.ndarray
    spatial_fraction_low: np.ndarray
    spatial_fraction_high: np.ndarray
    elbo: np.ndarray
    lr_stat: np.ndarray
    status: np.ndarray


def spatial_fraction(noise: Any, spatial: Any, typical_variance: float) -> Any:
    return typical_variance * spatial / (typical_variance * spatial + noise)


def boundary_status(noise: Any, spatial: Any) -> np.ndarray:
    return np.select([noise == 0, spatial == 0], ["no_noise", "no_spatial"], "ok").astype(object)


def profile_series(solver: Solver, quadratic: np.ndarray) -> np.ndarray:
    """The Chebyshev coefficients of the ELBO, maximised over everything but the position."""
    df = solver.model.df
    series = -(df * quadratic + solver.determinant_series()) / 2
    series[..., 0] += solver.constant - df * (1 + np.log(2 * np.pi / df)) / 2
    return series


def estimate(solver: Solver, quadratic: np.ndarray) -> Estimates:
    """Maximise each row of :meth:`Solver.quadratic_series` on the closed interval."""
    series = np.ascontiguousarray(profile_series(solver, quadratic))
    level, series[:, 0] = series[:, 0].copy(), 0  # comparisons are sharper without it
    fitted = np.isfinite(level)
    series[~fitted] = 0
    positions = np.empty((len(series), 3))
    slopes = np.ascontiguousarray(chebyshev.chebder(series, axis=1))
    maximise(series, slopes, np.linspace(-1, 1, 3 * series.shape[1] + 1), positions)
    positions[~fitted] = np.nan

    best = positions[:, 0]
    peak, without_field = chebyshev.chebval(np.array([best, np.ones_like(best)]), series.T, tensor=False)
    scale = np.exp(chebyshev.chebval(best, quadratic.T, tensor=False)) / solver.model.df
    noise, spatial = solver.interval.variances(positions.T)
    fraction, high, low = spatial_fraction(noise, spatial, solver.typical_variance)
    status = boundary_status(noise[0], spatial[0])
    status[np.abs(series[:, -2:]).sum(axis=1) > _WORST_TAIL] = "not_converged"
    status[~fitted] = "constant"
    return Estimates(
        scale * noise[0], scale * spatial[0], fraction, low, high, level + peak, 2 * (peak - without_field), status
    )
