"""LRCVRMLE: the variational covariance is restricted to ``Σ = BB' + D²``."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import OptimizeResult, minimize

from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.result import IcarFit, assemble

#: How far a log-variance may move from its start. The bound is often highest where σ²ₑ → 0.
_REACH = 25.0


def elbo_and_gradients(
    likelihood: Likelihood, factors: np.ndarray, diagonal: np.ndarray, variances: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The ELBO with μ at its optimum, and its gradients in B, d and the log-variances. O(nk²)."""
    model = likelihood.model
    noise, spatial = variances
    weights = model.weights
    levels = model.levels.dense()
    squares = diagonal**2

    weighted_basis = model.weighted_basis.dense().T
    on_noise = weights[:, None] * factors - weighted_basis.T @ (weighted_basis @ factors)  # P⊥B
    noise_diagonal = weights - (weighted_basis**2).sum(axis=0)
    on_spatial = model.graph.laplacian(factors)
    noise_trace = np.vdot(factors, on_noise) + noise_diagonal @ squares
    traces = np.array([noise_trace, np.vdot(factors, on_spatial) + model.graph.degree @ squares]) / variances

    # Woodbury. The determinant is taken on the constrained subspace, log|Σ| + log|N'Σ⁻¹N|: the plain one
    # grows without bound along the constant vector, which neither trace sees.
    scaled = factors / squares[:, None]
    core = cho_factor(np.eye(factors.shape[1]) + factors.T @ scaled)
    on_factors = scaled @ cho_solve(core, np.eye(factors.shape[1]))  # Σ⁻¹B
    on_levels = levels / squares[:, None] - on_factors @ (scaled.T @ levels)  # Σ⁻¹N
    level_precision = levels.T @ on_levels
    correction = on_levels @ np.linalg.inv(level_precision)
    log_determinant = np.log(squares).sum() + 2 * np.log(np.diag(core[0])).sum()
    log_determinant += np.linalg.slogdet(level_precision)[1]
    precision_diagonal = 1 / squares - np.einsum("ij,ij->i", on_factors, scaled) - (correction * on_levels).sum(axis=1)

    _, quadratic, _, d_quadratic = likelihood.parts(variances)
    dimensions = likelihood.dimensions
    entropy = log_determinant + (len(weights) - levels.shape[1]) * (1 + np.log(2 * np.pi))
    constant = model.normaliser + np.log(np.abs(np.diag(model.basis_to_beta))).sum()
    elbo = constant + (entropy - dimensions @ np.log(2 * np.pi * variances) - quadratic - traces.sum()) / 2
    return (
        float(elbo),
        on_factors - correction @ (on_levels.T @ factors) - on_noise / noise - on_spatial / spatial,
        (precision_diagonal - noise_diagonal / noise - model.graph.degree / spatial) * diagonal,
        (traces - dimensions - d_quadratic) / 2,
    )


