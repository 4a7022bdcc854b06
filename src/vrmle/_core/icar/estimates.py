"""From each response's interpolated likelihood to its REML estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from vrmle._core.icar.maximise import climb, maximise
from vrmle._core.icar.solver import NodeValues, Solver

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


def profile_of(nodes: NodeValues, determinants: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """The ELBO, maximised over everything but the position, from D and log Q."""
    df = nodes.model.df
    return nodes.constant - (df * (1 + np.log(2 * np.pi / df) + quadratic) + determinants) / 2


def profile_series(solver: Solver, quadratic: np.ndarray) -> np.ndarray:
    """Its Chebyshev coefficients."""
    determinants = solver.determinant_series()
    series = -(solver.model.df * quadratic + determinants) / 2
    series[..., 0] = profile_of(solver, determinants[0], quadratic[..., 0])
    return series


def best_positions(series: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """For each row, the best position and the two ends of its interval: of all, or uphill from ``start``."""
    series = np.nan_to_num(series)
    series[:, 0] = 0  # comparisons are sharper without it
    positions = np.empty((len(series), 3))
    slopes = np.ascontiguousarray(chebyshev.chebder(series, axis=1))
    if start is None:
        maximise(series, slopes, np.linspace(-1, 1, 3 * series.shape[1] + 1), positions)
    else:
        climb(series, slopes, start, positions)
    return positions


def estimates_at(
    nodes: NodeValues,
    positions: np.ndarray,
    elbo: np.ndarray,
    quadratic: np.ndarray,
    without_field: np.ndarray,
    is_spoilt: np.ndarray,
) -> Estimates:
    """From :func:`best_positions`, the ELBO and log Q at the best, and the ELBO at σ²ᵤ = 0. A NaN ELBO is no fit."""
    fitted = np.isfinite(elbo)
    noise, spatial = nodes.interval.variances(np.where(fitted, positions.T, np.nan))
    fraction, high, low = spatial_fraction(noise, spatial, nodes.typical_variance)
    status = boundary_status(noise[0], spatial[0])
    scale = np.exp(quadratic) / nodes.model.df
    status[is_spoilt] = "not_converged"
    status[~fitted] = "constant"
    lr_stat = np.where(positions[:, 0] == 1, 0 * elbo, 2 * np.maximum(elbo - without_field, 0))
    return Estimates(scale * noise[0], scale * spatial[0], fraction, low, high, elbo, lr_stat, status)


def value_at(series: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each row at its own position."""
    return chebyshev.chebval(positions, series.T, tensor=False)


def estimate(solver: Solver, quadratic: np.ndarray) -> Estimates:
    """Maximise each row of :meth:`Solver.quadratic_series` on the closed interval."""
    series = profile_series(solver, quadratic)
    positions = best_positions(series)
    is_spoilt = np.abs(series[:, -2:]).sum(axis=1) > _WORST_TAIL
    best = positions[:, 0]
    return estimates_at(
        solver, positions, value_at(series, best), value_at(quadratic, best), series.sum(axis=1), is_spoilt
    )
