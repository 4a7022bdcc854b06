"""The library size is the whole panel's raw depth, or the user is told. Warnings are errors here."""

import numpy as np
import pytest
from builders import log_normalised, n_called, patchy, screened_table, spots, totals
from numpy.testing import assert_array_equal
from scipy import sparse

import vrmle as vr

NOT_DEPTH = {
    "totals of logs": lambda data: np.asarray(log_normalised(data).sum(axis=1)).ravel(),
    "log of totals": lambda data: np.log1p(totals(data)),
    "genes detected": lambda data: np.diff(data.X.indptr),
    "normalised": lambda data: np.full(data.n_obs, 1e4),
}


@pytest.mark.parametrize("kind", NOT_DEPTH)
def test_totals_that_are_not_depth(kind):
    data = spots(depth=1000)
    data.obs["library_size"] = NOT_DEPTH[kind](data)
    with pytest.warns(UserWarning, match="library size in obs"):
        vr.tl.screen(data)
    with pytest.warns(UserWarning, match="library size in obs"):
        vr.pp.bin_cells(data, 200, library_size="library_size")
    with pytest.warns(UserWarning, match="Summing the counts instead"):
        assert vr.pp.bin_cells(data, 200).obs["library_size"].sum() == totals(data).sum()


def test_size_factors_and_whole_panel_totals_are_depth():
    data = spots()
    data.obs["library_size"] = totals(data) / totals(data).mean()
    assert n_called(data) <= 2
    data.obs["library_size"] = totals(data)
    assert vr.pp.bin_cells(data[:, :5].copy(), 200).obs["library_size"].sum() == totals(data).sum()


@pytest.mark.parametrize("sign", ["total_counts", "nCount_RNA", "transcript_counts", "raw", "highly_variable"])
def test_a_part_of_the_panel_is_noticed(sign):
    data = patchy(n_genes=300, n_spatial=10)
    if sign == "raw":
        data.raw = data.copy()
    elif sign == "highly_variable":
        data.var[sign] = np.arange(300) < 30
    else:
        data.obs[sign] = totals(data)
    vr.pp.bin_cells(data, 50)
    with pytest.warns(UserWarning, match=sign.replace("_v", " v")):
        vr.pp.bin_cells(data[:, :30].copy(), 50)
    if sign in data.obs:
        table = screened_table(vr.pp.bin_cells(data[:, :30].copy(), 50, library_size=sign))
        assert (table["pval_adj"][10:] < 0.05).sum() <= 3


@pytest.mark.parametrize("mark", ["feature_types", "Blank-", "NegPrb", "NegControlProbe_"])
def test_controls_and_proteins_stay_out(mark):
    data = patchy(n_spatial=4)
    data.X = sparse.csr_matrix(data.X.multiply(np.where(np.arange(120) < 4, 40, 1)))
    if mark == "feature_types":
        data.var[mark] = ["Antibody Capture"] * 4 + ["Gene Expression"] * 116
    else:
        data.var_names = [f"{mark}{j}" if j < 4 else name for j, name in enumerate(data.var_names)]
    bins = vr.pp.bin_cells(data, 50)
    assert_array_equal(bins.obs["library_size"], totals(bins[:, 4:]))
    assert (screened_table(bins)["pval_adj"][4:] < 0.05).sum() <= 3


def test_a_panel_of_proteins_alone_is_its_own_library():
    data = patchy()
    data.var["feature_types"] = "Antibody Capture"
    assert vr.pp.bin_cells(data, 50).obs["library_size"].sum() == totals(data).sum()


@pytest.mark.parametrize(("depth", "target"), [(1500, None), (1500, 1e4), (100, 1e4)])
@pytest.mark.parametrize("change", ["rounded", "one decimal", "two decimals", "scaled"])
def test_altered_logs_are_not_taken_for_counts(change, depth, target):
    data = patchy(depth=depth)
    logs = log_normalised(data, target).toarray()
    decimals = {"rounded": 0, "one decimal": 1, "two decimals": 2}
    data.X = logs / logs.std(axis=0) if change == "scaled" else logs.round(decimals[change])
    with pytest.raises((ValueError, UserWarning), match="raw counts"):
        vr.pp.bin_cells(data, 50)


@pytest.mark.parametrize("depth", [3, 30, 300, 30_000])
@pytest.mark.parametrize("fractional", [False, True])
def test_counts_of_any_depth_raise_no_doubt(depth, fractional):
    data = patchy(depth=depth)
    data.X.data *= np.random.default_rng(0).uniform(0.7, 1, data.X.nnz) if fractional else 1
    assert vr.pp.bin_cells(data, 50).X.sum() == pytest.approx(data.X.sum(), rel=1e-4)


def test_the_remedy_names_where_the_counts_are():
    data = patchy()
    counts, data.X = data.copy(), log_normalised(data)
    with pytest.raises(ValueError, match="No layer holds counts"):
        vr.pp.bin_cells(data, 50)
    data.raw = counts
    with pytest.raises(ValueError, match=r"raw\.to_adata"):
        vr.pp.bin_cells(data, 50)
    data.layers["scaled"], data.layers["umi"] = data.X, counts.X
    with pytest.raises(ValueError, match="layer='umi'"):
        vr.pp.bin_cells(data, 50)


def test_a_stale_log1p_entry_is_named():
    data = patchy(depth=60)
    data.X.data *= np.random.default_rng(0).uniform(0.7, 1, data.X.nnz)
    data.uns["log1p"] = {"base": None}
    with pytest.raises(ValueError, match="delete that entry"):
        vr.pp.bin_cells(data, 50)


def test_nearly_empty_bins_are_counted_greyed_and_dropped_on_request(real, caplog):
    cells = real("brain")
    bins = vr.pp.bin_cells(cells, 50)
    thin = bins.obs["library_size"] < bins.obs["library_size"].median() / 10
    assert f"{thin.sum():,} of 5,378 bins" in caplog.text
    vr.tl.fit(bins, "Slc17a6")
    empty, places = totals(bins[:, "Slc17a6"]) == 0, (bins.obs["grid_row"], bins.obs["grid_col"])

    def hot_spots(**options):
        drawn = vr.pl.surface(bins, "Slc17a6", **options).images[0].get_array().filled(np.nan)
        return ((drawn[places] > 1) & empty).sum()

    assert hot_spots(min_counts=0) > 100 and hot_spots() <= 10
    assert vr.pp.bin_cells(cells, 50, min_counts=200).n_obs == (bins.obs["library_size"] >= 200).sum()
