"""Choose an estimator, and check its options."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from vrmle._core.icar.bayes import fit_bayes
from vrmle._core.icar.cavi import fit_cavi
from vrmle._core.icar.dense import DenseModel, check_dense_size
from vrmle._core.icar.graph import Graph, check_size
from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.lowrank import fit_lowrank
from vrmle._core.icar.model import Model
from vrmle._core.icar.result import IcarFit, assemble, constant_fit
from vrmle._core.icar.solver import EXACT_TOLERANCE, Solver


def fit_vrmle(likelihood: Likelihood) -> IcarFit:
    best = likelihood.optimum
    variances = np.concatenate([best.sigma2_e, best.sigma2_u])
    interval = np.concatenate([best.spatial_fraction_low, best.spatial_fraction_high])
    converged = best.status[0] != "not_converged"
    posterior = likelihood.posterior(variances)
    return assemble(likelihood, variances, posterior, best.elbo[0], converged, intervals={"spatial_fraction": interval})


SPARSE_METHODS: dict[str, Callable[..., IcarFit]] = {
    "vrmle": fit_vrmle,
    "cavi": fit_cavi,
    "lowrank": fit_lowrank,
    "bayes": fit_bayes,
}
METHODS = (*SPARSE_METHODS, "reml", "ml")
_OPTIONS = {"cavi": ("tol", "max_iter", "init"), "lowrank": ("tol", "max_iter", "init", "rank")}


def check_method(method: str, n_units: int, **options: Any) -> dict[str, Any]:
    """Refuse at once what cannot run. Returns the options that were given."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {', '.join(METHODS)}.")
    if method not in SPARSE_METHODS:
        check_dense_size(n_units, method)
    check_size(n_units)
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in _OPTIONS.get(method, ()):
            users = " or ".join(repr(other) for other, names in _OPTIONS.items() if name in names)
            raise ValueError(f"{name}= has no effect on method={method!r}. Leave it out, or use method={users}.")
        if name in ("max_iter", "rank") and not (isinstance(value, Integral) and int(value) > 0):
            raise ValueError(f"{name}={value!r} is not allowed. Pass a positive integer.")
    if not given.get("tol", 0) >= 0:
        raise ValueError(f"tol={given['tol']!r} is not allowed. Pass zero or a small positive number.")
    if "init" in given:
        start = given["init"] = np.asarray(given["init"], dtype=float)
        if start.shape != (2,) or not (np.isfinite(start) & (start > 0)).all():
            raise ValueError(f"init={start.tolist()} is not allowed. Pass two positive variances (sigma2_e, sigma2_u).")
    return given


def estimator(
    method: str, graph: Any, design: np.ndarray, weights: np.ndarray, **options: Any
) -> Callable[[np.ndarray], IcarFit]:
    """Do the work that responses share, and return the function that fits one.

    ``graph`` is an adjacency matrix, or a :class:`Graph` that has been analysed already.
    """
    if method not in SPARSE_METHODS:
        adjacency = graph.adjacency[graph.position][:, graph.position] if isinstance(graph, Graph) else graph
        return DenseModel(adjacency, design, weights, restricted=method == "reml").fit
    solver = Solver(Model(graph if isinstance(graph, Graph) else Graph(graph), design, weights), EXACT_TOLERANCE)

    def fit(y: np.ndarray) -> IcarFit:
        likelihood = Likelihood(solver, y)
        return constant_fit(*design.shape) if likelihood.is_constant else SPARSE_METHODS[method](likelihood, **options)

    return fit
