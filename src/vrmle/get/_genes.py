"""One gene's fit in detail."""

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.linalg.columns import whiten
from vrmle._core.stats.moran import morans_i
from vrmle._data import keys
from vrmle._steps.refit import fit_with, problem_of, refit, surfaces_of


def surface(bins: AnnData, gene: str, *, key: str = "vrmle") -> pd.DataFrame:
    """A gene's surfaces. After a screen, which stores none, they are worked out on demand.

    Parameters
    ----------
    bins
        Bins that have been screened or fitted.
    gene
        One of the genes of that run.
    key
        The ``key_added`` of that run.

    Returns
    -------
    ``observed``, ``fixed``, ``random``, ``random_sd``, ``fitted`` and ``residual`` by bin. Nothing is written.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.screen(bins)
    >>> list(vr.get.surface(bins, "Hotspot1").columns)
    ['observed', 'fixed', 'random', 'random_sd', 'fitted', 'residual']
    """
    table = pd.DataFrame(surfaces_of(fit_with(bins, [gene], key), [gene])[gene], index=bins.obs_names.copy())
    return table.assign(residual=table["observed"] - table["fitted"])


def coefficients(bins: AnnData, gene: str, *, key: str = "vrmle") -> pd.DataFrame:
    """A gene's fixed effects.

    Parameters
    ----------
    bins, gene, key
        As in :func:`surface`.

    Returns
    -------
    ``beta`` and its standard error ``se``, by covariate, in the covariates' own units. Nothing is written.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.fit(bins, "Gradient1")
    >>> list(vr.get.coefficients(bins, "Gradient1").index)
    ['intercept', 'log_library_size', 'log_n_cells', 'x', 'y']
    """
    stored = fit_with(bins, [gene], key)
    entry = stored.entry
    if "beta" in entry and gene in entry["beta"].index:
        stored.check()
        names = [keys.original_name(name) for name in entry["beta"]]
        beta = entry["beta"].loc[gene].to_numpy()
        errors = entry["beta_se"].loc[gene].to_numpy()
    else:
        fits = refit(stored, [gene])
        names = problem_of(stored).design.names
        beta = fits.beta[0]
        errors = fits.beta_se[0]
    return pd.DataFrame({"beta": beta, "se": errors}, index=pd.Index(names, name="covariate"))


def diagnostics(bins: AnnData, gene: str, *, key: str = "vrmle") -> pd.Series:
    """The paper's summary of a decomposition.

    Parameters
    ----------
    bins, gene, key
        As in :func:`surface`.

    Returns
    -------
    A Series; nothing is written. ``var_fixed``, ``var_random`` and ``var_fitted`` are variances over the bins.
    ``share_fixed`` and ``share_random`` are the first two over the third, and exceed one in sum when the parts
    are negatively correlated. Then come ``corr_observed_fixed``, ``corr_observed_random`` and
    ``corr_fixed_random``, and Moran's I of the residuals without and with the random effect, ``moran_reduced`` and
    ``moran_full``. A quantity that a boundary fit leaves undefined is NaN.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.fit(bins, "Domain1")
    >>> bool(vr.get.diagnostics(bins, "Domain1")["moran_reduced"] > 0.3)
    True
    """
    problem = problem_of(fit_with(bins, [gene], key))
    parts = surface(bins, gene, key=key)
    rounding = 1e-7 * parts["observed"].std()
    varying = parts.loc[:, parts.std() > rounding].reindex(columns=parts.columns)
    variances = parts.var()
    correlations = varying.corr()
    basis = problem.design.matrix.times(whiten(problem.design.matrix, problem.weights))
    reduced = parts["observed"] - basis @ basis.dot(problem.weights * parts["observed"].fillna(0).to_numpy())
    pairs = (("observed", "fixed"), ("observed", "random"), ("fixed", "random"))
    summary = {f"var_{part}": variances[part] for part in ("fixed", "random", "fitted")}
    summary |= {f"share_{part}": variances[part] / varying["fitted"].var() for part in ("fixed", "random")}
    summary |= {f"corr_{a}_{b}": correlations.loc[a, b] for a, b in pairs}
    summary["moran_reduced"] = morans_i(reduced.to_numpy(), problem.neighbours.adjacency)
    summary["moran_full"] = morans_i(varying["residual"].to_numpy(), problem.neighbours.adjacency)
    return pd.Series(summary, name=gene, dtype=np.float64)
