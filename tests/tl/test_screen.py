"""The screen's estimates and its bookkeeping."""

import numpy as np
import pandas as pd
import pytest
import twins
from builders import assert_same_results, screen_cells
from numpy.testing import assert_allclose
from scipy import stats

import vrmle as vr
from vrmle._core.icar import factors


def assert_matches_dense(bins, response):
    vr.tl.screen(bins, response=response)
    values, weights = twins.response(bins, response)
    twin = twins.Reml(bins.obsm["vrmle_design"].to_numpy(), bins.obsp["spatial_connectivities"], weights)
    found, expected = vr.get.results(bins).loc[bins.var_names], np.array([twin.fit(y) for y in values.T])
    assert_allclose(found[["sigma2_e", "sigma2_u"]], expected[:, :2], rtol=1e-5, atol=1e-9)
    assert_allclose(found["lr_stat"], expected[:, 2], rtol=0, atol=1e-4)


@pytest.mark.parametrize("response", ["log1p", "rate"])
def test_simulated_bins_match_the_dense_twin(two_samples, response):
    bins = vr.pp.bin_cells(two_samples, 40, shape="hex", library_key="sample")
    vr.pp.covariates(bins, composition="cell_type")
    vr.pp.adjacency(bins, islands="separate")
    assert_matches_dense(bins, response)


@pytest.mark.parametrize(("name", "size", "response"), [("brain", 100, "log1p"), ("crop", 70, "rate")])
def test_real_bins_match_the_dense_twin(real, name, size, response):
    assert_matches_dense(vr.pp.bin_cells(real(name), size), response)


def test_the_table(screened):
    table = vr.get.results(screened)
    assert table["rank"].tolist() == list(range(1, 41)) and table["score"].is_monotonic_decreasing
    assert_allclose(table["pval_adj"], stats.false_discovery_control(table["pval"]))
    assert_allclose(table["neg_log10_pval"], -np.log10(table["pval"]))
    assert table.eval("0 <= spatial_fraction_low <= spatial_fraction <= spatial_fraction_high <= 1").all()
    assert_allclose(screened.var["vrmle_pval"], table.loc[screened.var_names, "pval"])
    assert not any("random" in str(name) for name in [*screened.obs, *screened.layers])


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("keep_factors", [True, False])
def test_threads_and_batches_do_not_matter(cells, monkeypatch, n_jobs, keep_factors):
    expected = screen_cells(cells)
    monkeypatch.setattr(factors, "BATCH_BYTES", 1)
    if not keep_factors:
        monkeypatch.setattr(factors, "FACTOR_BYTES", 1)
    assert_same_results(screen_cells(cells, n_jobs=n_jobs), expected)


def test_genes_screened_later_are_added(cells, bins):
    for part in np.array_split(np.random.default_rng(0).permutation(bins.var_names), 3):
        vr.tl.screen(bins, part)
    assert_same_results(vr.get.results(bins), screen_cells(cells))


@pytest.mark.parametrize("change", ["response", "covariates", "graph", "bins"])
def test_other_settings_are_never_mixed(screened, change):
    if change == "covariates":
        vr.pp.covariates(screened, coordinates=False)
    elif change == "graph":
        vr.pp.adjacency(screened, kind="queen")
    elif change == "bins":
        screened = screened[10:].copy()
    with pytest.warns(UserWarning, match="other settings"):
        vr.tl.fit(screened, "Flat1", response="rate" if change == "response" else "log1p")
    assert list(vr.get.results(screened).index) == ["Flat1"] and "vrmle_pval" not in screened.var


def test_keys_and_copies_keep_results_apart(screened):
    before = vr.get.results(screened)
    other = vr.tl.screen(screened, response="rate", key_added="rate", copy=True)
    assert "rate" not in screened.uns
    assert_same_results(vr.get.results(other), before)
    assert_allclose(vr.get.results(other, key="rate")["pval"], before["pval"])


def test_each_sample_is_screened_as_if_alone(two_samples):
    bins = vr.pp.bin_cells(two_samples, 40, library_key="sample")
    vr.tl.screen(bins)
    table = vr.get.results(bins, per_sample=True)
    for name in ("left", "right"):
        alone = screen_cells(two_samples[two_samples.obs["sample"] == name])
        assert_same_results(table[table["sample"] == name].drop(columns="sample"), alone)
    counted = (table["pval_adj"] < 0.05).groupby("gene").sum()
    assert (vr.get.results(bins)["n_samples_significant"].sort_index() == counted).all()


def test_a_sample_too_small_to_stand_alone(cells):
    cells.obs["sample"] = pd.Categorical(np.where(np.arange(cells.n_obs) < 4, "tiny", "main"))
    with pytest.warns(UserWarning, match="'tiny' cannot be screened alone"):
        assert screen_cells(cells, binning={"library_key": "sample"})["pval"].notna().all()


def test_the_breast_sets_screen_as_two_samples(real):
    table = screen_cells(real("both"), 50, binning={"library_key": "sample"})
    assert table.loc["EPCAM", "pval_adj"] < 1e-6 and table.loc["EPCAM", "n_samples_significant"] == 2


def test_spots_need_no_binning(real):
    spots = real("bulb")
    vr.tl.screen(spots)
    assert (vr.get.results(spots).loc[["Penk", "Doc2g", "Kctd12", "Fabp7"], "pval_adj"] < 0.05).all()


def test_the_smallest_real_run(shared):
    table = screen_cells(vr.io.read_xenium(shared / "data" / "xenium_v4_ovary_tiny"), None)
    assert set(table["status"]) <= {"ok", "no_noise", "no_spatial", "constant"} and table["pval"].min() < 0.01


def test_bin_sizes_are_compared(cells):
    table = vr.tl.compare_bin_sizes(cells, [60, 10, 30], n_top=8)
    assert table["n_bins"].tolist() == [vr.pp.bin_cells(cells, size).n_obs for size in (10, 30, 60)]
    assert table["empty_fraction"].is_monotonic_decreasing and (table["rank_correlation"] > 0.7).all()
