"""Labels that are numbered, edited or renamed after binning or drawing mean what the user sees in obs."""

import json
import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import shapely
from builders import patchy, screened_table
from numpy.testing import assert_allclose

import vrmle as vr

LEFT = shapely.Point(170, 170).buffer(90)
RIGHT = shapely.Point(520, 520).buffer(90)
STROMA = shapely.box(400, 30, 680, 250)


@pytest.fixture
def cells():
    """Simulated, in three numbered stripes with some stray cells."""
    cells = patchy(2000, 12, n_spatial=3)
    rng = np.random.default_rng(0)
    stripe = (cells.obsm["spatial"][:, 0] // 234).astype(int)
    cells.obs["cluster"] = np.where(rng.random(cells.n_obs) < 0.1, rng.integers(0, 3, cells.n_obs), stripe)
    cells.obs["name"] = pd.Categorical(cells.obs["cluster"].astype(str))
    cells.obs["stain"] = rng.normal(size=cells.n_obs)
    vr.pp.regions(cells, {"tumour": [LEFT, RIGHT], "stroma": STROMA})
    return cells


@pytest.fixture
def bins(cells):
    return vr.pp.bin_cells(cells, 40)


def folds(data, groupby, group):
    vr.tl.compare_regions(data, groupby, group)
    return vr.get.regions(data).set_index("gene").sort_index()["log2_fold_local"]


def inside(data, shape):
    return shapely.intersects_xy(shape, *data.obsm["spatial"].T)


def signed_distance(data, shape):
    distance = shapely.distance(shape.boundary, shapely.points(data.obsm["spatial"]))
    return np.where(inside(data, shape), -distance, distance)


def outlines_in_report(bins, folder, **options):
    page = vr.export.report(bins, folder / "report.html", **options).read_text(encoding="utf-8")
    data = json.loads(re.search(r'(?s)id="data">(.*?)</script>', page)[1])
    return sorted((each["name"], each["sample"]) for each in data["outlines"])


@pytest.mark.parametrize("dtype", [float, "category", str])
def test_numbered_labels_are_tested_as_their_names_are(bins, dtype):
    bins.obs["cluster"] = bins.obs["cluster"].astype(dtype)
    assert_allclose(folds(bins, "cluster", 1), folds(bins, "name", 1), rtol=1e-9)


@pytest.mark.parametrize("column", ["cluster", "name"])
def test_labels_that_were_replaced_are_taken_as_they_stand(bins, column):
    bins.obs[column] = bins.obs["fresh"] = (bins.obsm["spatial"][:, 1] // 234).astype(int)
    assert_allclose(folds(bins, column, 1), folds(bins, "fresh", 1), rtol=1e-9)
    with pytest.warns(UserWarning, match="edited since binning"):
        vr.pp.covariates(bins, composition=column)
    assert set(bins.obsm["vrmle_design"].filter(like=column).to_numpy().ravel()) == {0, 1}


@pytest.mark.parametrize("names", [{"0": "a", "1": "b", "2": "c"}, {"0": "a", "1": "b", "2": "b"}])
def test_a_composition_follows_labels_that_were_renamed_or_merged(cells, bins, names):
    for data in (cells, bins):
        data.obs["name"] = pd.Categorical(data.obs["name"].astype(object).map(names))
    expected = screened_table(vr.pp.bin_cells(cells, 40), composition="name")
    assert_allclose(screened_table(bins, composition="name")["score"], expected["score"], rtol=1e-6)


def test_means_that_were_shifted_are_refused(bins):
    bins.obs["cluster"] += 1
    for call in (vr.tl.compare_regions, lambda *arguments: vr.pp.distance(*arguments, 1)):
        with pytest.raises(ValueError, match="mean of its cells' numbers"):
            call(bins, "cluster")


def test_a_few_bins_with_a_new_number_are_a_region(bins):
    chosen = np.flatnonzero(bins.obs["cluster"] == 0)[:3]
    bins.obs.loc[bins.obs_names[chosen], "cluster"] = 7
    vr.pp.distance(bins, "cluster", 7)
    assert list(np.flatnonzero(bins.obs["distance_to_7"] == 0)) == list(chosen)


def test_numbered_regions_have_their_distances_and_outlines(bins, tmp_path):
    vr.pp.distance(bins, "cluster", 1)
    is_commonest = bins.obsm["composition_cluster"].idxmax(axis=1) == "1"
    assert ((bins.obs["distance_to_1"] == 0) == is_commonest).all()
    vr.tl.compare_regions(bins, "cluster")
    assert outlines_in_report(bins, tmp_path) == [("0", 0), ("1", 0), ("2", 0)]


def test_truths_are_labels(cells):
    cells.obs["is_left"] = cells.obs["cluster"] == 0
    bins = vr.pp.bin_cells(cells, 40)
    assert_allclose(folds(bins, "is_left", True), folds(bins, "is_left", 1))
    assert_allclose(folds(bins, "is_left", True), folds(bins, "name", "0"), rtol=1e-9)


@pytest.mark.parametrize(("column", "group"), [("region", "tumour"), ("cluster", 1)])
def test_a_renamed_column_keeps_its_shares_and_outlines(bins, tmp_path, column, group):
    expected = folds(bins, column, group)
    before = outlines_in_report(bins, tmp_path)
    bins.obs = bins.obs.rename(columns={column: "pathology"})
    assert outlines_in_report(bins, tmp_path) == before
    assert vr.pl.regions(bins, "g0").collections
    assert_allclose(folds(bins, "pathology", group), expected)


def test_the_report_follows_renamed_covariates_and_types(cells, bins, tmp_path):
    vr.tl.screen(bins, extra="stain")
    vr.tl.screen_within(cells, "name")
    expected = vr.get.results(bins)
    bins.obs = bins.obs.rename(columns={"stain": "dapi"})
    cells.obs = cells.obs.rename(columns={"name": "kind"})
    assert outlines_in_report(bins, tmp_path, cells=cells)
    pd.testing.assert_frame_equal(vr.get.results(bins), expected)
    assert "g0 in 1" in vr.pl.within(cells, 1, "g0").get_title()


def test_a_report_does_without_the_outlines_of_a_column_that_is_gone(bins, tmp_path):
    vr.tl.compare_regions(bins, "region")
    del bins.obs["region"]
    assert outlines_in_report(bins, tmp_path) == []


def test_outlines_follow_a_renamed_label_and_column(cells):
    cells.obs["region"] = cells.obs["region"].cat.rename_categories({"tumour": "nest"})
    vr.pp.distance(cells, "region", "nest")
    assert_allclose(cells.obs["distance_to_nest"], signed_distance(cells, LEFT | RIGHT), atol=1e-6)
    cells.obs["pathology"] = cells.obs.pop("region").cat.rename_categories({"nest": "tumour"})
    vr.pp.distance(cells, "pathology", "tumour")
    assert_allclose(cells.obs["distance_to_tumour"], cells.obs["distance_to_nest"])


@pytest.mark.parametrize("new", [np.nan, "stroma"])
def test_an_outline_follows_its_cells(cells, new):
    cells.obs.loc[inside(cells, RIGHT), "region"] = new
    vr.pp.distance(cells, "region", "tumour")
    vr.pp.distance(cells, "region", "stroma")
    assert_allclose(cells.obs["distance_to_tumour"], signed_distance(cells, LEFT), atol=1e-6)
    stroma = STROMA | RIGHT if new == "stroma" else STROMA
    assert_allclose(cells.obs["distance_to_stroma"], signed_distance(cells, stroma), atol=1e-6)


@pytest.mark.parametrize(
    ("edited", "new"), [(shapely.box(520, 400, 700, 700), np.nan), (shapely.box(0, 660, 40, 700), "tumour")]
)
def test_a_label_that_has_left_its_outlines_is_named(cells, edited, new):
    cells.obs.loc[inside(cells, edited), "region"] = new
    vr.pp.distance(cells, "region", "stroma")
    assert cells.obs["distance_to_stroma"].min() < 0
    with pytest.warns(UserWarning, match=r"no longer agrees.*\['tumour'\]"):
        vr.pp.distance(cells, "region", "tumour")
    assert ((cells.obs["distance_to_tumour"] == 0) == (cells.obs["region"] == "tumour")).all()


@pytest.mark.parametrize(
    "options", [{"bin_size": 15}, {"bin_size": 130}, {"bin_size": 60, "shape": "hex"}, {"n_bins": 9}]
)
def test_no_binning_makes_outlines_stale(cells, options):
    bins = vr.pp.bin_cells(cells, **options)
    vr.pp.distance(bins, "region", "tumour")
    assert_allclose(bins.obs["distance_to_tumour"], signed_distance(bins, LEFT | RIGHT), atol=1e-6)


def test_outlines_can_be_the_samples(cells, tmp_path):
    vr.pp.regions(cells, {"A1": shapely.box(0, 0, 330, 700), "A2": shapely.box(370, 0, 700, 700)}, key_added="core")
    cores = cells[cells.obs["core"].notna()].copy()
    del cores.obs["region"]
    assert outlines_in_report(vr.pp.bin_cells(cores, 40, library_key="core"), tmp_path) == [("A1", 0), ("A2", 1)]


def test_outlines_stay_with_their_section(tmp_path):
    both = ad.concat({"a": patchy(900, 8, 1), "b": patchy(900, 8, 2)}, label="sample")
    vr.pp.regions(both, {"a": {"tumour": LEFT}}, library_key="sample")
    bins = vr.pp.bin_cells(both, 50, library_key="sample")
    assert outlines_in_report(bins[bins.obs["sample"] == "b"].copy(), tmp_path) == []
    bins.obs["sample"] = bins.obs["sample"].cat.rename_categories(["first", "second"])
    assert outlines_in_report(bins, tmp_path) == [("tumour", 0)]
