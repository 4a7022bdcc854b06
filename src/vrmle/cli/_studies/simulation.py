"""The paper's simulation study: fit 70% of a lattice, and score the rest against the truth."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vrmle._core.icar.graph import Graph
from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.methods import SPARSE_METHODS, estimator
from vrmle._core.icar.model import Model
from vrmle._core.icar.result import IcarFit
from vrmle._core.icar.solver import EXACT_TOLERANCE, Solver
from vrmle._parallel.threads import progress, threads
from vrmle.datasets import simulate_lattice

METRICS = ("mspe", "u_mean_mse", "u_variance_mse", "beta_mse")
FAST = ("vrmle", "bayes")
SLOW = ("lowrank", "ml")
_TRAIN = 0.7


def divergence(likelihood: Likelihood, fit: IcarFit, variances: np.ndarray) -> float:
    """KL from a stationary variational fit's q to the exact posterior at ``variances``: ℓ minus the ELBO there.

    Stationarity makes each expected sum of squares equal to its dimension times its fitted variance, which is all
    that moving the ELBO to other variances needs. On a boundary q is degenerate and the divergence infinite.
    """
    ratio = np.array([fit.sigma2_e, fit.sigma2_u]) / variances
    if not ratio.all():
        return np.inf
    return likelihood.value(variances) - fit.elbo - likelihood.dimensions @ (np.log(ratio) - ratio + 1) / 2


def _replicate(graph: Graph, side: int, seed: int, slow_replicates: int, index: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng([seed, side, index])
    data = simulate_lattice(side, rng=rng)
    test = rng.permutation(side**2) >= round(_TRAIN * side**2)
    y = np.where(test, np.nan, data.y)
    weights = 1.0 - test
    likelihood = Likelihood(Solver(Model(graph, data.X, weights), EXACT_TOLERANCE), y)
    truth = np.array([data.sigma2_e, data.sigma2_u])
    true_variance = likelihood.posterior(truth).u_variance[graph.position, 0]
    rows = []
    for method in FAST + SLOW * (index < slow_replicates):
        fit = estimator(method, graph, data.X, weights)(y) if method == "ml" else SPARSE_METHODS[method](likelihood)
        errors = (
            (fit.fitted - data.y)[test],
            (fit.u - data.u)[test],
            (fit.u_sd**2 - true_variance)[test],
            fit.beta - data.beta,
        )
        row = {"method": method, "n": side**2, "replicate": index, "status": fit.status}
        row |= {name: np.mean(error**2) for name, error in zip(METRICS, errors, strict=True)}
        row |= {"sigma2_e_error": fit.sigma2_e - data.sigma2_e, "sigma2_u_error": fit.sigma2_u - data.sigma2_u}
        row["kl"] = divergence(likelihood, fit, truth) if method in ("vrmle", "lowrank") else np.nan
        rows.append(row)
    return rows


def run(sides: list[int], replicates: int, slow_replicates: int, seed: int, n_jobs: int | None) -> pd.DataFrame:
    """A row for each method and replicate. The slow methods see the first of the fast ones' draws."""
    if replicates < 2 or not 4 <= min(sides) <= max(sides) <= 60:
        raise ValueError(
            f"Cannot run {replicates} replicates on sides {sides}. Pass at least 2, and sides from 4 to 60."
        )
    rows = []
    with threads(n_jobs) as mapper, progress(len(set(sides)) * replicates, "Simulating", "replicate") as bar:
        for side in sorted(set(sides)):
            draw = partial(_replicate, Graph(simulate_lattice(side).adjacency), side, seed, slow_replicates)
            for start in range(0, replicates, 10):
                batch = mapper(draw, range(start, min(start + 10, replicates)))
                rows += [row for replicate in batch for row in replicate]
                bar.update(len(batch))
    return pd.DataFrame(rows)


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Means by method and size, each with its Monte Carlo standard error. ``kl`` is over the finite ones."""
    runs = runs.assign(
        kl=runs["kl"].where(np.isfinite(runs["kl"])),
        sigma2_e_rmse=runs["sigma2_e_error"] ** 2,
        sigma2_u_rmse=runs["sigma2_u_error"] ** 2,
        on_boundary=runs["status"].isin(["no_noise", "no_spatial"]),
        not_converged=runs["status"] == "not_converged",
    )
    groups = runs.groupby(["method", "n"])
    table = groups.size().to_frame("replicates")
    for name in (*METRICS, "sigma2_e_rmse", "sigma2_u_rmse", "kl"):
        mean = groups[name].mean()
        error = groups[name].sem()
        if name.endswith("rmse"):  # the delta method
            mean = np.sqrt(mean)
            error = error / (2 * mean)
        table[name] = mean
        table[f"{name}_se"] = error
    return table.join(groups[["on_boundary", "not_converged"]].mean()).reset_index()
