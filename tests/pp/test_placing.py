"""Every drawing lands where it was drawn, or is refused."""

import json
import zipfile

import anndata as ad
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from builders import ALIGNMENT, NEST, imaged_run, spots
from numpy.testing import assert_allclose, assert_array_equal

import vrmle as vr
from vrmle._core.geometry.affine import moved, scaling
from vrmle._core.geometry.shapes import holder
from vrmle.cli import main

DAPI = scaling(0.2125)
STAIN = DAPI @ ALIGNMENT


def in_pixels(matrix, shape=NEST):
    return shapely.transform(shape, lambda xy: moved(xy, np.linalg.inv(matrix)))


def write(path, shape, **properties):
    feature = {"type": "Feature", "geometry": shape.__geo_interface__, "properties": {"name": "nest"} | properties}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    return path


def assert_is_the_nest(units, column="region"):
    assert_array_equal(units.obs[column].notna(), shapely.intersects_xy(NEST, *units.obsm["spatial"].T))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return imaged_run(tmp_path_factory.mktemp("imaged") / "run", with_stain=True)


@pytest.mark.parametrize("form", ["file", "zip", "frame", "bins"])
def test_qupaths_pixels_are_those_of_the_runs_one_image(tmp_path, caplog, form):
    units = vr.io.read(imaged_run(tmp_path / "run"), image=False)
    source = write(tmp_path / "a.geojson", in_pixels(DAPI), objectType="annotation")
    if form == "zip":
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            archive.write(source, source.name)
    if form == "bins":
        vr.pp.bin_cells(units, 7).write_h5ad(tmp_path / "bins.h5ad")
        units = ad.read_h5ad(tmp_path / "bins.h5ad")
    vr.pp.regions(units, {"zip": tmp_path / "a.zip", "frame": geopandas.read_file(source)}.get(form, source))
    assert_is_the_nest(units)
    assert "pixels of the DAPI image, of 0.2125 µm" in caplog.text


def test_two_plausible_places_are_both_named(run, tmp_path):
    cells = vr.io.read(run)
    with pytest.raises(ValueError, match=r"DAPI image.*transform='DAPI'.*H&E image.*transform='H&E'"):
        vr.pp.regions(cells, write(tmp_path / "a.geojson", in_pixels(STAIN), objectType="annotation"))
    with pytest.raises(ValueError, match=r"in µm.*scale=1.*DAPI image"):
        vr.pp.regions(cells, write(tmp_path / "a.geojson", NEST))
    assert "region" not in cells.obs


@pytest.mark.parametrize("how", ["name", "file", "matrix"])
def test_a_drawing_on_a_turned_and_mirrored_stain(run, tmp_path, how):
    cells = vr.io.read_xenium(run)
    options = {
        "name": {"transform": "H&E"},
        "file": {"transform": run / "a_he_imagealignment.csv"},
        "matrix": {"transform": ALIGNMENT, "scale": 0.2125},
    }
    vr.pp.regions(cells, write(tmp_path / "a.geojson", in_pixels(STAIN), objectType="annotation"), **options[how])
    assert_is_the_nest(cells)


def test_the_command_measures_from_a_line_on_the_stain(run, tmp_path):
    line = shapely.LineString([(20, 20), (280, 200)])
    drawing = write(tmp_path / "a.geojson", in_pixels(STAIN, line), objectType="annotation")
    flags = ["--regions", drawing, "--regions-transform", "H&E", "--distance-to", "nest", "--bin-size", 15, "--top", 0]
    assert main(list(map(str, ["screen", run, "-o", tmp_path / "out", "--no-report", *flags]))) == 0
    bins = ad.read_h5ad(tmp_path / "out" / "bins.h5ad")
    assert_allclose(bins.obs["distance_to_nest"], shapely.distance(line, shapely.points(bins.obsm["spatial"])), atol=11)


def test_pixels_of_no_known_size_are_refused(cells, tmp_path):
    with pytest.raises(ValueError, match="is in pixels, and the data are in µm"):
        vr.pp.regions(cells, write(tmp_path / "a.geojson", NEST.buffer(300), objectType="annotation"))


def test_real_qupath_files_on_the_whole_section(shared):
    cells = ad.AnnData(np.ones((20_000, 1)), uns={"spatial_unit": "µm"})
    cells.obsm["spatial"] = np.random.default_rng(0).uniform(0, [7500, 5500], (20_000, 2))
    for path in sorted((shared / "data" / "qupath_breast_rep1").glob("*.geojson")):
        vr.pp.regions(cells, path, scale=0.2125)
        shapes = shapely.make_valid(geopandas.read_file(path).geometry.to_numpy())
        is_drawn = shapely.intersects_xy(shapely.union_all(shapes), *(cells.obsm["spatial"] / 0.2125).T)
        assert is_drawn.any() and np.mean(cells.obs["region"].notna() == is_drawn) > 0.999


