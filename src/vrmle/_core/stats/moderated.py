"""Linear models for many genes on few subjects, with variances moderated across genes (Smyth 2004)."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from vrmle._core.linalg.blocks import split

#: Variances are pooled over at least this many genes.
_GENES_A_STEP = 25


@dataclass(frozen=True)
class LinearFits:
    """Weighted least squares by gene. The effects are the design's last columns, and NaN if not estimable."""

    effects: np.ndarray  # (genes, effects)
    #: Their covariance for a residual variance of one.
    unscaled: np.ndarray
    variance: np.ndarray
    df: np.ndarray


def in_parts(n_genes: int, n_units: int) -> list[np.ndarray]:
    """Groups of genes whose matrices of units × units fit in a bounded memory."""
    return split(np.arange(n_genes), max(1, 2_000_000 // n_units**2))


def fit_linear(values: np.ndarray, design: np.ndarray, variances: np.ndarray, n_effects: int) -> LinearFits:
    """``values`` is (genes, units), NaN where missing, and so are their ``variances``, up to a factor for each gene.

    ``design`` is (units, columns), or one such for each gene.
    """
    parts = [
        _fit_part(values[genes], design if design.ndim == 2 else design[genes], variances[genes], n_effects)
        for genes in in_parts(*values.shape)
    ]
    return LinearFits(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})


def _fit_part(values: np.ndarray, design: np.ndarray, variances: np.ndarray, n_effects: int) -> LinearFits:
    known = np.isfinite(values)
    scale = known / np.sqrt(np.where(known, variances, 1))
    x = design * scale[..., None]
    y = (np.where(known, values, 0) * scale)[..., None]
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
    )


def trend(typical: np.ndarray, sums: np.ndarray, df: np.ndarray) -> np.ndarray:
    """``sums / df`` pooled over genes of like ``typical`` strength, since flat genes vary far less than others."""
    used = np.flatnonzero(df > 0)
    if not len(used):
        return np.zeros(len(typical))
    parts = np.array_split(used[np.argsort(typical[used], kind="stable")], np.clip(len(used) // _GENES_A_STEP, 1, 10))
    places = [typical[part].mean() for part in parts]
    return np.interp(typical, places, [sums[part].sum() / df[part].sum() for part in parts])


def variance_beyond_noise(plain: LinearFits, values: np.ndarray, noise: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """The trend of an unweighted fit's variance, less that of the ``noise`` of its ``values``."""
    df = np.maximum(plain.df, 0)
    known = np.isfinite(values)
    mean_noise = np.where(known, noise, 0).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    total = trend(typical, np.nan_to_num(plain.variance) * df, df)
    return np.maximum(total - trend(typical, mean_noise * df, df), total / 10) + 1e-12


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


def moderated_variance(fits: LinearFits) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's variance, drawn towards that of the others, and its degrees of freedom. NaN where it has none."""
    prior_df, prior_variance = variance_prior(fits.variance, fits.df)
    df = np.where(fits.df > 0, fits.df + prior_df, np.nan)
    variance = (prior_df * prior_variance + fits.df * fits.variance) / df
    return np.where(variance > 0, variance, np.nan), df


def moderate(fits: LinearFits) -> Moderated:
    variance, df = moderated_variance(fits)
    return t_tests(fits.effects, variance[:, None, None] * fits.unscaled, np.tile(df[:, None], fits.effects.shape[1]))


def t_tests(effects: np.ndarray, covariance: np.ndarray, df: np.ndarray) -> Moderated:
    """``effects`` and their ``df`` are (genes, effects). Their joint test takes the least of those."""
    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        pval = 2 * special.stdtr(df, -np.abs(effects) / error)
    known = np.isfinite(pval)
    tested = np.where(known, effects, 0)
    among_known = np.where(known[:, :, None] & known[:, None], covariance, np.eye(known.shape[1]))
    count = np.where(known.any(axis=1), known.sum(axis=1), np.nan)
    f = (tested * np.linalg.solve(among_known, tested[..., None])[..., 0]).sum(axis=1) / count
    pval_any = special.fdtrc(count, np.where(known, df, np.inf).min(axis=1), f)
    return Moderated(effects, special.stdtrit(df, 0.975) * error, pval, pval_any)
