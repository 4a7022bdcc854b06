"""Mixed designs, against the classical tests of a split plot and under the null."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from vrmle._core.stats.conditions import Study, compare_units

SUBJECT = np.repeat(np.arange(8), 2)
GROUP = SUBJECT // 4
TIME = np.tile([0, 1], 8)


def compared(values, condition, covariate=None, units=slice(None)):
    covariates = np.empty((16, 0)) if covariate is None else covariate[:, None].astype(float)
    values = values[:, units]
    study = Study(np.arange(values.shape[1]), SUBJECT[units], condition[units], covariates[units])
    assert study.is_mixed
    return compare_units(values, np.zeros(values.shape), study, np.zeros(len(values)))


def draw(n_genes, correlation, seed=0):
    rng = np.random.default_rng(seed)
    between, within = rng.lognormal(0, 0.4, (2, n_genes, 1))
    subjects = between * correlation**0.5 * rng.normal(size=(n_genes, 8))
    return subjects[:, SUBJECT] + within * (1 - correlation) ** 0.5 * rng.normal(size=(n_genes, 16))


def test_one_gene_gets_the_classical_tests():
    """With no other genes, nothing is moderated."""
    values = draw(1, 0.8)
    before, on = values[0].reshape(8, 2).T
    means = (before + on) / 2
    assert_allclose(compared(values, GROUP, TIME).pval[0], stats.ttest_ind(means[:4], means[4:]).pvalue, rtol=1e-6)

    change = (on - before).reshape(2, 4)
    t = change[0].mean() / np.sqrt(change.var(axis=1, ddof=1).mean() / 4)
    assert_allclose(compared(values, 2 * GROUP + TIME).pval[0, 0], 2 * stats.t.sf(abs(t), 6), rtol=1e-6)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("units", [slice(None), slice(1, 15)], ids=["whole", "two visits missed"])
def test_every_contrast_holds_its_level(correlation, units):
    values = draw(4000, correlation)
    for test in (compared(values, 2 * GROUP + TIME, units=units), compared(values, GROUP, TIME, units)):
        rates = (np.column_stack([test.pval, test.pval_any]) < 0.05).mean(axis=0)
        assert np.isfinite(test.pval).all() and (rates < 0.07).all() and (rates > 0.02).all()


def test_a_change_within_subjects_is_found_though_they_differ_far_more():
    values = draw(1000, 0.99) + 0.5 * np.outer(np.arange(1000) < 100, TIME)
    assert (compared(values, 2 * GROUP + TIME).pval[:100, 0] < 0.05).mean() > 0.9
