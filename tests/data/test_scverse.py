"""The bins in scanpy, squidpy and SpatialData."""

import tracemalloc

import dask.array
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import spatialdata
import squidpy as sq
from builders import assert_same_results, screen_cells
from numpy.testing import assert_allclose
from spatialdata.models import Labels2DModel, ShapesModel, TableModel
from spatialdata.transformations import Scale

import vrmle as vr
from vrmle._core.stats.moran import morans_i

PIXEL = 0.2125


@pytest.mark.parametrize("library_key", [None, "sample"])
def test_scanpy_and_squidpy_take_the_bins_as_they_are(cells, two_samples, library_key):
    bins = vr.pp.bin_cells(two_samples if library_key else cells, 40, library_key=library_key)
    vr.tl.fit(bins, "Domain1")
    expected = morans_i(bins[:, "Domain1"].X.toarray().ravel(), bins.obsp["spatial_connectivities"])
    moran = sq.gr.spatial_autocorr(bins, transformation=False, copy=True)
    assert moran.loc["Domain1", "I"] == pytest.approx(expected, rel=1e-5)
    options = {"shape": "square", "img": False, "color": "Domain1_random", "library_key": library_key}
    axes = np.ravel(sq.pl.spatial_scatter(bins, return_ax=True, **options))
    squares = [path for ax in axes for path in ax.collections[0].get_paths()]
    assert len(squares) == bins.n_obs and squares[0].get_extents().width == pytest.approx(40)
    assert len(sc.pl.embedding(bins, "spatial", color="Domain1_random", show=False).collections) == 1


@pytest.mark.parametrize("build", ["spatial_neighbors_knn", "spatial_neighbors_delaunay"])
def test_squidpys_graphs_serve_unbinned_cells(cells, build):
    getattr(sq.gr, build)(cells)
    graph = cells.obsp["spatial_connectivities"].copy()
    vr.tl.screen(cells)
    assert vr.get.results(cells).loc["Domain1", "pval"] < 1e-6
    assert (cells.obsp["spatial_connectivities"] != graph).nnz == 0


def as_spatialdata(cells, regions):
    """As spatialdata-io reads Xenium: the table and the shapes in µm, and "global" in pixels."""
    cells.obs = cells.obs.assign(region=pd.Categorical(regions), instance=np.arange(cells.n_obs))
    names, shapes = list(cells.obs["region"].cat.categories), {}
    for name in names:
        rows, scale = np.flatnonzero(cells.obs["region"] == name), {"global": Scale([1 / PIXEL] * 2, ("x", "y"))}
        xy = cells.obsm["spatial"][rows]
        shapes[name] = ShapesModel.parse(xy, geometry=0, radius=5.0, index=rows, transformations=scale)
    table = TableModel.parse(cells, region=names, region_key="region", instance_key="instance")
    return spatialdata.SpatialData(shapes=shapes, tables={"cells": table})


def global_centres(sdata, name):
    return spatialdata.get_centroids(sdata[name], coordinate_system="global").compute()[["x", "y"]].to_numpy()


@pytest.mark.parametrize("shape", ["square", "hex"])
@pytest.mark.parametrize("table_has_coordinates", [True, False])
def test_bins_go_back_aligned_with_the_cells(cells, tmp_path, shape, table_has_coordinates):
    expected, sdata = screen_cells(cells, binning={"shape": shape}), as_spatialdata(cells, ["circles"] * cells.n_obs)
    if not table_has_coordinates:
        del sdata["cells"].obsm["spatial"]
    bins = vr.pp.bin_cells(sdata, 40, shape=shape, table_key="cells")
    vr.tl.screen(bins)
    vr.tl.to_spatialdata(bins, sdata)
    with pytest.raises(ValueError, match="overwrite=True"):
        vr.tl.to_spatialdata(bins, sdata, table_key="cells")
    sdata.write(tmp_path / "data.zarr")
    sdata = spatialdata.read_zarr(tmp_path / "data.zarr")
    assert_allclose(global_centres(sdata, "vrmle_bins"), bins.obsm["spatial"] / PIXEL)
    assert_same_results(vr.get.results(sdata["vrmle_bins_table"]), expected)
    assert vr.pl.decomposition(sdata["vrmle_bins_table"], "Domain1").shape == (4,)