class _Coordinates:
    """``B = ZA + DF``, with Z the slopes, and d and the variances on the log scale.

    P⊥ ignores the slopes, so B's parts along and across them have very different scales when σ²ₑ is small.
    Giving each its own coordinates keeps the ascent from crawling; the set of reachable B is the same.
    """

    def __init__(self, likelihood: Likelihood, rank: int, start: np.ndarray) -> None:
        model = likelihood.model
        self._likelihood = likelihood
        self._rank = rank
        self._start = start
        slopes = model.slopes.dense()
        roughness = np.einsum("ij,ij->j", slopes, model.graph.laplacian(slopes))
        self._slopes = slopes * np.sqrt(start[1] / roughness)
        self._n, self._q = self._slopes.shape
        # Steps in the two variances are scaled to their curvature, which grows with n.
        self._step = 1 / np.sqrt(self._n)

    def initial(self) -> np.ndarray:
        across = np.random.default_rng(0).standard_normal(self._n * self._rank) * 0.3 / np.sqrt(self._n)
        return np.concatenate([across, np.eye(self._q, self._rank).ravel(), np.zeros(self._n + 2)])

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """B, d, the variances, DF, and the share of each unit's precision that comes from its observation."""
        model = self._likelihood.model
        n = self._n
        matrix = point[: -n - 2].reshape(-1, self._rank)
        variances = self._start * np.exp(_REACH * np.tanh(point[-2:] * self._step / _REACH))
        from_noise = model.weights / variances[0]
        precision = from_noise + model.graph.degree / variances[1]
        diagonal = np.exp(_REACH * np.tanh(point[-n - 2 : -2] / _REACH)) / np.sqrt(precision)
        across = diagonal[:, None] * matrix[:n]
        return across + self._slopes @ matrix[n:], diagonal, variances, across, from_noise / precision

    def objective(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the ELBO and its gradient."""
        factors, diagonal, variances, across, share = self.unpack(point)
        try:
            elbo, d_factors, d_diagonal, d_variances = elbo_and_gradients(
                self._likelihood, factors, diagonal, variances
            )
        except np.linalg.LinAlgError:  # a wild trial step: the line search backs off
            return np.inf, np.zeros_like(point)
        d_log_diagonal = d_diagonal * diagonal + np.einsum("ij,ij->i", d_factors, across)
        d_variances = d_variances + np.array([d_log_diagonal @ share, d_log_diagonal @ (1 - share)]) / 2
        gradient = [
            (diagonal[:, None] * d_factors).ravel(),
            (self._slopes.T @ d_factors).ravel(),
            d_log_diagonal * (1 - np.tanh(point[-self._n - 2 : -2] / _REACH) ** 2),
            d_variances * self._step * (1 - np.tanh(point[-2:] * self._step / _REACH) ** 2),
        ]
        return -elbo, -np.concatenate(gradient)


def fit_lowrank(
    likelihood: Likelihood, *, rank: int = 10, tol: float = 1e-6, max_iter: int = 1000, init: np.ndarray | None = None
) -> IcarFit:
    """Ascend the gradients, with the step shaped by L-BFGS and controlled by a line search."""
    model = likelihood.model
    coordinates = _Coordinates(likelihood, min(rank, model.graph.n_units), likelihood.start if init is None else init)
    trace: list[float] = []

    def settled() -> bool:
        return len(trace) > 5 and trace[-1] - trace[-6] < 5 * tol  # one short step proves nothing

    def record(intermediate_result: OptimizeResult) -> None:
        trace.append(-intermediate_result.fun)
        if settled():
            raise StopIteration

    options = {"maxiter": max_iter, "maxfun": 20 * max_iter, "ftol": 0, "gtol": 0, "maxcor": 6}
    found = minimize(
        coordinates.objective, coordinates.initial(), jac=True, method="L-BFGS-B", callback=record, options=options
    )
    factors, diagonal, variances, _, _ = coordinates.unpack(found.x)
    # With nothing left to gain above rounding, the line search gives up before the rule above is met.
    converged = settled() or found.jac @ found.jac < tol

    # Given u, β is a weighted regression of y - u on X.
    def covariance_times(columns: np.ndarray) -> np.ndarray:
        return factors @ (factors.T @ columns) + diagonal[:, None] ** 2 * columns

    own = (factors**2).sum(axis=1) + diagonal**2
    on_levels = model.levels.holding(covariance_times(model.levels.values.T).T)  # the design here is one group
    of_u = model.constrained_diagonal(own, on_levels, model.levels.cross(on_levels))
    regression = model.without_levels(model.weighted_basis @ model.basis_to_beta.T)
    of_beta = variances[0] * (model.basis_to_beta**2).sum(axis=1)
    of_beta += (regression * covariance_times(regression)).sum(axis=0)
    posterior = replace(likelihood.posterior(variances), u_variance=of_u[:, None], beta_variance=of_beta[:, None])
    elbo_trace = np.array(trace or [-found.fun])
    return assemble(likelihood, variances, posterior, elbo_trace[-1], converged, elbo_trace=elbo_trace)
