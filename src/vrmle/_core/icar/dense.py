"""REML and ML from the textbook covariance ``V = σ²ₑW⁻¹ + σ²ᵤR⁺``. Nothing here uses the sparse solver."""

from typing import Any

import numpy as np
from scipy import linalg
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components, laplacian

from vrmle._core.icar.estimates import boundary_status, spatial_fraction
from vrmle._core.icar.graph import as_adjacency
from vrmle._core.icar.model import check_degrees_of_freedom, check_model
from vrmle._core.icar.result import IcarFit, constant_fit

#: Most units for a dense method: about 2 GB and a minute.
MAX_DENSE_UNITS = 4000


def check_dense_size(n_units: int, method: str) -> None:
    if n_units > MAX_DENSE_UNITS:
        raise ValueError(
            f"method={method!r} builds dense matrices and is limited to {MAX_DENSE_UNITS:,} units; there are "
            f"{n_units:,}. Use method='vrmle', which gives the exact REML estimates at any size."
        )


class DenseModel:
    """The decompositions that all responses share. Observed rows are scaled by √w, so the noise is white."""

    def __init__(self, adjacency: Any, design: np.ndarray, weights: np.ndarray, restricted: bool) -> None:
        graph = as_adjacency(adjacency)
        n_pieces, piece = connected_components(graph, directed=False)
        check_model(design, weights, piece)
        size = np.bincount(piece)
        null = (piece[:, None] == np.arange(n_pieces)) / np.sqrt(size)
        self._prior = linalg.inv(laplacian(graph).toarray() + null @ null.T) - null @ null.T  # R⁺
        self._typical = float(np.exp(np.log(np.diag(self._prior)[size[piece] > 1]).mean()))

        # Levels of pieces that X cannot express are fixed effects here, and are reported as part of u.
        span = np.linalg.qr(design)[0]
        _, outside, directions = np.linalg.svd(null - span @ (span.T @ null), full_matrices=False)
        self._design = design
        self._free_levels = null @ linalg.null_space(directions[outside < 1e-7])
        self._observed = weights > 0
        self._root = np.sqrt(weights[self._observed])
        fixed = self._whiten(np.hstack([design, self._free_levels]))
        check_degrees_of_freedom(len(fixed) - fixed.shape[1], n_pieces)
        basis, upper = linalg.qr(fixed)
        contrasts = basis[:, fixed.shape[1] :]
        basis = basis[:, : fixed.shape[1]]
        upper = upper[: fixed.shape[1]]
        self._regression = linalg.solve_triangular(upper, basis.T)

        self._cross = self._whiten(self._prior)
        self._field = self._whiten(self._cross.T)
        self._spectrum, rotation = linalg.eigh(contrasts.T @ self._field @ contrasts, driver="evd")
        self._contrasts = contrasts @ rotation
        self._constant = np.log(self._root).sum()
        if restricted:
            self._constant -= np.log(np.abs(np.diag(upper))).sum()
            self._determinant_spectrum = self._spectrum
        else:
            values = linalg.eigvalsh(self._field)
            self._determinant_spectrum = np.where(values > 1e-12 * values[-1], values, 0)

    def _whiten(self, rows: np.ndarray) -> np.ndarray:
        return self._root[:, None] * rows[self._observed]

    def _profile(self, squares: np.ndarray, noise: float, spatial: float) -> tuple[float, float]:
        """The log-likelihood maximised over a common scale of the two variances, and that scale."""
        count = len(self._determinant_spectrum)
        scale = (squares / (noise + spatial * self._spectrum)).sum() / count
        with np.errstate(divide="ignore"):
            determinant = np.log(noise + spatial * self._determinant_spectrum).sum()
        return self._constant - (count * (1 + np.log(2 * np.pi * scale)) + determinant) / 2, scale

    def _slope(self, log_ratio: float, squares: np.ndarray) -> float:
        ratio = np.exp(log_ratio)
        share = ratio / (ratio + self._spectrum)
        others = ratio / (ratio + self._determinant_spectrum)
        return float(np.average(share, weights=squares * share) - others.mean())

    def _maximise(self, squares: np.ndarray) -> tuple[float, float]:
        grid = np.arange(np.log(self._spectrum[0]) - 16, np.log(self._spectrum[-1]) + 16, 0.2)
        slopes = np.array([self._slope(z, squares) for z in grid])
        candidates = [
            (np.exp(brentq(self._slope, grid[i], grid[i + 1], args=(squares,), xtol=1e-13)), 1.0)
            for i in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
        ]
        if slopes[-1] > 0:
            candidates.append((1.0, 0.0))
        # With a singular R⁺ the full likelihood is unbounded at σ²ₑ = 0. Any true local maximum is preferred.
        if self._determinant_spectrum[0] > 0 or not candidates:
            candidates.append((0.0, 1.0))
        return max(candidates, key=lambda pair: self._profile(squares, *pair)[0])

    def fit(self, y: np.ndarray) -> IcarFit:
        response = self._root * y[self._observed]
        residuals = self._contrasts.T @ response
        if residuals @ residuals <= 1e-22 * (response @ response):
            return constant_fit(*self._design.shape)
        noise, spatial = self._maximise(residuals**2)
        elbo, scale = self._profile(residuals**2, noise, spatial)
        noise = noise * scale
        spatial = spatial * scale

        # Kriging through P = HH', which stays finite where V is singular.
        half = self._contrasts / np.sqrt(noise + spatial * self._spectrum)
        whitened = half.T @ response
        field_gain = spatial * self._cross.T @ half
        fixed_times_v = noise * self._regression + spatial * self._regression @ self._field
        fixed_gain = fixed_times_v @ half
        coefficients = self._regression @ response - fixed_gain @ whitened
        covariance = fixed_times_v @ self._regression.T - fixed_gain @ fixed_gain.T
        with_field = fixed_gain @ field_gain.T - spatial * self._regression @ self._cross

        p = self._design.shape[1]
        levels = self._free_levels
        u = field_gain @ whitened + levels @ coefficients[p:]
        variance = spatial * np.diag(self._prior) - (field_gain**2).sum(axis=1)
        variance += ((levels @ covariance[p:, p:] + 2 * with_field[p:].T) * levels).sum(axis=1)
        return IcarFit(
            sigma2_e=float(noise),
            sigma2_u=float(spatial),
            beta=coefficients[:p],
            beta_se=np.sqrt(np.maximum(np.diag(covariance)[:p], 0)),
            u=u,
            u_sd=np.sqrt(np.maximum(variance, 0)),
            fitted=self._design @ coefficients[:p] + u,
            elbo=float(elbo),
            status=boundary_status(noise, spatial).item() if np.isfinite(elbo) else "not_converged",
            spatial_fraction=float(spatial_fraction(noise, spatial, self._typical)),
            lr_stat=float(2 * (elbo - self._profile(residuals**2, 1.0, 0.0)[0])),
        )