def test_each_annotated_element_is_a_sample(two_samples):
    sdata = as_spatialdata(two_samples, two_samples.obs["sample"])
    bins = vr.pp.bin_cells(sdata, 40)
    vr.tl.to_spatialdata(bins, sdata)
    right = bins[bins.obs["region"] == "right"]
    assert_allclose(global_centres(sdata, "vrmle_bins_1"), right.obsm["spatial"] / PIXEL)


def test_a_table_in_microns_that_annotates_labels_in_pixels(cells):
    cells, places = cells[:100].copy(), np.argwhere(np.ones((10, 10))) * 4 + 1
    image = np.zeros((40, 40), np.uint16)
    image[tuple(places.T)] = np.arange(1, 101)
    cells.obs = cells.obs.assign(region=pd.Categorical(["labels"] * 100), instance=np.arange(1, 101))
    cells.obsm["spatial"] = (places[:, ::-1] + 0.5) * PIXEL
    table = TableModel.parse(cells, region="labels", region_key="region", instance_key="instance")
    sdata = spatialdata.SpatialData(labels={"labels": Labels2DModel.parse(image, dims=("y", "x"))}, tables={"t": table})
    bins = vr.pp.bin_cells(sdata, 8 * PIXEL)
    vr.tl.to_spatialdata(bins, sdata)
    assert_allclose(global_centres(sdata, "vrmle_bins"), bins.obsm["spatial"] / PIXEL)


def test_a_large_label_image_is_never_whole_in_memory(cells):
    side, places = 12_288, np.argwhere(np.ones((48, 48))) * 256 + 100
    cells = cells[: len(places)].copy()

    def paint(block_info=None):
        (top, bottom), (left, right) = block_info[None]["array-location"]
        block = np.zeros((bottom - top, right - left), np.uint32)
        inside = np.flatnonzero(((places >= (top, left)) & (places < (bottom, right))).all(axis=1))
        block[tuple((places[inside] - (top, left)).T)] = inside + 1
        return block

    image = dask.array.map_blocks(
        paint, chunks=((2048,) * (side // 2048),) * 2, dtype=np.uint32, meta=np.empty((0, 0), np.uint32)
    )
    cells.obs = cells.obs.assign(region=pd.Categorical(["labels"] * cells.n_obs), instance=np.arange(cells.n_obs) + 1)
    cells.obsm["spatial"] = (places[:, ::-1] + 0.5) * PIXEL
    table = TableModel.parse(cells, region="labels", region_key="region", instance_key="instance")
    sdata = spatialdata.SpatialData(labels={"labels": Labels2DModel.parse(image, dims=("y", "x"))}, tables={"t": table})
    bins = vr.pp.bin_cells(sdata, 1024 * PIXEL)
    tracemalloc.start()
    vr.tl.to_spatialdata(bins, sdata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.nbytes / 5
    assert_allclose(global_centres(sdata, "vrmle_bins"), bins.obsm["spatial"] / PIXEL)


def test_a_table_that_annotates_nothing_is_not_placed_by_guesswork(cells):
    shapes = as_spatialdata(cells.copy(), ["circles"] * cells.n_obs)["circles"]
    sdata = spatialdata.SpatialData(shapes={"circles": shapes}, tables={"table": TableModel.parse(cells)})
    with pytest.raises(ValueError, match="annotates no element"):
        vr.tl.to_spatialdata(vr.pp.bin_cells(sdata, 40), sdata)


def test_maps_and_programs_go_back_into_a_spatialdata(tmp_path):
    cells = vr.datasets.simulate_tissue(4000, 20, n_programs=2, rng=0)
    sdata = as_spatialdata(cells, ["circles"] * cells.n_obs)
    bins = vr.tl.programs(vr.tl.smooth(vr.pp.bin_cells(sdata, 40), copy=True), copy=True)
    vr.tl.to_spatialdata(bins, sdata)
    sdata.write(tmp_path / "data.zarr")
    table = spatialdata.read_zarr(tmp_path / "data.zarr")["vrmle_bins_table"]
    assert_allclose(table.layers["vrmle_smooth"], bins.layers["vrmle_smooth"])
    assert list(vr.get.programs(table).index) == list(vr.get.programs(bins).index) != []
