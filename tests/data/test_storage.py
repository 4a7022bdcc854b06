"""What is stored survives files, and what earlier releases stored still opens."""

import pickle
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import assert_same_results, snapshot
from numpy.testing import assert_allclose

import vrmle as vr
from vrmle._data.keeping.migrations import FORMAT_VERSION
from vrmle._data.keeping.update import Update

FIXTURES = Path(__file__).parents[1] / "fixtures"


def round_trip(adata, path):
    (adata.write_zarr if path.suffix == ".zarr" else adata.write_h5ad)(path)
    return (ad.read_zarr if path.suffix == ".zarr" else ad.read_h5ad)(path)


def draw_everything(bins, gene):
    vr.pl.decomposition(bins, gene)
    vr.pl.surface(bins, "Domain1", "fitted")  # not stored, so it is fitted again and checked against the table
    vr.pl.screen(bins)
    vr.pl.grid(bins)
    vr.pl.cross_validation(bins)
    assert len(vr.pl.likelihood(bins, gene, key="cavi")) == 2


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_round_trip_with_slashes_in_names(two_samples, tmp_path, suffix):
    cells = two_samples
    cells.var_names = [*cells.var_names[:-1], "HLA-A/B"]
    cells.obs["sample"] = cells.obs["sample"].cat.rename_categories(["1/2", "3"])
    cells.obs["cell_type"] = cells.obs["cell_type"].cat.rename_categories({"Immune": "T/NK"})
    bins = vr.pp.bin_cells(cells, 60, library_key="sample")
    vr.pp.covariates(bins, composition="cell_type")
    vr.tl.screen(bins)
    vr.tl.fit(bins, "HLA-A/B")
    vr.tl.fit(bins, "HLA-A/B", method="cavi", max_iter=5, key_added="cavi")
    vr.tl.cross_validate(bins, "HLA-A/B", n_repeats=2)

    read = round_trip(bins, tmp_path / f"bins{suffix}")
    assert_same_results(vr.get.results(read), vr.get.results(bins), 0)
    assert vr.get.results(read, per_sample=True).to_csv() == vr.get.results(bins, per_sample=True).to_csv()
    pd.testing.assert_frame_equal(vr.get.coefficients(read, "HLA-A/B"), vr.get.coefficients(bins, "HLA-A/B"))
    assert "x[1/2]" in vr.get.coefficients(read, "HLA-A/B").index
    draw_everything(read, "HLA-A/B")
    vr.tl.to_cells(read, cells, "HLA-A/B")
    vr.tl.fit(read, "Flat1")  # the settings are recognised as the same, so nothing is replaced
    assert vr.get.results(round_trip(read, tmp_path / f"again{suffix}"))["pval"].notna().sum() == 40


@pytest.mark.parametrize("name", ["format_1.h5ad", "format_1_pandas3.h5ad"])
def test_format_1_still_opens(name):
    """One was written under anndata 0.12 and pandas 2, the other under pandas 3."""
    bins = ad.read_h5ad(FIXTURES / name)
    table = vr.get.results(bins)
    assert bins.uns["vrmle"]["format_version"] == 1 and len(table) == 5
    assert_allclose(
        table.loc["Domain1", ["sigma2_e", "sigma2_u", "pval"]].astype(float),
        [0.0096822388, 0.70044657, 0.0011219913],
        rtol=1e-6,
    )
    assert_allclose(vr.get.surface(bins, "HLA-A/B")["random"], bins.obs["HLA-A%2FB_random"])
    assert_allclose(vr.get.surface(bins, "Flat1", key="cavi")["fitted"], bins.layers["cavi_fitted"][:, 2])
    assert len(vr.get.results(bins, per_sample=True)) == 10
    draw_everything(bins, "HLA-A/B")
    vr.pl.calibration(bins)
    vr.tl.fit(bins, "Flat2")
    assert_allclose(vr.get.results(bins)["sigma2_u"], table["sigma2_u"], atol=1e-6)


