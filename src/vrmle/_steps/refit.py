"""The details of a screen or a fit, for those who show them: the stored ones, or else worked out again."""

from typing import Any

import numpy as np
from anndata import AnnData
from numpy.polynomial import chebyshev

from vrmle._core.icar.estimates import profile_series, spatial_fraction
from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.solver import EXACT_TOLERANCE, Solver
from vrmle._data.keeping.slots import SCREEN
from vrmle._data.keeping.stored import Stored
from vrmle._data.opening import Opener
from vrmle._data.problem import Problem
from vrmle._data.reading.fields import find_genes, suggest
from vrmle._methods.fits import GeneFits, observed
from vrmle._parallel.threads import single_blas_thread


def fit_with(bins: AnnData, genes: list[str], key: str) -> Stored:
    """The results under ``key``, which must include ``genes``."""
    stored = Stored(Opener(bins), SCREEN, key)
    find_genes(bins, genes)
    fitted = stored.entry["results"].index if stored else ()
    for gene in genes:
        if gene not in fitted:
            stored.check("refit")  # there may be no results, or the gene may have had another name
            raise KeyError(f"{gene!r} has not been fitted. Run vrmle.tl.fit(bins, {gene!r}). {suggest(gene, fitted)}")
    return stored


def problem_of(stored: Stored) -> Problem:
    """The problem that the results were made from, if the data still hold it."""
    verdict = stored.judge("refit")
    if not verdict.usable:
        raise _stale(verdict.reason)
    settings = stored.settings
    problem = stored.opener.problem(stored.places, settings["design"], settings["response"])
    if stored.data.n_obs != settings["n_units"]:
        raise _stale()
    return problem


def _stale(reason: str = "the bins, their values, covariates or graph differ") -> ValueError:
    return ValueError(
        f"The data have changed since these results were made: {reason}. Run vrmle.tl.fit or vrmle.tl.screen again. "
        "To look at part of a tissue, run vrmle.tl.fit on the genes before you subset."
    )


def refit(stored: Stored, genes: list[str]) -> GeneFits:
    """Fit ``genes`` again, and make sure that this gives the stored estimates."""
    settings = stored.settings
    columns = find_genes(stored.data, genes)
    fits = GeneFits(problem_of(stored), columns, settings["method"], settings.get("options", {}), None)
    _check_unchanged(stored.entry["results"].loc[genes, "elbo"], fits.table["elbo"])
    return fits


def _check_unchanged(stored: Any, again: Any) -> None:
    """This also catches a change of graph or covariate, and covers entries of format 1, which have no stamp."""
    if not np.allclose(stored, again, rtol=1e-7, atol=1e-3, equal_nan=True):
        raise _stale()


def surfaces_of(stored: Stored, genes: list[str]) -> dict[str, dict[str, np.ndarray]]:
    """Each gene's surfaces by their names."""
    found = {gene: maps for gene in genes if (maps := stored.maps(gene)) is not None}
    if found:
        stored.check("maps")
    if missing := [gene for gene in genes if gene not in found]:
        fresh = np.stack(list(refit(stored, missing).surfaces.values()), axis=1)
        found |= dict(zip(missing, fresh, strict=True))
    return {gene: dict(zip(SCREEN.maps, found[gene], strict=True)) for gene in genes}


def profile(stored: Stored, gene: str) -> tuple[np.ndarray, np.ndarray]:
    """Spatial fractions from one to zero, the best among them, and the gene's profiled ELBO at each."""
    problem = problem_of(stored)
    row = stored.entry["results"].loc[gene]
    y = observed(problem, find_genes(stored.data, [gene]))[0][:, 0]
    with single_blas_thread():
        solver = Solver(problem.model(), EXACT_TOLERANCE)
        likelihood = Likelihood(solver, y)
    if likelihood.is_constant:
        raise ValueError(f"{gene!r} has status {row['status']!r}, so it has no likelihood. Plot another gene.")
    best = likelihood.optimum
    if stored.settings["method"] != "ml":  # every other method measures lr_stat from the same null model
        _check_unchanged(row["elbo"] - row["lr_stat"] / 2, best.elbo - best.lr_stat / 2)
    peak = solver.interval.locate(best.sigma2_e, best.sigma2_u)[0]
    positions = np.sort(np.concatenate([chebyshev.chebpts2(2000), peak]))
    fraction = spatial_fraction(*solver.interval.variances(positions), solver.typical_variance)
    return fraction, chebyshev.chebval(positions, profile_series(solver, likelihood.log_quadratic))
