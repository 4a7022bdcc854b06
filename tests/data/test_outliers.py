"""No few units outweigh the tissue."""

import anndata as ad
import numpy as np
import pytest
from builders import screened_table, spots, totals
from numpy.testing import assert_allclose
from scipy import sparse

import vrmle as vr
from vrmle._core.stats.outliers import outweighing

DEBRIS = [210, 211, 230]


def with_debris(units, times=30, rows=DEBRIS):
    counts = units.X.toarray()
    counts[rows] += np.random.default_rng(0).poisson(
        times * np.median(totals(units)) / units.n_vars, counts[rows].shape
    )
    return ad.AnnData(sparse.csr_matrix(counts), units.obs.copy(), units.var.copy(), obsm=dict(units.obsm))


@pytest.fixture
def clean():
    return spots(n_spatial=12)


@pytest.fixture
def dirty(clean):
    dirty = with_debris(clean)
    with pytest.warns(UserWarning, match=r"Setting aside 3 of 400.*0x210.*keep_outliers=True"):
        vr.tl.screen(dirty)
    return dirty


def test_the_screen_is_that_of_the_tissue(clean, dirty):
    before, after = screened_table(clean), vr.get.results(dirty).loc[clean.var_names]
    assert np.flatnonzero(dirty.obs["vrmle_set_aside"]).tolist() == DEBRIS
    assert set(after.nlargest(12, "score").index) == set(clean.var_names[:12])
    assert_allclose(after[["score", "spatial_cv"]][:12], before[["score", "spatial_cv"]][:12], rtol=0.1)
    assert vr.get.samples(dirty)["n_set_aside"].tolist() == [3] and "vrmle_set_aside" not in clean.obs


@pytest.mark.filterwarnings("ignore:Setting aside")
def test_what_the_debris_holds_reaches_no_answer(clean, dirty):
    worse = with_debris(clean, 300)
    for units in (dirty, worse):
        units.obs["patch"] = np.where(np.abs(units.obsm["spatial"] - 1000).max(axis=1) < 350, "in", "out")
        vr.tl.screen(units)
        vr.tl.smooth(units, ["g0", "g50"])
        vr.tl.programs(units)
        vr.tl.compare_regions(units, "patch")
    for answer in (
        lambda units: vr.get.results(units).sort_index()[["score", "pval", "spatial_cv"]],
        lambda units: units.obs[["g0_smooth", "g50_smooth"]],
        lambda units: units.obsm["vrmle_programs"],
        lambda units: vr.get.regions(units, "in").sort_index()[["log2_fold", "pval"]],
    ):
        assert answer(dirty).size
        assert_allclose(answer(dirty), answer(worse), rtol=1e-4, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Setting aside", "ignore:Replacing")
def test_the_user_can_keep_them_and_the_papers_fit_always_does(dirty):
    aside = vr.get.results(dirty).sort_index()
    vr.pp.covariates(dirty, keep_outliers=True)
    kept = screened_table(dirty).sort_index()
    assert not np.allclose(kept["score"], aside["score"], rtol=0.2) and "vrmle_set_aside" not in dirty.obs
    assert_allclose(kept[["sigma2_e", "sigma2_u"]], aside[["sigma2_e", "sigma2_u"]], atol=1e-9)


def test_one_very_deep_spot_of_ordinary_genes(clean):
    clean.X = sparse.csr_matrix(sparse.diags(np.where(np.arange(400) == 7, 100.0, 1)) @ clean.X)
    with pytest.warns(UserWarning, match="Setting aside 1 of 400"):
        vr.tl.screen(clean)


@pytest.mark.parametrize("seed", range(5))
def test_uneven_beads_and_a_deep_sample_are_no_debris(seed):
    rng = np.random.default_rng(seed)
    sample = np.repeat([0, 1], [5000, 100])
    depth = rng.lognormal(4, 1.1, len(sample)) * np.where(sample, 50, 1)
    counts = sparse.csr_matrix(rng.poisson(np.outer(depth, rng.dirichlet(np.full(100, 0.5)))))
    assert not outweighing(counts, np.asarray(counts.sum(axis=1), dtype=float).ravel(), sample).any()