def test_a_later_format_or_a_strangers_entry_is_left_alone(screened):
    screened.uns["vrmle"]["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="Upgrade vrmle"):
        vr.get.results(screened)
    screened.uns["mine"] = {"notes": "precious"}
    with pytest.raises(ValueError, match="not written by vrmle"):
        vr.tl.screen(screened, key_added="mine")
    assert screened.uns["mine"] == {"notes": "precious"}


def test_a_write_that_fails_is_undone(screened):
    before = snapshot(screened)
    update = Update(obs={"n_cells": None}, obsm={"spatial": None}, layers={"misshapen": np.ones((2, 2))})
    with pytest.raises(ValueError, match="shape"):
        update.apply(screened)
    assert snapshot(screened) == before


def test_a_fit_pickled_by_the_first_release_still_opens():
    data = vr.datasets.simulate_lattice(6, rng=0)
    fit = vr.fit_icar(data.y, data.X, data.adjacency)
    stored = pickle.dumps(fit, protocol=0).replace(vr.IcarFit.__module__.encode(), b"vrmle._icar.result")
    assert b"vrmle._icar.result" in stored and pickle.loads(stored).sigma2_u == fit.sigma2_u


def test_format_1_takes_the_new_steps_and_keeps_its_screen(tmp_path):
    bins = ad.read_h5ad(FIXTURES / "format_1.h5ad")
    before = vr.get.results(bins)
    vr.tl.fit(bins, "Flat2")
    vr.export.report(bins, tmp_path / "report.html")
    assert "vrmle_replaced" not in bins.uns and bins.uns["vrmle"]["format_version"] == FORMAT_VERSION
    assert_allclose(vr.get.results(round_trip(bins, tmp_path / "bins.h5ad"))["pval"], before["pval"])


@pytest.mark.parametrize("suffix", [None, ".zarr"])
def test_format_2_still_opens(tmp_path, suffix):
    bins, cells = (ad.read_h5ad(FIXTURES / name) for name in ("format_2.h5ad", "format_2_cells.h5ad"))
    assert bins.uns["vrmle"]["format_version"] == 2
    if suffix:
        bins, cells = round_trip(bins, tmp_path / "bins.zarr"), round_trip(cells, tmp_path / "cells.zarr")
    assert len(vr.get.results(bins)) == len(vr.get.conditions(bins)) == 8 and len(vr.get.within(cells)) == 16
    assert_allclose(vr.get.smooth(bins, "HLA-A/B")["mean"], bins.layers["vrmle_smooth"][:, 1])
    assert_allclose(vr.get.surface(bins, "HLA-A/B")["random"], bins.obs["HLA-A%2FB_random"])
    assert set(vr.get.programs(bins)["program"]) == set(bins.obsm["vrmle_programs"].columns) != set()
    vr.export.report(bins, tmp_path / "report.html", cells=cells)
    assert not [key for key in (*bins.uns, *cells.uns) if key.endswith("_replaced")]  # all was found to be current


@pytest.mark.parametrize("suffix", [None, ".zarr"])
def test_format_3_still_opens(tmp_path, suffix):
    bins, cells = (ad.read_h5ad(FIXTURES / name) for name in ("format_3.h5ad", "format_3_cells.h5ad"))
    assert bins.uns["vrmle"]["format_version"] == 3
    if suffix:
        bins, cells = round_trip(bins, tmp_path / "bins.zarr"), round_trip(cells, tmp_path / "cells.zarr")
    for table in (vr.get.regions, vr.get.gradient, vr.get.conditions):
        assert len(table(bins)) == 8 and "verdict" in table(cells)
    assert len(vr.get.results(bins)) == 8 and len(vr.get.within(cells)) == 16
    assert_allclose(vr.get.smooth(bins, "HLA-A/B")["mean"], bins.layers["vrmle_smooth"][:, 1])
    assert len(vr.pl.regions(bins, "HLA-A/B")) > 1 and vr.pl.gradient(bins, "HLA-A/B").lines
    vr.export.report(bins, tmp_path / "report.html", cells=cells)
    assert not [key for key in (*bins.uns, *cells.uns) if key.endswith("_replaced")]


@pytest.mark.filterwarnings("ignore:Setting aside")
def test_format_4_still_opens(tmp_path):
    bins = ad.read_h5ad(FIXTURES / "format_4.h5ad")
    table = vr.get.results(bins)
    assert bins.uns["vrmle"]["format_version"] == 4 and set(table["relative_to"]) == {"cells"}
    assert table["pooled_score"].notna().all() and vr.get.samples(bins)["n_set_aside"].sum() == 1
    vr.pp.distance(bins, "region", "pin")
    assert bins.obs["distance_to_pin"].min() < 40
    vr.export.report(bins, tmp_path / "report.html")
    assert not [key for key in bins.uns if key.endswith("_replaced")]


def test_the_programs_of_format_3_have_no_firmness():
    assert vr.get.programs(ad.read_h5ad(FIXTURES / "format_3.h5ad"))["firmness"].isna().all()
