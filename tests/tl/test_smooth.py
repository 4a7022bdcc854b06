from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from builders import log_normalised, patchy, spots, totals, with_genes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import vrmle as vr
from vrmle._core.icar.borrowing import GeneComponents
from vrmle._data.building.bins import bin_of_cell


def status(bins):
    return bins.uns["vrmle_smooth"]["results"]["status"]


def bump(xy, centre, width):
    return np.exp(-((xy - centre) ** 2).sum(axis=1) / (2 * width**2))


@pytest.fixture(scope="module")
def known():
    """Simulated: twenty genes share a pattern, g20 is a rare one of them, g21 has its own, and the rest are flat."""
    rng, cells = np.random.default_rng(0), patchy(9000, 60, xy=np.random.default_rng(0).uniform(0, 1200, (9000, 2)))
    xy, shares = cells.obsm["spatial"], np.full((9000, 60), 0.002)
    shares[:, :21] *= np.exp(np.sin(xy / 70).prod(axis=1) * 1.5)[:, None]
    shares[:, 20] /= 10
    shares[:, 21] *= 1 + 5 * bump(xy, [400, 700], 150)
    shares[:, -1] = 1 - shares[:, :-1].sum(axis=1)
    means = totals(cells)[:, None] * shares
    cells.X = sparse.csr_matrix(
        np.column_stack([rng.negative_binomial(2, 2 / (2 + means[:, :-1])), rng.poisson(means[:, -1])])
    )
    bins = vr.pp.bin_cells(cells, 40)
    members = sparse.csr_matrix((np.ones(9000), (bin_of_cell(bins, cells, None), np.arange(9000))))
    truth = 1e4 * (members @ means) / (members @ totals(cells))[:, None]
    return {borrow: vr.tl.smooth(bins, borrow=borrow, copy=True) for borrow in (False, True)}, truth


@pytest.mark.parametrize("borrow", [False, True])
def test_intervals_cover_the_truth_and_flat_genes_are_flat(known, borrow):
    bins, truth = known[0][borrow], known[1]
    mean, low, high = (bins.layers[f"vrmle_smooth{part}"] for part in ("", "_low", "_high"))
    assert mean.dtype == np.float32 and (low <= mean).all() and (mean <= high).all()
    assert ((low <= truth) & (truth <= high))[:, :22].mean(axis=0).min() > 0.9
    flat = (status(bins) == "flat").to_numpy()
    assert not flat[:22].any() and flat[22:-1].mean() > 0.85 and not np.ptp(mean[:, flat], axis=0).any()
    assert_allclose(bins.obs["library_size"].to_numpy() @ mean / 1e4, bins.X.sum(axis=0).A1, rtol=1e-2)


def test_borrowing_helps_a_rare_gene_and_spares_a_pattern_of_its_own(known):
    alone, helped = (np.log(known[0][borrow].layers["vrmle_smooth"] / known[1]).std(axis=0) for borrow in (False, True))
    assert helped[20] < 0.6 * alone[20] and helped[21] < 1.05 * alone[21]


def test_named_genes_get_the_same_maps_on_any_threads(known):
    bins = known[0][True]
    again = bins.copy()
    del again.uns["vrmle_smooth"]
    vr.tl.smooth(again, ["g21", "g3"], n_jobs=3)
    assert_allclose(again.obs["g3_smooth_high"], bins.layers["vrmle_smooth_high"][:, 3], rtol=1e-6)
    table = vr.get.smooth(bins, "g21")
    assert list(table) == ["mean", "low", "high", "fold"]
    assert np.average(table["fold"], weights=bins.obs["library_size"]) == pytest.approx(1)
    assert_allclose(vr.get.smooth(again[:, ::-1].copy(), "g20")["mean"], bins.layers["vrmle_smooth"][:, 20], rtol=1e-3)


def test_the_cells_give_the_dispersion():
    rng, cells = np.random.default_rng(0), patchy(4000, 40, n_spatial=5)
    cells.obs["library_size"] = totals(cells)
    means = np.outer(totals(cells), np.full(3, 0.01))
    cells = with_genes(cells, **{f"times{k}": k * rng.poisson(means[:, 0] / k) for k in (1, 3, 6)})
    assert_allclose(vr.pp.bin_cells(cells, 50).var["vrmle_dispersion"][-3:], [1, 3, 6], rtol=0.08)


def test_the_dispersion_of_other_counts_is_not_used(bins):
    bins.X = 5 * bins.X
    vr.tl.smooth(bins, "Flat1", borrow=False)
    assert bins.uns["vrmle_smooth"]["results"].loc["Flat1", "dispersion"] > 4


