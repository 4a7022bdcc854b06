"""What the user supplies is not always what we assume. Warnings are errors here."""

import numpy as np
import pandas as pd
import pytest
from builders import n_called, patchy, spots, totals
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import cKDTree

import vrmle as vr


def nearest(points, k=6):
    near = cKDTree(points).query(points, k + 1)[1][:, 1:].ravel()
    return sparse.csr_matrix((np.ones(len(near)), (np.arange(len(near)) // k, near)), (len(points),) * 2)


@pytest.mark.parametrize(("step", "message"), [(8, "no neighbour"), (3, "as after subsetting")])
def test_a_graph_after_subsetting(step, message):
    cells = patchy(n_genes=5)
    cells.obsp["spatial_connectivities"] = nearest(cells.obsm["spatial"])
    vr.tl.screen(cells.copy())
    with pytest.warns(UserWarning, match=message):
        vr.tl.screen(cells[::step].copy())


def test_a_graph_that_is_not_spatial():
    rng = np.random.default_rng(0)
    few, many = patchy(600, 5), patchy(40_000, 2)
    for cells in (few, many):
        cells.obsp["spatial_connectivities"] = nearest(rng.normal(size=(cells.n_obs, 4)))
    with pytest.warns(UserWarning, match="not a graph of near neighbours"):
        vr.tl.screen(few)
    with pytest.raises(ValueError, match="would not finish"):
        vr.tl.screen(many)


def test_an_edge_without_its_mirror():
    rng, path = np.random.default_rng(0), sparse.diags([1.0, 1.0], [-1, 1], (10, 10))
    graph, y = sparse.kronsum(path, path).toarray(), np.cos(np.arange(100) / 15) + rng.normal(0, 0.4, 100)
    expected = vr.fit_icar(y, np.ones(100), graph).sigma2_u
    graph[np.arange(8), 99 - np.arange(8)] = 1e-14
    assert vr.fit_icar(y, np.ones(100), graph).sigma2_u == pytest.approx(expected)


@pytest.mark.parametrize(
    "names", [["y", "x"], ["center_y", "center_x"], ["imagerow", "imagecol"], ["CenterY", "CenterX"]]
)
def test_coordinates_are_read_by_name(cells, names):
    expected = vr.pp.bin_cells(cells, 40).obsm["spatial"]
    cells.obsm["spatial"] = pd.DataFrame(cells.obsm["spatial"][:, ::-1], cells.obs_names, names)
    assert_allclose(vr.pp.bin_cells(cells, 40).obsm["spatial"], expected)


def test_a_scale_bar_names_only_a_known_unit():
    units = spots(n_genes=5)
    vr.tl.fit(units, "g0")

    def label(bins):
        return vr.pl.surface(bins, "library_size").texts[0].get_text().split()[1]

    assert label(units) == "units"
    units.uns["spatial"] = {"slide": {"scalefactors": {"spot_diameter_fullres": 65.0}}}
    with pytest.warns(UserWarning, match="in pixels"):
        assert label(units) == label(vr.pp.bin_cells(units, 200)) == "pixels"
    units.uns["spatial_unit"] = "micron"
    assert label(vr.pp.bin_cells(units, 200)) == "µm"


def test_a_gene_named_by_another_column(bins):
    bins.var["gene_ids"] = [f"ENSG{j}" for j in range(40)]
    with pytest.raises(KeyError, match=f"var\\['gene_ids'\\], for the gene '{bins.var_names[7]}'"):
        vr.tl.fit(bins, "ENSG7")


@pytest.mark.parametrize("kind", [int, float])
def test_cluster_numbers_are_labels(cells, kind):
    cells.obs["cluster"] = cells.obs["cell_type"].cat.codes.astype(kind)
    bins = vr.pp.bin_cells(cells, 40)
    by_name, by_number = (vr.tl.screen(bins, composition=name, copy=True) for name in ("cell_type", "cluster"))
    assert_allclose(by_name.var["vrmle_pval"], by_number.var["vrmle_pval"])
    with pytest.warns(UserWarning, match="look like labels"):
        vr.tl.screen(bins, extra="cluster")


@pytest.mark.parametrize("form", ["shares", "percent", "cells"])
@pytest.mark.parametrize("binned", [False, True])
def test_proportions_in_any_scale(form, binned):
    units, rng = spots(30, depth=4000), np.random.default_rng(0)
    shares = np.exp(np.sin(units.obsm["spatial"] @ rng.normal(0, 0.004, (2, 3))))
    shares /= shares.sum(axis=1, keepdims=True)
    units.X = sparse.csr_matrix(rng.poisson(totals(units)[:, None] * shares @ rng.dirichlet(np.full(120, 2), 3)))
    scale = {"shares": 1, "percent": 100, "cells": rng.integers(2, 20, (900, 1))}[form]
    units.obsm["types"] = pd.DataFrame(shares * scale, units.obs_names, list("abc"))
    units = vr.pp.bin_cells(units, 200) if binned else units
    assert n_called(units.copy()) > 60 and n_called(units, composition="types") <= 2


def test_an_embedding_is_not_a_composition():
    units = spots(n_genes=5)
    units.obsm["X_pca"] = np.random.default_rng(0).normal(size=(400, 3))
    with pytest.warns(UserWarning, match="not proportions"):
        vr.tl.screen(units, composition="X_pca")


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(("part", "value"), [("indices", 2_000_000_000), ("indices", -3), ("indptr", 10**9)])
@pytest.mark.parametrize("verb", [vr.pp.bin_cells, vr.tl.screen])
def test_damaged_indices(cells, form, part, value, verb):
    cells.X = cells.X.asformat(form)
    getattr(cells.X, part)[10] = value
    with pytest.raises(ValueError, match="damaged"):
        verb(cells)
