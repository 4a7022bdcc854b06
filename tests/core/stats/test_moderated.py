"""The moderated test against a plain twin, one gene at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from vrmle._core.stats.moderated import fit_linear, moderate, variance_prior


def twin(values, design, variances, n_effects):
    """Smyth's 2004 estimator, from the normal equations."""
    fits = []
    for y, own in zip(values, variances, strict=True):
        seen = ~np.isnan(y)
        x, y, precision = design[seen], y[seen], np.diag(1 / own[seen])
        unscaled = np.linalg.inv(x.T @ precision @ x)
        beta = unscaled @ x.T @ precision @ y
        df = len(y) - x.shape[1]
        fits.append(
            (
                beta[-n_effects:],
                unscaled[-n_effects:, -n_effects:],
                (y - x @ beta) @ precision @ (y - x @ beta) / df,
                df,
            )
        )
    beta, unscaled, s2, df = map(np.array, zip(*fits, strict=True))
    e = np.log(s2) - special.digamma(df / 2) + np.log(df / 2)
    excess = e.var(ddof=1) - special.polygamma(1, df / 2).mean()
    d0 = optimize.fsolve(lambda d: special.polygamma(1, d / 2) - excess, 2.0)[0]
    s0 = np.exp(e.mean() + special.digamma(d0 / 2) - np.log(d0 / 2))
    posterior = (d0 * s0 + df * s2) / (d0 + df)
    t = beta / np.sqrt(posterior[:, None] * np.diagonal(unscaled, axis1=1, axis2=2))
    f = np.array([b @ np.linalg.inv(u) @ b for b, u in zip(beta, unscaled, strict=True)]) / n_effects / posterior
    return beta, 2 * stats.t.sf(np.abs(t), (df + d0)[:, None]), stats.f.sf(f, n_effects, df + d0)


@pytest.mark.parametrize("seed", range(3))
def test_three_conditions_with_weights_and_gaps(seed):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(10), np.eye(3)[np.arange(10) % 3, 1:]])
    variances = rng.uniform(1, 3, (200, 10))
    values = rng.normal(size=(200, 10)) / np.sqrt(rng.gamma(2, 1, (200, 1)))
    values[np.arange(60), rng.integers(0, 10, 60)] = np.nan
    found = moderate(fit_linear(values, design, variances, 2))
    for ours, theirs in zip(
        (found.effects, found.pval, found.pval_any), twin(values, design, variances, 2), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-6)
    assert ((np.abs(found.effects) > found.reach) == (found.pval < 0.05)).all()


def test_the_prior_is_recovered():
    rng = np.random.default_rng(0)
    variances = 0.3 * 6 / rng.chisquare(6, 50_000) * rng.chisquare(4, 50_000) / 4
    assert variance_prior(variances, np.full(50_000, 4)) == pytest.approx((6, 0.3), rel=0.06)


def test_an_effect_without_data_has_no_estimate():
    values, design = np.array([[1, 2, 4, np.nan, np.nan], [1, 2, 4, 3, 5]]), np.array([[1.0, 0]] * 3 + [[1, 1]] * 2)
    found = moderate(fit_linear(values, design, np.ones((2, 5)), 1))
    assert np.isnan(found.pval[0, 0]) and np.isnan(found.pval_any[0])
    assert found.pval[1, 0] == pytest.approx(stats.ttest_ind([1, 2, 4], [3, 5]).pvalue)  # too few genes to moderate