@pytest.fixture
def sdata():
    from spatialdata import SpatialData
    from spatialdata.models import ShapesModel, TableModel
    from spatialdata.transformations import Affine, Scale

    cells = ad.AnnData(np.ones((900, 2)))
    cells.obsm["spatial"] = xy = np.random.default_rng(0).uniform(0, 200, (900, 2))
    cells.obs["region"], cells.obs["cell"] = pd.Categorical(["circles"] * 900), np.arange(900)
    to_pixels = {"global": Scale([1 / 0.2125] * 2, ("x", "y"))}
    aligned = {"global": Affine(ALIGNMENT, ("x", "y"), ("x", "y"))}
    shapes = {
        "circles": ShapesModel.parse(xy, geometry=0, radius=4.0, transformations=to_pixels),
        "drawn": ShapesModel.parse(geopandas.GeoDataFrame(geometry=[in_pixels(STAIN)]), transformations=aligned),
    }
    table = TableModel.parse(cells, region="circles", region_key="region", instance_key="cell")
    return SpatialData(shapes=shapes, tables={"table": table})


def test_an_elements_transformations_are_followed_and_the_link_stays(sdata):
    with pytest.warns(UserWarning, match="drawn_region"):
        vr.pp.regions(sdata, "drawn")
    assert_is_the_nest(sdata["table"], "drawn_region")
    assert set(sdata["table"].obs["region"]) == {"circles"}
    with pytest.raises(ValueError, match=r"regions\(sdata"):
        vr.pp.regions(sdata["table"], sdata["drawn"], key_added="mine")
    with pytest.raises(ValueError, match="links this table"):
        vr.pp.regions(sdata, key_added="cell")


@pytest.mark.parametrize(
    "shapes",
    [
        [shapely.Point(450, 450), shapely.MultiPoint([(1000, 1210), (30, 1500)])],
        [shapely.LineString([(0, 0), (900, 1300), (1700, 200)])],
        [shapely.Point(350, 450).buffer(25), shapely.Point(1250, 650).buffer(25)],
        [shapely.box(210, 210, 590, 590), shapely.box(590, 210, 790, 590), shapely.Point(1500, 1450)],
    ],
    ids=["points", "line", "plaques", "touching outlines and a point"],
)
def test_distance_to_anything_drawn(shapes):
    units = spots()
    vr.pp.regions(units, {"it": shapes})
    for each in (units, vr.pp.bin_cells(units, 200)):
        vr.pp.distance(each, "region", "it")
        points = shapely.points(each.obsm["spatial"])
        area = shapely.union_all([shape for shape in shapes if shape.area])
        depth = np.where(shapely.intersects(area, points), shapely.distance(area.boundary, points), 0)
        assert_allclose(
            each.obs["distance_to_it"], shapely.distance(shapely.union_all(shapes), points) - depth, atol=0.01
        )


@pytest.mark.parametrize("seed", range(3))
def test_the_holder_of_each_point_is_shapelys(seed):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (3000, 2)).round(seed)
    shapes = shapely.buffer(shapely.points(rng.uniform(-20, 120, (80, 2))), rng.lognormal(1.5, 1, 80))
    shapes[:10] = shapely.box(*(corner := rng.integers(0, 90, (2, 10))), *(corner + rng.integers(1, 30, (2, 10))))
    sizes = np.where(shapely.intersects_xy(shapes[:, None], *xy.T), shapely.area(shapes)[:, None], np.inf)
    assert_array_equal(holder(shapes, xy), np.where(np.isinf(sizes).all(axis=0), -1, sizes.argmin(axis=0)))


def test_hundreds_of_regions_reach_the_bins():
    units = spots()
    vr.pp.regions(units, {f"gland {n}": shapely.Point(xy).buffer(9) for n, xy in enumerate(units.obsm["spatial"])})
    assert vr.pp.bin_cells(units, 100).obs["region"].nunique() == 400


LISTS = {
    "from R": ('"Barcode","Mine"\n"0x0","a"\n"0x1",NA\n', {"0x0": "a"}),
    "semicolon": ("Barcode,Mine\n0x0,a; b\n0x1,c\n", {"0x0": "a; b", "0x1": "c"}),
    "spaces": ("Barcode,Mine\n0x0,a\xa0b\n0x1,a  b\n", {"0x0": "a b", "0x1": "a b"}),
    "joined": (
        "#Selection name: a\nCell ID,Cluster\n0x0,1\n#Selection name: b\nCell ID,Cluster\n0x1,1\n",
        {"0x0": "a", "0x1": "b"},
    ),
}


@pytest.mark.parametrize("form", LISTS)
def test_lists_as_people_save_them(tmp_path, form):
    both = ad.concat({"one": spots(), "two": spots()}, label="sample", index_unique="-")
    (path := tmp_path / "list.csv").write_text(LISTS[form][0], encoding="utf-8")
    vr.pp.regions(both, {"two": path})
    assert both.obs["region"].dropna().to_dict() == {f"{name}-two": label for name, label in LISTS[form][1].items()}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Barcode,X Coordinate,Y Coordinate\n0x0,1.5,2\n", "coordinates or other numbers"),
        ('{"type": "Polygon", "coordinates": ' + "[" * 500 + "]" * 500 + "}", "nested over 32"),
    ],
    ids=["projection", "nesting"],
)
def test_files_that_would_mislead(tmp_path, content, message):
    (path := tmp_path / "drawn").write_text(content)
    with pytest.raises(ValueError, match=message):
        vr.pp.regions(spots(), path)


def test_labels_that_differ_in_case_are_warned_of(tmp_path):
    (path := tmp_path / "drawn").write_text("Barcode,Mine\n0x0,Tumour\n0x1,tumour\n")
    with pytest.warns(UserWarning, match="differ only in case"):
        vr.pp.regions(spots(), path)
