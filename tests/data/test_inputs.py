"""However an AnnData is stored or arranged, the numbers are the same; what cannot be analysed is refused."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from builders import assert_same_results, screen_cells, snapshot, with_genes
from scipy import sparse

import vrmle as vr
from vrmle._data.reading import matrix as matrix_module
from vrmle._methods import engine as _engine


def unsorted(X):
    """Indices in reverse, as some writers leave them."""
    rows = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
    order = np.lexsort((-X.indices, rows))
    return sparse.csr_matrix((X.data[order], X.indices[order], X.indptr), X.shape)


IN_MEMORY = {
    "dense": lambda X: X.toarray(),
    "fortran float16": lambda X: np.asfortranarray(X.toarray().astype(np.float16)),
    "csc": lambda X: X.tocsc(),
    "csr_array": sparse.csr_array,
    "uint16": lambda X: X.astype(np.uint16),
    "float64": lambda X: X.astype(np.float64),
    "unsorted": unsorted,
    "dask": lambda X: da.from_array(X.toarray(), (130, 15)),
    "sparse dask": lambda X: da.from_array(X, (130, -1), asarray=False),
}


@pytest.fixture(params=["cells", "bins"])
def units(request):
    """Storage matters both where cells are binned and where units are screened."""
    return request.getfixturevalue(request.param)


def analyse(units, **options):
    if "n_cells" not in units.obs:
        return screen_cells(units, binning=options)
    vr.tl.screen(units, **options)
    return vr.get.results(units)


@pytest.fixture
def expected(cells, monkeypatch):
    monkeypatch.setattr(matrix_module, "TILE_ENTRIES", 5000)  # so that streams have many tiles
    return screen_cells(cells)


@pytest.mark.parametrize("form", IN_MEMORY)
def test_storage_in_memory(units, expected, form):
    stored = ad.AnnData(IN_MEMORY[form](units.X), units.obs, units.var, uns=units.uns, obsm=dict(units.obsm))
    assert_same_results(analyse(stored), expected)


@pytest.mark.parametrize("form", ["csr_array", "csc", "dense"])
@pytest.mark.parametrize("reader", ["backed", "backed view", "lazy h5ad", "lazy zarr"])
def test_storage_on_disk(units, expected, tmp_path, form, reader):
    units.X = IN_MEMORY[form](units.X)
    path = tmp_path / ("data.zarr" if "zarr" in reader else "data.h5ad")
    (units.write_zarr if "zarr" in reader else units.write_h5ad)(path)
    stored = ad.experimental.read_lazy(path) if "lazy" in reader else ad.read_h5ad(path, backed="r")
    assert_same_results(analyse(stored[np.ones(units.n_obs, bool)] if "view" in reader else stored), expected)


def test_a_layer(units, expected):
    units.layers["counts"], units.X = units.X, units.X.astype(float).log1p()
    units.uns["log1p"] = {"base": None}
    assert_same_results(analyse(units, layer="counts"), expected)


def test_a_views_parent_is_not_changed(units):
    before, keep = snapshot(units), np.arange(units.n_obs) % 7 > 0
    assert_same_results(analyse(units[keep]), analyse(units[keep].copy()))
    assert snapshot(units) == before


@pytest.mark.parametrize("shape", ["square", "hex", None])
@pytest.mark.parametrize("seed", range(2))
def test_order_and_translation(cells, shape, seed):
    rng = np.random.default_rng(seed)
    moved = cells[rng.permutation(cells.n_obs), rng.permutation(cells.n_vars)].copy()
    moved.obsm["spatial"] = moved.obsm["spatial"] + rng.uniform(-1e5, 1e5, 2)
    if shape is None:
        assert_same_results(*(vr.get.results(vr.tl.screen(c, copy=True)) for c in (cells, moved)))
    else:
        assert_same_results(*(screen_cells(c, 20, binning={"shape": shape}) for c in (cells, moved)))


def normalised(X):
    return X / X.sum(axis=1, keepdims=True) * 100


@pytest.mark.parametrize(
    "transform",
    [
        np.log1p,
        lambda X: np.log2(1 + X).astype(np.float32),
        normalised,
        lambda X: np.log1p(normalised(X)).astype(np.float32),
        lambda X: (X - X.mean(axis=0)) / X.std(axis=0),
        lambda X: X / X.std(axis=0),
        lambda X: np.where(X == 7, np.nan, X),
    ],
)
def test_values_that_are_not_counts(units, transform):
    units.X = transform(units.X.toarray().astype(float))
    before = snapshot(units)
    with pytest.raises(ValueError, match=r"Expected raw counts.*layer="):
        analyse(units)
    assert snapshot(units) == before


def test_fractional_counts_from_a_segmenter(cells):
    cells.X = cells.X.astype(float)
    cells.X.data *= np.random.default_rng(0).uniform(0.6, 1, cells.X.nnz)
    assert screen_cells(cells).loc["Domain1", "pval"] < 1e-6


@pytest.mark.parametrize("response", ["log1p", "rate"])
def test_genes_with_nothing_to_fit(bins, response):
    expected = analyse(bins.copy(), response=response)
    flat = bins.obs["n_cells" if response == "log1p" else "library_size"].to_numpy()
    dull = {"zero": 0 * flat, "single": np.arange(bins.n_obs) == 5, "constant": 2 * flat}
    table = analyse(with_genes(bins, **dull), response=response)
    assert (table.loc[list(dull), "status"] == "constant").all()
    assert table.loc[list(dull)].drop(columns="status").isna().all(axis=None)
    assert_same_results(table.drop(index=list(dull)), expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_one_bad_gene_does_not_stop_a_screen(bins, bad):
    expected = analyse(bins.copy(), response="identity")
    table = analyse(with_genes(bins, bad=np.where(np.arange(bins.n_obs) == 3, bad, 1)), response="identity")
    assert table.loc["bad", "status"] == "failed"
    assert_same_results(table.drop(index="bad"), expected)


def test_gene_names(units):
    with pytest.raises(KeyError, match="Did you mean 'Domain1'"):
        vr.tl.fit(units, "DOMAIN1")
    units.var_names = ["twin", "twin", *units.var_names[2:]]
    with pytest.raises(ValueError, match="var_names_make_unique"):
        analyse(units)


def test_coordinates(cells):
    xy, expected = cells.obsm["spatial"], screen_cells(cells)
    cells.obsm["spatial"] = pd.DataFrame(xy, cells.obs_names, ["x", "y"])
    assert_same_results(screen_cells(cells), expected)
    cells.obsm["spatial"] = np.column_stack([xy, xy[:, 0]])
    with pytest.warns(UserWarning, match=r"third \(z\) is ignored"):
        assert_same_results(screen_cells(cells), expected)
    cells.obsm["spatial"] = np.where(np.arange(cells.n_obs)[:, None] < 2, np.nan, xy)
    with pytest.raises(ValueError, match="2 of 4,000 rows have NaN"):
        screen_cells(cells)


@pytest.mark.parametrize("islands", ["connect", "separate"])
@pytest.mark.parametrize("response", ["log1p", "rate"])
def test_microarray_cores_single_bins_and_empty_cells(cells, islands, response):
    xy = cells.obsm["spatial"]
    xy += 3000 * (xy // 300)
    xy[:3] = [[-900, -900], [-500, 20], [20_000, 0]]
    cells.X = sparse.diags((np.arange(cells.n_obs) > 1) * 1.0) @ cells.X
    bins = vr.pp.bin_cells(cells, 40)
    vr.pp.adjacency(bins, islands=islands)
    assert analyse(bins, response=response)["pval"].notna().all()
    assert np.isfinite(vr.get.surface(bins, "Domain1")[["fitted", "random_sd"]]).all(axis=None)


@pytest.mark.parametrize("step", [vr.tl.screen, vr.tl.fit])
@pytest.mark.parametrize("fault", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_step_changes_nothing(bins, monkeypatch, step, fault):
    def fail(*args):
        raise fault

    before = snapshot(bins)
    monkeypatch.setattr(_engine.Engine, "_prepare", fail)
    with pytest.raises(fault):
        step(bins)
    assert snapshot(bins) == before


def test_genes_can_be_chosen_by_a_mask(bins):
    vr.tl.screen(bins)
    results = vr.get.results(bins)
    top = set(results.index[:3])
    in_var = bins.var_names.isin(top)
    for mask in (results["rank"] <= 3, (results["rank"] <= 3).astype("boolean"), in_var, in_var.tolist()):
        vr.tl.fit(bins, mask, key_added="masked")
        assert set(vr.get.results(bins, key="masked").index) == top
    with pytest.raises(ValueError, match="The mask has 2 entries"):
        vr.tl.fit(bins, [True, False])


def test_a_gene_that_is_its_own_library(cells):
    alone = cells[:, "Domain1"].copy()
    with pytest.warns(UserWarning, match="count of this one gene"):
        vr.tl.screen(vr.pp.bin_cells(alone, 50))
    alone.obs["total"] = np.asarray(cells.X.sum(axis=1)).ravel()
    assert screen_cells(alone, 50, binning={"library_size": "total"}).loc["Domain1", "pval"] < 0.001


def test_cells_are_found_again_by_the_coordinates_they_were_binned_on(cells):
    cells.obsm["aligned"] = cells.obsm["spatial"][:, ::-1].copy()
    bins = vr.pp.bin_cells(cells, 50, spatial_key="aligned")
    vr.tl.fit(bins, "Domain1")
    vr.tl.to_cells(bins, cells, "Domain1")
    expected = np.repeat(bins.obs["Domain1_random"], bins.obs["n_cells"])
    np.testing.assert_array_equal(np.sort(cells.obs["Domain1_random"]), np.sort(expected))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_with_gaps_is_read_alike_in_every_dtype(cells, dtype):
    cells.var["feature_types"] = pd.Series(
        ["Antibody Capture", None] + ["Gene Expression"] * 38, cells.var_names, dtype
    )
    cells.obs["side"] = pd.Series(np.where(cells.obsm["spatial"][:, 0] < 300, "left", None), cells.obs_names, dtype)
    bins = vr.pp.bin_cells(cells, 40)
    assert bins.obs["library_size"].sum() == cells.X[:, 1:].sum()
    assert list(bins.obs["side"].cat.categories) == ["left"] and bins.obs["side"].hasnans


@pytest.mark.parametrize("rounded", [False, True])
def test_intensities_are_not_taken_for_counts(cells, rounded):
    cells.X = np.random.default_rng(0).lognormal(6, 0.8, cells.shape).round(0 if rounded else 3)
    with pytest.warns(UserWarning, match="may be intensities"):
        vr.pp.bin_cells(cells, 40)
