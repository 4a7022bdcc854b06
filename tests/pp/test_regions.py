"""Drawings from every source, and distances."""

import json

import anndata as ad
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from builders import snapshot
from numpy.testing import assert_allclose, assert_array_equal

import vrmle as vr

BOX, DISC = shapely.box(200, 250, 520, 600), shapely.Point(400, 400).buffer(70)


def expected(cells):
    x, y = cells.obsm["spatial"].T
    return np.select(
        [shapely.intersects_xy(DISC, x, y), shapely.intersects_xy(BOX, x, y)], ["vessel", "tumeur é"], "nan"
    )


def features(scale=1, **more):
    named = ((DISC, {"name": "vessel"}), (BOX, {"name": "mine", "classification": {"name": "tumeur é"}}))
    return [
        {
            "type": "Feature",
            "geometry": shapely.transform(shape, lambda xy: xy * scale).__geo_interface__,
            "properties": properties | more,
        }
        for shape, properties in named
    ]


def corners():
    tables = [pd.DataFrame(shape.exterior.coords, columns=["X", "Y"]) for shape in (DISC, BOX)]
    return pd.concat(tables, keys=["vessel", "tumeur é"], names=["Selection", None]).reset_index(level=0)


def listed(cells, header):
    table = pd.DataFrame({header: cells.obs_names, "Mine": expected(cells)})
    return table[table["Mine"] != "nan"].to_csv(index=False).encode()


FILES = {
    "collection": lambda cells: json.dumps({"type": "FeatureCollection", "features": features()}).encode(),
    "list in utf-16": lambda cells: json.dumps(features()).encode("utf-16"),
    "explorer": lambda cells: (
        '"#Selection names: vessel, b"\r\n#Areas (µm^2): 1\r\n' + corners().to_csv(index=False)
    ).encode(),
    "explorer with classes": lambda cells: (
        corners()
        .assign(Class=corners()["Selection"], Selection=corners()["Selection"].str[0], Color="#f00")
        .to_csv(index=False)
        .encode()
    ),
    "spreadsheet": lambda cells: corners().to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "cells": lambda cells: listed(cells, "Cell ID"),
    "loupe": lambda cells: listed(cells, "Barcode"),
}


@pytest.mark.parametrize("form", FILES)
def test_every_file_gives_the_same_regions(cells, tmp_path, form):
    (path := tmp_path / "drawn").write_bytes(FILES[form](cells))
    vr.pp.regions(cells, path)
    assert_array_equal(cells.obs["region"].astype(object).map(str), expected(cells))


@pytest.mark.parametrize("form", ["dict", "frame", "geojson", "scaled"])
def test_sources_in_python(cells, form):
    shapes = {"tumeur é": [BOX], "vessel": DISC}
    frame = geopandas.GeoDataFrame({"name": list(shapes)}, geometry=[BOX, DISC])
    source = {"dict": shapes, "frame": frame, "geojson": features(), "scaled": features(4)}[form]
    vr.pp.regions(cells, source, scale=0.25 if form == "scaled" else None)
    assert_array_equal(cells.obs["region"].astype(object).map(str), expected(cells))


def test_a_single_selection_has_its_name_in_a_comment(cells, tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "#Selection name: duct\n#Area: 3\nX,Y\n200,250\n520,600\n520,250\n200,600\n"
    )
    vr.pp.regions(cells, path)  # a bow tie
    x, y = np.abs((cells.obsm["spatial"] - [360, 425]) / [160, 175]).T
    assert_array_equal(cells.obs["region"] == "duct", (y < x) & (x < 1))
    path.write_text("#Selection name: duct\nCell ID,Cluster,Transcripts\n5,Cluster 2,90\n")
    vr.pp.regions(cells, path)
    assert cells.obs["region"].dropna().to_dict() == {"5": "duct"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (features(2.4), "mostly beyond.*scale=.*0.2125"),
        (features(30), "covers none"),
        (features(unit="px"), "is in pixels"),
        (features(sample="other"), "sample 'other'"),
        ([{"type": "Polygon", "coordinates": [[[300, 300]]]}], "no valid shape"),
        ([1, 2], "not GeoJSON"),
    ],
)
def test_a_wrong_drawing_changes_nothing(cells, tmp_path, content, message):
    (path := tmp_path / "drawn.geojson").write_text(json.dumps(content))
    before = snapshot(cells)
    with pytest.raises(ValueError, match=message):
        vr.pp.regions(cells, path)
    assert snapshot(cells) == before


def test_several_samples(two_samples):
    with pytest.raises(ValueError, match="which of the 2 samples"):
        vr.pp.regions(two_samples, {"a": BOX}, library_key="sample")
    vr.pp.regions(two_samples, {"right": features()})
    right = (two_samples.obs["sample"] == "right").to_numpy()
    assert_array_equal(two_samples.obs["region"].astype(object).map(str), np.where(right, expected(two_samples), "nan"))
    with pytest.warns(UserWarning, match="'left'.*NaN"):
        vr.pp.distance(two_samples, "region", "vessel")
    assert_array_equal(two_samples.obs["distance_to_vessel"].notna(), right)


def test_distances_equal_shapelys_and_follow_the_cells_into_bins(cells, tmp_path):
    def exact(units):
        points, area = shapely.points(units.obsm["spatial"]), BOX.difference(DISC)
        return shapely.distance(points, area.boundary) * np.where(shapely.intersects(points, area), -1, 1)

    vr.pp.regions(cells, features())
    vr.pp.distance(cells, "region", "tumeur é", key_added="d")
    assert_allclose(cells.obs["d"], exact(cells), atol=1e-3)
    vr.pp.bin_cells(cells, 30).write_h5ad(tmp_path / "bins.h5ad")
    bins = ad.read_h5ad(tmp_path / "bins.h5ad")
    assert np.mean(bins.obs["region"].astype(object).map(str) == expected(bins)) > 0.96
    assert_allclose(bins.obs["d"], exact(bins), atol=22)
    vr.pp.distance(bins, "region", "tumeur é", key_added="d")
    assert_allclose(bins.obs["d"], exact(bins), atol=1e-3)


def test_distance_to_a_label_and_to_shapes_that_are_out_of_date(cells):
    vr.pp.regions(cells, features())
    cells.obsm["spatial"] = xy = cells.obsm["spatial"] + 300
    with pytest.warns(UserWarning, match="no longer agrees"):
        vr.pp.distance(cells, "region", "vessel")
    targets = xy[(cells.obs["region"] == "vessel").to_numpy()]
    assert_allclose(cells.obs["distance_to_vessel"], np.linalg.norm(xy[:, None] - targets, axis=2).min(axis=1))