def test_empty_and_extreme_genes_never_stop_the_rest(bins):
    one, spike = np.eye(bins.n_obs)[[7, 90]]
    bins = with_genes(bins, empty=0 * one, one=one, two=one + spike, spike=500 * spike)
    vr.tl.smooth(bins)
    assert status(bins)[["empty", "one"]].eq("constant").all() and np.isnan(bins.layers["vrmle_smooth"][:, 40:42]).all()
    assert status(bins).drop(["empty", "one"]).isin(["ok", "flat"]).all()
    assert "too few counts" in vr.pl.smooth(bins, "empty").get_title()


def test_values_that_are_not_counts(bins):
    bins.layers["counts"], bins.X = bins.X, log_normalised(bins)
    with pytest.raises(ValueError, match=r"Expected raw counts.*layer='counts'"):
        vr.tl.smooth(bins)
    vr.tl.smooth(bins, "Domain1", layer="counts")
    assert vr.get.smooth(bins, "Hotspot1")["fold"].max() > 2


@pytest.mark.parametrize("kind", ["hexagons", "spots", "islands", "format 1"])
def test_other_units(cells, kind):
    if kind == "format 1":
        units = ad.read_h5ad(Path(__file__).parents[1] / "fixtures" / "format_1.h5ad")
    else:
        units = spots(n_spatial=1) if kind == "spots" else vr.pp.bin_cells(cells, 25, shape="hex")
        vr.pp.adjacency(units, islands="separate" if kind == "islands" else "connect")
    vr.tl.smooth(units)
    assert np.isfinite(units.layers["vrmle_smooth_high"]).all() and status(units).isin(["ok", "flat"]).all()
    assert (status(units) == "ok").any() or kind == "format 1"


def test_each_sample_has_its_own_level():
    parts = {"a": patchy(seed=1), "b": patchy(seed=2)}
    bins = vr.pp.bin_cells(ad.concat(parts, label="sample"), 50, library_key="sample")
    vr.tl.smooth(bins)
    assert (status(bins) == "flat").mean() > 0.85
    gene = status(bins).eq("flat").idxmax()
    for name, table in vr.get.smooth(bins, gene).groupby(bins.obs["sample"], observed=True):
        assert_allclose(table["mean"], 1e4 * parts[name][:, gene].X.sum() / parts[name].X.sum(), rtol=1e-2)
        assert_allclose(table["fold"], 1)


def test_other_settings_leave_no_old_maps_behind(bins):
    vr.tl.smooth(bins)
    vr.tl.smooth(bins, "Domain1")
    assert len(status(bins)) == 40
    with pytest.warns(UserWarning, match="maps of theirs are removed"):
        vr.tl.smooth(bins, "Flat1", borrow=False)
    assert (
        list(status(bins).index) == ["Flat1"] and "vrmle_smooth" not in bins.layers and "Domain1_smooth" not in bins.obs
    )
    bins.X = bins.X[::-1]
    with pytest.warns(UserWarning, match="counts have changed"):
        vr.get.smooth(bins, "Flat1")


def test_cells_get_their_bins_maps(cells, bins):
    vr.tl.smooth(bins, "Domain1")
    vr.tl.to_cells(bins, cells, "Domain1")
    assert_array_equal(
        cells.obs["Domain1_smooth_low"], bins.obs["Domain1_smooth_low"].iloc[bin_of_cell(bins, cells, None)]
    )


def test_spatial_cv_is_its_formula_and_does_not_follow_depth(known):
    bins = known[0][False].copy()
    vr.tl.screen(bins)
    table, counts, library = vr.get.results(bins).loc[bins.var_names], bins.X.toarray(), totals(bins)
    graph, share = (bins.obsp["vrmle_edges"] == 1).astype(float), counts.sum(axis=0) / library.sum()
    e = counts - np.outer(library, share)
    assert_allclose(
        table["spatial_cv"],
        np.sqrt(np.maximum((e * (graph @ e)).sum(axis=0), 0) / (library @ graph @ library)) / share,
        atol=1e-7,
    )
    assert_allclose(table["mean_count"], counts.sum(axis=0) / 9000)
    assert (table["spatial_cv_low"][:20] > 0.3).all() and (table["spatial_cv_low"][22:-1] == 0).mean() > 0.9
    bins.X.data = np.random.default_rng(0).binomial(bins.X.data.astype(int), 0.2).astype(np.float32)
    vr.tl.screen(bins)
    thinned = vr.get.results(bins).loc[bins.var_names]
    assert (thinned["spatial_cv"] / table["spatial_cv"])[:20].median() == pytest.approx(1, abs=0.05)


def test_the_panel_is_kept_until_the_counts_change(bins, monkeypatch):
    made, build = [], GeneComponents.__init__
    monkeypatch.setattr(GeneComponents, "__init__", lambda *arguments: made.append(1) or build(*arguments))
    first = vr.get.smooth(bins, "Domain1")
    vr.tl.smooth(bins, "Domain2")
    assert len(made) == 1
    bins.X = bins.X[:, np.roll(np.arange(40), 1)]
    assert not np.allclose(vr.get.smooth(bins, "Domain1"), first) and len(made) == 2
