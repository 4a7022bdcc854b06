"""The array interface."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vrmle._core.icar.methods import check_method, estimator
from vrmle._core.icar.result import IcarFit
from vrmle._parallel.threads import single_blas_thread


def fit_icar(
    y: ArrayLike,
    X: ArrayLike,
    adjacency: Any,
    *,
    method: str = "vrmle",
    weights: ArrayLike | None = None,
    rank: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: tuple[float, float] | None = None,
) -> IcarFit:
    """Fit ``y = Xβ + u + ε``, with an ICAR prior on u, to any areal data.

    Parameters
    ----------
    y
        One value for each unit. NaN marks a held-out unit, which stays in the graph and is predicted.
    X
        The design, intercept included.
    adjacency
        A symmetric matrix of non-negative edge weights, sparse or dense. Each connected piece gets a free
        level, which is part of ``u`` unless ``X`` has a column for it.
    method
        ``"vrmle"`` finds the ELBO's global maximum, which is the exact REML estimate. ``"cavi"`` is the paper's
        coordinate ascent, and ``"lowrank"`` its low-rank variant. ``"reml"`` and ``"ml"`` use the dense
        likelihoods, up to 4,000 units. ``"bayes"`` gives posterior means under the paper's INLA priors.
    weights
        The noise variance of a unit is ``sigma2_e / weight``. Zero holds the unit out.
    rank
        Columns of B for ``lowrank`` (default 10).
    tol
        The change in the ELBO a step at which ``cavi`` (default 1e-10) or ``lowrank`` (1e-6) stops.
    max_iter
        Most steps of ``cavi`` (default 10,000) or ``lowrank`` (1,000).
    init
        Their starting ``(sigma2_e, sigma2_u)``.

    Returns
    -------
    The estimates and the posterior. Nothing is written to the arguments.

    Examples
    --------
    >>> data = vr.datasets.simulate_lattice(20, rng=0)
    >>> fit = vr.fit_icar(data.y, data.X, data.adjacency)
    >>> fit.status, fit.beta.shape, fit.u.shape
    ('ok', (3,), (400,))
    """
    response = np.asarray(y, dtype=np.float64)
    design = np.asarray(X, dtype=np.float64)
    if response.ndim != 1:
        raise ValueError(f"y has shape {response.shape}. Pass one response, as a vector.")
    n = len(response)
    options = check_method(method, n, rank=rank, tol=tol, max_iter=max_iter, init=init)
    precision = np.ones(n) if weights is None else np.asarray(weights, dtype=np.float64)
    if design.ndim == 1:
        design = design[:, None]
    if design.ndim != 2 or len(design) != n or np.shape(adjacency) != (n, n) or precision.shape != (n,):
        raise ValueError(
            f"y has {n} units, but X has shape {design.shape}, adjacency {np.shape(adjacency)} and weights "
            f"{precision.shape}. Give each one row for each unit."
        )
    if np.isinf(response).any():
        raise ValueError("y has infinite values. Set them to NaN to hold those units out.")
    if not np.isfinite(design).all():
        raise ValueError("X has NaN or infinite values. Fill them in: held-out units need covariates too.")
    if not (np.isfinite(precision) & (precision >= 0)).all():
        raise ValueError("weights has negative or non-finite values. Use zero to hold a unit out.")
    with single_blas_thread():
        return estimator(method, adjacency, design, np.where(np.isnan(response), 0, precision), **options)(response)
