"""Nothing derived outlives its source in silence, and nothing harmless raises an alarm. Warnings are errors here."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import assert_same_results, log_normalised, n_called, patchy, screened_table, spots, totals
from numpy.testing import assert_allclose, assert_array_equal

import vrmle as vr


@pytest.mark.parametrize("binned", [False, True])
@pytest.mark.parametrize("change", ["X", "layer", "X of some rows", "thinned"])
def test_the_library_size_follows_the_counts(binned, change):
    units, other = (vr.pp.bin_cells(each, 200) if binned else each for each in (spots(40), spots(40, seed=1)))
    vr.tl.screen(units, ["g0"], key_added="first")
    if change == "thinned":
        other.X = units.X.copy()
        other.X.data = np.random.default_rng(0).binomial(units.X.data.astype(int), 0.3).astype(np.float32)
    if change == "X of some rows":
        units, other = units[:300].copy(), other[:300]
    if change == "layer":
        units.layers["other"] = other.X
    else:
        units.X = other.X.copy()
    assert n_called(units, layer="other" if change == "layer" else None) <= 2
    assert_array_equal(units.obs["library_size"], totals(other))


def test_dropping_genes_keeps_the_whole_panels_library(bins):
    whole = screened_table(bins.copy())
    part = screened_table(bins[:, 3:9].copy())
    assert_allclose(part["pval"], whole["pval"][3:9], rtol=1e-9)
    fewer = bins[:200, 3:9].copy()
    vr.tl.screen(fewer)
    assert_array_equal(fewer.obs["library_size"], bins.obs["library_size"][:200])


def test_a_library_that_cannot_be_summed_again_is_named(bins):
    part = bins[:, :8].copy()
    part.X = part.X[::-1]
    with pytest.warns(UserWarning, match="counts have changed.*whole panel's totals"):
        vr.tl.screen(part)


def test_a_users_library_size_is_never_overwritten(screened):
    screened.obs["library_size"] = mine = 3 * screened.obs["library_size"] + 1
    vr.tl.screen(screened)
    assert_array_equal(screened.obs["library_size"], mine)


def test_after_concatenation_a_stale_library_is_doubted():
    parts = {name: spots(seed=seed) for seed, name in enumerate("ab")}
    for part in parts.values():
        vr.pp.covariates(part)
    both = ad.concat(parts, label="sample")
    assert n_called(both.copy(), library_key="sample") <= 2
    both.X = both.X[::-1]
    with pytest.warns(UserWarning, match="library size"):
        vr.tl.screen(both, library_key="sample")


def test_the_graph_follows_the_coordinates():
    units = spots(n_genes=10, n_spatial=2)
    expected, right = screened_table(units.copy()), units.obsm["spatial"]
    units.obsm["spatial"] = right[np.random.default_rng(0).permutation(len(right))]
    vr.tl.screen(units)
    units.obsm["spatial"] = right
    with pytest.warns(UserWarning, match="coordinates have changed"):
        vr.get.results(units)
    assert_same_results(screened_table(units), expected)


HARMLESS = {
    "flipped and scaled": lambda bins: bins.obsm.update(spatial=bins.obsm["spatial"] * [2, -2] + 50),
    "normalised": lambda bins: setattr(bins, "X", log_normalised(bins)),
    "dense": lambda bins: setattr(bins, "X", bins.X.toarray().astype(int)),
    "renamed bins": lambda bins: setattr(bins, "obs_names", bins.obs_names + "-1"),
    "the same graph": lambda bins: vr.pp.adjacency(bins, kind="rook"),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_changes_raise_no_alarm(screened, change):
    before = vr.get.results(screened)
    HARMLESS[change](screened)
    assert_same_results(vr.get.results(screened[::-1, ::-1].copy()), before, 0)


def test_results_and_maps_say_when_their_counts_are_gone(screened):
    vr.tl.fit(screened, "Domain1")
    with pytest.warns(UserWarning, match="dropped or added"):
        vr.get.results(screened[:100])
    assert len(vr.get.surface(screened[:100], "Domain1")) == 100  # a stored map stays true of its bins
    screened.X = screened.X[::-1]
    for read in (vr.get.results, lambda bins: vr.get.surface(bins, "Domain1")):
        with pytest.warns(UserWarning, match="counts have changed"):
            read(screened)
    with pytest.raises(ValueError, match="have changed"):
        vr.get.surface(screened, "Flat1")


def test_new_genes_do_not_join_results_of_other_counts(bins):
    vr.tl.screen(bins, ["Domain1", "Flat1"])
    counts = bins.X.tolil()
    first, second = bins.var_names.get_indexer(["Domain1", "Flat1"])
    counts[:, [first, second]] = counts[:, [second, first]]  # the library size stays as it is
    bins.X = counts.tocsr()
    with pytest.warns(UserWarning, match="vrmle_replaced"):
        vr.tl.screen(bins, "Flat2")
    assert list(vr.get.results(bins).index) == ["Flat2"]


def test_replaced_results_are_kept(screened):
    before = vr.get.results(screened)
    with pytest.warns(UserWarning, match="vrmle_replaced"):
        vr.tl.fit(screened, "Domain1", response="rate")
    assert_same_results(vr.get.results(screened, key="vrmle_replaced"), before, 0)


def test_results_leave_out_dropped_genes_but_not_renamed_ones(screened):
    assert set(vr.get.results(screened[:, 5:10]).index) == set(screened.var_names[5:10])
    screened.var_names = [name.upper() if name == "Flat1" else name for name in screened.var_names]
    with pytest.warns(UserWarning, match="genes have been renamed"):
        assert len(vr.get.results(screened)) == 40


@pytest.mark.parametrize("verb", [vr.tl.screen, lambda bins: vr.tl.fit(bins, "Flat1")])
def test_covariates_from_another_key_are_announced(bins, verb):
    vr.tl.screen(bins, composition="cell_type", key_added="adjusted")
    vr.tl.fit(bins, "Flat1", key_added="adjusted")
    with pytest.warns(UserWarning, match=r"composition='cell_type'.*pp\.covariates"):
        verb(bins.copy())
    vr.pp.covariates(bins)
    verb(bins)
    assert bins.obsm["vrmle_design"].shape[1] == 5


def test_binning_bins_again_equals_binning_the_cells(cells):
    fine, direct = vr.pp.bin_cells(cells, 30), vr.pp.bin_cells(cells, 60)
    again = vr.pp.bin_cells(fine, 60)
    assert_allclose(again.obsm["composition_cell_type"], direct.obsm["composition_cell_type"], atol=1e-12)
    assert_same_results(screened_table(again), screened_table(direct), 1e-6)


def test_columns_of_the_same_name_do_not_pass_for_surfaces(screened):
    expected = vr.get.surface(screened, "Domain1")
    for part in expected:
        screened.obs[f"Domain1_{part}"] = 0.0
    pd.testing.assert_frame_equal(vr.get.surface(screened, "Domain1"), expected)


def test_cells_that_were_screened_do_not_hand_on_a_stale_library():
    cells, other = patchy(), patchy(seed=1)
    vr.pp.covariates(cells)
    cells.X = other.X
    assert vr.pp.bin_cells(cells, 50).obs["library_size"].sum() == totals(other).sum()
