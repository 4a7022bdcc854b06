"""Calibration and power. benchmarks/ has the full versions."""

import anndata as ad
import numpy as np
import pytest
from builders import screen_cells, with_genes
from scipy import sparse, stats

import vrmle as vr


def assert_calibrated(pvalues):
    assert len(pvalues) >= 2000 and np.mean(pvalues < 0.05) <= 0.07 and np.mean(pvalues < 0.001) <= 0.003


def library(cells):
    return np.asarray(cells.X.sum(axis=1)).ravel()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("brain", {"bin_size": 150}),
        ("thin brain", {"bin_size": 25}),
        ("crop", {"bin_size": 50, "shape": "hex"}),
        ("both", {"bin_size": 150, "library_key": "sample"}),
        ("bulb", {"binned": False}),
    ],
)
def test_nulls_on_real_tissue(real, name, options):
    cells = real(name.removeprefix("thin "))
    if name.startswith("thin"):
        cells.X.data = np.random.default_rng(0).binomial(cells.X.data, 6 / library(cells).mean())
        cells.obs = cells.obs[[]]  # the run's totals no longer describe these counts
    rates = vr.tl.calibration(cells, **options)
    for null, pvalues in cells.uns["vrmle_calibration"]["pvalues"].items():
        assert_calibrated(pvalues)
        assert rates.loc[null, "fpr_0.05"] == np.mean(pvalues < 0.05) > 0.002


@pytest.fixture
def null_cells(cells):
    """Overdispersed genes that follow depth, drawn without the package's own sampler."""
    rng = np.random.default_rng(0)
    means = np.outer(library(cells), rng.lognormal(-5.5, 1, 2000))
    counts = sparse.csr_matrix(rng.negative_binomial(1, 1 / (1 + means)))
    return ad.AnnData(counts, obsm={"spatial": cells.obsm["spatial"]})


def test_genes_that_follow_depth(null_cells):
    table = screen_cells(null_cells, 25)
    assert_calibrated(table["pval"])
    assert np.mean(table["lr_stat"] > stats.chi2.isf(0.1, 1)) > 0.1  # which is why it is not the test


def test_a_small_panel_whose_library_is_a_noisy_measure_of_depth(cells):
    rng, pvalues = np.random.default_rng(0), []
    depth = 200 * np.exp(np.sin(cells.obsm["spatial"] / 100).sum(axis=1) / 3)
    for _ in range(200):
        means = np.outer(depth, rng.dirichlet(np.ones(10)))
        panel = ad.AnnData(rng.negative_binomial(0.5, 0.5 / (0.5 + means)), obsm={"spatial": cells.obsm["spatial"]})
        pvalues.append(screen_cells(panel, 25)["pval"])
    assert_calibrated(np.concatenate(pvalues))


def test_normalised_values(null_cells):
    null_cells.obs["depth"] = library(null_cells)
    null_cells.X = (sparse.diags(100 / null_cells.obs["depth"].to_numpy()) @ null_cells.X).log1p()
    binning = {"normalized": True, "library_size": "depth"}
    assert_calibrated(screen_cells(null_cells, 25, binning=binning, response="identity")["pval"])


def test_normalised_values_without_their_depth_get_a_warning(cells):
    cells.X = cells.X.log1p()
    with pytest.warns(UserWarning, match="cannot allow for depth.*library_size="):
        screen_cells(cells, 50, binning={"normalized": True}, response="identity")


@pytest.mark.parametrize(("name", "share"), [("brain", 0.98), ("crop", 0.85)])
def test_power_on_real_genes(real, name, share):
    table = screen_cells(real(name), 50)
    assert np.mean(table["pval"] < 0.001) >= share and np.isfinite(table["neg_log10_pval"]).all()


def test_a_linear_gradient_is_found_at_a_large_scale(cells):
    rng, x = np.random.default_rng(0), cells.obsm["spatial"][:, 0]
    ramp, stripes = (rng.poisson(library(cells) * rate / 100) for rate in (0.5 + x / x.max(), 1 + np.sin(x / 15)))
    table = screen_cells(with_genes(cells, ramp=ramp, stripes=stripes), 20)
    assert (table.loc[["ramp", "stripes"], "pval"] < 1e-6).all()
    assert table.loc["ramp", "spatial_scale"] >= 160 and table.loc["stripes", "spatial_scale"] <= 40


def test_planted_genes_are_found_at_the_stated_fdr():
    false = []
    for seed in range(6):
        cells = vr.datasets.simulate_tissue(4000, 150, rng=seed)
        table, truth = screen_cells(cells).loc[cells.var_names], cells.var["is_spatial"]
        called = table["pval_adj"] < 0.05
        false.append((called & ~truth).sum() / called.sum())
        assert called[truth].mean() > 0.8
        assert (table["score"][truth].to_numpy()[:, None] > table["score"][~truth].to_numpy()).mean() > 0.95
    assert np.mean(false) <= 0.07


@pytest.mark.parametrize("depth", [1, 0.1])
def test_score_follows_the_share_of_pattern_better_than_morans_i(cells, depth):
    import scanpy as sc

    rng, alphas, xy = np.random.default_rng(0), np.linspace(0, 1, 11), cells.obsm["spatial"]
    surfaces = 3 * depth * (1 + np.sin(xy @ rng.normal(0, 1 / 60, (2, 20))).T)
    means = np.column_stack([a * surface + (1 - a) * rng.permutation(surface) for surface in surfaces for a in alphas])
    mixed = vr.pp.adjacency(ad.AnnData(rng.poisson(means).astype(float), obsm={"spatial": xy}), copy=True)
    scores = screen_cells(mixed).loc[mixed.var_names, "score"].to_numpy()
    moran = sc.metrics.morans_i(mixed.obsp["spatial_connectivities"], mixed.X.T)
    ours, theirs = (np.mean([stats.kendalltau(alphas, row)[0] for row in s.reshape(20, 11)]) for s in (scores, moran))
    assert ours >= theirs > 0.5


@pytest.mark.parametrize("adjust", [{"composition": "cell_type"}, {"extra": "region"}])
def test_a_covariate_explains_its_genes_away(cells, adjust):
    rng = np.random.default_rng(0)
    cells.obs["region"] = (cells.obsm["spatial"][:, 0] - cells.obsm["spatial"][:, 0].min()) // 40 % 6 < 3
    groups = cells.obs["cell_type"].cat.codes if "composition" in adjust else cells.obs["region"].astype(int)
    rates = rng.permuted(np.tile([1, 3, 9], (2000, 1)), axis=1).T[groups] / 1000
    obs = cells.obs.assign(depth=library(cells))
    genes = ad.AnnData(sparse.csr_matrix(rng.poisson(rates * library(cells)[:, None])), obs, obsm=dict(cells.obsm))
    binning = {"library_size": "depth"}
    assert np.mean(screen_cells(genes, binning=binning)["pval"] < 0.001) > 0.95
    assert_calibrated(screen_cells(genes, binning=binning, **adjust)["pval"])


def test_calibration_refuses_bins(bins):
    with pytest.raises(ValueError, match="Pass the cells"):
        vr.tl.calibration(bins)
