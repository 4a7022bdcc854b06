"""Linear models for many genes on few subjects, with variances moderated across genes (Smyth 2004)."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special


@dataclass(frozen=True)
class LinearFits:
    """Generalised least squares by gene. The effects are the design's last columns, and NaN if not estimable."""

    effects: np.ndarray  # (genes, effects)
    #: Their covariance for a residual variance of one.
    unscaled: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    residuals: np.ndarray


def fit_linear(values: np.ndarray, design: np.ndarray, covariance: np.ndarray, n_effects: int) -> LinearFits:
    """``values`` is (genes, units), NaN where missing. ``covariance`` is (genes, units, units), up to a factor."""
    known = np.isfinite(values)
    identity = np.eye(values.shape[1])
    root = np.linalg.cholesky(np.where(known[:, :, None] & known[:, None], covariance, identity))
    x = np.linalg.solve(root, design * known[..., None])
    y = np.linalg.solve(root, np.where(known, values, 0)[..., None])
    inverse = np.linalg.pinv(x, rtol=1e-9)
    beta = inverse @ y
    resolution = inverse @ x
    df = known.sum(axis=1) - np.rint(np.trace(resolution, axis1=1, axis2=2))
    squares = ((y - x @ beta) ** 2).sum(axis=(1, 2))
    estimable = np.diagonal(resolution, axis1=1, axis2=2)[:, -n_effects:] > 1 - 1e-6
    return LinearFits(
        effects=np.where(estimable & (df > 0)[:, None], beta[:, -n_effects:, 0], np.nan),
        unscaled=(inverse @ inverse.mT)[:, -n_effects:, -n_effects:],
        variance=np.divide(squares, df, out=np.full(len(df), np.nan), where=df > 0),
        df=df,
        residuals=values - beta[..., 0] @ design.T,
    )


def variance_prior(variance: np.ndarray, df: np.ndarray) -> tuple[float, float]:
    """The degrees of freedom and scale of the inverse χ² that the true variances follow, by moments of logs."""
    used = (df > 0) & (variance > 0)
    if used.sum() < 10:  # too few genes to learn from
        return 0.0, 1.0
    half = df[used] / 2
    logs = np.log(np.maximum(variance[used], 1e-5 * np.median(variance[used]))) - special.digamma(half) + np.log(half)
    # Few genes cannot show that their variances are equal, so the prior is worth no more than they are together.
    excess = max(logs.var(ddof=1) - special.polygamma(1, half).mean(), special.polygamma(1, half.sum()))
    prior_half = optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-4, 2 * half.sum())
    return 2 * prior_half, float(np.exp(logs.mean() + special.digamma(prior_half) - np.log(prior_half)))


@dataclass(frozen=True)
class Moderated:
    """(genes, effects), but for ``pval_any``, which tests all of a gene's effects together."""

    effects: np.ndarray
    #: Half the width of the 95% interval.
    reach: np.ndarray
    pval: np.ndarray
    pval_any: np.ndarray


def moderate(fits: LinearFits) -> Moderated:
    prior_df, prior_variance = variance_prior(fits.variance, fits.df)
    df = np.where(fits.df > 0, fits.df + prior_df, np.nan)
    variance = (prior_df * prior_variance + fits.df * fits.variance) / df
    variance[variance == 0] = np.nan
    error = np.sqrt(variance[:, None] * np.diagonal(fits.unscaled, axis1=1, axis2=2))
    known = np.isfinite(fits.effects)
    effects = np.where(known, fits.effects, 0)
    count = np.where(known.any(axis=1), known.sum(axis=1), np.nan)
    unscaled = np.where(known[:, :, None] & known[:, None], fits.unscaled, np.eye(known.shape[1]))
    f = (effects * np.linalg.solve(unscaled, effects[..., None])[..., 0]).sum(axis=1) / count / variance
    with np.errstate(invalid="ignore", divide="ignore"):
        pval = 2 * special.stdtr(df[:, None], -np.abs(fits.effects) / error)
    return Moderated(fits.effects, special.stdtrit(df, 0.975)[:, None] * error, pval, special.fdtrc(count, df, f))
