"""Rebuild the problem behind stored results, for what is worked out on demand."""

from typing import Any

import numpy as np
from anndata import AnnData
from numpy.polynomial import chebyshev

from vrmle._core.icar.estimates import profile_series, spatial_fraction
from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.solver import EXACT_TOLERANCE, Solver
from vrmle._core.log import quiet
from vrmle._data.keeping.results import read_surfaces
from vrmle._data.keeping.steps import SCREEN, places_of, sources_of
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_anndata, find_genes, suggest
from vrmle._run.fits import Fits, observed
from vrmle._run.problem import Problem, read_problem
from vrmle._run.threads import single_blas_thread


def fitted_entry(bins: AnnData, genes: list[str], key: str) -> dict[str, Any]:
    """The results under ``key``, which must include ``genes``."""
    check_anndata(bins)
    find_genes(bins, genes)
    entry = SCREEN.entry(bins, key) or SCREEN.read(bins, key)  # the latter says what to run
    for gene in genes:
        if gene not in entry["results"].index:
            SCREEN.read(bins, key, "refit")  # it may have had another name
            hint = suggest(gene, entry["results"].index)
            raise KeyError(f"{gene!r} has not been fitted. Run vrmle.tl.fit(bins, {gene!r}). {hint}")
    return entry


def stored_problem(bins: AnnData, entry: dict[str, Any]) -> Problem:
    settings = entry["settings"]
    if not (verdict := sources_of(bins, entry).judge("refit", entry.get("stamp"))).usable:
        raise _stale(verdict.reason)
    with quiet():
        problem = read_problem(
            bins,
            Update(),
            places_of(bins, entry),
            response=settings["response"],
            recipe=settings["design"],
            advise=False,
        )
    if bins.n_obs != settings["n_units"]:
        raise _stale()
    return problem


def _stale(reason: str = "the bins, their values, covariates or graph differ") -> ValueError:
    return ValueError(
        f"The data have changed since these results were made: {reason}. Run vrmle.tl.fit or vrmle.tl.screen again. "
        "To look at part of a tissue, run vrmle.tl.fit on the genes before you subset."
    )


def refit(bins: AnnData, genes: list[str], entry: dict[str, Any]) -> tuple[Fits, Problem]:
    """Fit ``genes`` again, and make sure that this gives the stored estimates."""
    problem, settings = stored_problem(bins, entry), entry["settings"]
    fits = Fits(problem, find_genes(bins, genes), settings["method"], settings.get("options", {}), None)
    _check_unchanged(entry["results"].loc[genes, "elbo"], fits.table["elbo"])
    return fits, problem


def _check_unchanged(stored: Any, again: Any) -> None:
    """This also catches a change of graph or covariate, and covers entries of format 1, which have no stamp."""
    if not np.allclose(stored, again, rtol=1e-7, atol=1e-3, equal_nan=True):
        raise _stale()


def surfaces_of(bins: AnnData, genes: list[str], key: str) -> dict[str, dict[str, np.ndarray]]:
    """Each gene's surfaces: the stored ones, or else worked out now."""
    entry = fitted_entry(bins, genes, key)
    stored = {gene: read_surfaces(bins, key, entry, gene) for gene in genes}
    if any(stored.values()):
        SCREEN.read(bins, key, "maps")
    missing = [gene for gene in genes if stored[gene] is None]
    fresh = refit(bins, missing, entry)[0].surfaces if missing else {}
    return {
        gene: stored[gene] or {part: values[missing.index(gene)] for part, values in fresh.items()} for gene in genes
    }


def profile(bins: AnnData, gene: str, entry: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Spatial fractions from one to zero, the best among them, and the gene's profiled ELBO at each."""
    problem, stored = stored_problem(bins, entry), entry["results"].loc[gene]
    y = observed(problem, find_genes(bins, [gene]))[0][:, 0]
    with single_blas_thread():
        solver = Solver(problem.model(), EXACT_TOLERANCE)
        likelihood = Likelihood(solver, y)
    if likelihood.is_constant:
        raise ValueError(f"{gene!r} has status {stored['status']!r}, so it has no likelihood. Plot another gene.")
    best = likelihood.optimum
    if entry["settings"]["method"] != "ml":  # every other method measures lr_stat from the same null model
        _check_unchanged(stored["elbo"] - stored["lr_stat"] / 2, best.elbo - best.lr_stat / 2)
    peak = solver.interval.locate(best.sigma2_e, best.sigma2_u)[0]
    positions = np.sort(np.concatenate([chebyshev.chebpts2(2000), peak]))
    fraction = spatial_fraction(*solver.interval.variances(positions), solver.typical_variance)
    return fraction, chebyshev.chebval(positions, profile_series(solver, likelihood.log_quadratic))
