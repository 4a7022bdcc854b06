import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import patchy, snapshot
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree

import vrmle as vr
from vrmle._data.building.bins import bin_of_cell


@pytest.mark.parametrize("shape", ["square", "hex"])
@pytest.mark.parametrize("seed", range(4))
def test_each_cell_is_summed_into_its_nearest_bin(seed, shape):
    rng = np.random.default_rng(seed)
    cells = ad.AnnData(rng.poisson(0.7, (500, 6)), obsm={"spatial": rng.normal(-300, 100, (500, 2))})
    bins = vr.pp.bin_cells(cells, rng.uniform(20, 120), shape=shape)
    nearest = cKDTree(bins.obsm["spatial"]).query(cells.obsm["spatial"])[1]
    assert np.array_equal(bins.X.toarray(), pd.DataFrame(cells.X).groupby(nearest).sum())
    assert np.array_equal(bins.obs["n_cells"], np.bincount(nearest))
    assert np.array_equal(bins.obs["library_size"], bins.X.toarray().sum(axis=1))


def test_the_grid_starts_at_the_corner(cells):
    before, bins = snapshot(cells), vr.pp.bin_cells(cells, 40)
    steps = bins.obs[["grid_col", "grid_row"]].to_numpy() + 0.5
    assert_allclose(bins.obsm["spatial"], cells.obsm["spatial"].min(axis=0) + 40 * steps)
    assert snapshot(cells) == before


def test_n_bins_cuts_the_bounding_box(cells):
    assert vr.pp.bin_cells(cells, n_bins=12).obs[["grid_col", "grid_row"]].max().tolist() == [11, 11]


@pytest.mark.parametrize("unit", [1e-3, 1, 50])
def test_the_default_size_follows_density(cells, caplog, unit):
    cells.obsm["spatial"] *= unit
    assert 8 < vr.pp.bin_cells(cells).obs["n_cells"].mean() < 12
    assert "Chose bin_size" in caplog.text


def test_annotations_are_carried():
    obs = pd.DataFrame({"type": ["T/NK", "B", "B", None], "area": [1, 2, np.nan, 4]}, index=list("abcd"))
    cells = ad.AnnData(np.array([[6], [1], [1], [3]]), obs, obsm={"spatial": np.array([[0, 0]] * 3 + [[9.0, 0]])})
    bins = vr.pp.bin_cells(cells, 5)
    assert bins.obs["area"].tolist() == [1.5, 4] and bins.obs["type"].iloc[0] == "B"
    assert bins.obsm["composition_type"].to_numpy().tolist() == [[0.25, 0.75, 0], [0, 0, 1]]


def test_large_sums_stay_exact():
    cells = ad.AnnData(np.array([[2**24], [1], [5]], np.float32), obsm={"spatial": np.array([[0, 0], [0, 0], [9, 0]])})
    assert int(vr.pp.bin_cells(cells, 5).X[0, 0]) == 2**24 + 1


def test_overlapping_samples_share_nothing(two_samples):
    bins = vr.pp.bin_cells(two_samples, 40, library_key="sample")
    vr.pp.adjacency(bins)
    right = (bins.obs["sample"] == "right").to_numpy()
    alone = vr.pp.bin_cells(two_samples[two_samples.obs["sample"] == "right"], 40)
    assert (bins[right].X != alone.X).nnz == 0 and np.array_equal(bins[right].obsm["spatial"], alone.obsm["spatial"])
    assert bins.obsp["spatial_connectivities"][right][:, ~right].nnz == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bin_size": 0.05}, "extent is .* larger bin_size"),
        ({"bin_size": 1e-12}, "extent is .* larger bin_size"),
        ({"bin_size": 50_000}, "extent is .* smaller bin_size"),
        ({"bin_size": -1}, "positive length"),
        ({"bin_size": "50"}, "positive length"),
        ({"bin_size": 50, "n_bins": 10}, "one of them"),
        ({"shape": "round"}, "'square' or 'hex'"),
        ({"layer": "counts"}, "no layer"),
        ({"library_key": "celltype"}, "Did you mean 'cell_type'"),
        ({"spatial_key": "xy"}, "no coordinates"),
        ({"table_key": "table"}, "SpatialData"),
    ],
)
def test_bad_arguments(cells, options, message):
    with pytest.raises((ValueError, KeyError), match=message):
        vr.pp.bin_cells(cells, **options)


def squares(angle=0.0, on_array=True):
    """Visium HD's 8 µm squares, row by row."""
    row, column = np.indices((90, 90)).reshape(2, -1)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    units = patchy(xy=8.0003 * np.column_stack([column, row]) @ turn + 500, n_genes=8, depth=20)
    if on_array:
        units.obs["array_row"], units.obs["array_col"] = row, column
    return units


@pytest.mark.parametrize(("angle", "on_array"), [(0, False), (0, True), (0.03, True), (1.6, True), (3.1, True)])
@pytest.mark.parametrize(("size", "count"), [(None, 9), (24, 9), (40, 25)])
def test_bins_hold_whole_squares_of_a_lattice(angle, on_array, size, count):
    units = squares(angle, on_array)
    bins = vr.pp.bin_cells(units, size)
    assert set(bins.obs["n_cells"]) == {count}
    centres = pd.DataFrame(units.obsm["spatial"]).groupby(bin_of_cell(bins, units, None)).mean()
    np.testing.assert_allclose(centres, bins.obsm["spatial"], atol=0.01)


def test_a_size_that_does_not_fit_the_lattice_is_named():
    with pytest.warns(UserWarning, match="lattice of 8, .* multiple"):
        vr.pp.bin_cells(squares(), 20)


def test_one_section_in_two_passes_is_not_two_samples():
    rng = np.random.default_rng(0)
    xy = 11.0 * np.argwhere(np.ones((50, 50))) + rng.uniform(0, 5, (2500, 2))
    cells = patchy(xy=xy[np.argsort(rng.random(2500) < 0.3, kind="stable")])
    cells.obs["pass"] = np.arange(2500) > 1750
    assert vr.pp.bin_cells(cells, 40).obs["n_cells"].sum() == 2500  # warnings are errors here


@pytest.mark.parametrize("label", [".", "..", "_index", "a/b"])
def test_any_label_can_be_stored(cells, tmp_path, label):
    cells.obs["cell_type"] = cells.obs["cell_type"].cat.rename_categories({"Immune": label})
    bins = vr.pp.bin_cells(cells, 40)
    vr.pp.covariates(bins, composition="cell_type")
    bins.write_h5ad(tmp_path / "bins.h5ad")
    assert ad.read_h5ad(tmp_path / "bins.h5ad").obsm["composition_cell_type"].shape[1] == 3
