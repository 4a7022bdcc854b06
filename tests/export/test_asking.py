"""What a reader does with the report: zoom, draw, download. The page's answers are checked against Python's."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from builders import NEST, imaged_run, spots
from matplotlib.image import imread
from numpy.testing import assert_allclose

import vrmle as vr

#: As shares of a canvas. The second crosses itself, and the two overlap.
OUTLINES = (
    [(0.213, 0.187), (0.771, 0.251), (0.523, 0.459), (0.697, 0.833), (0.171, 0.709)],
    [(0.42, 0.33), (0.93, 0.71), (0.91, 0.21), (0.37, 0.69)],
)
MARKUP = '<img src=x onerror="window.owned=1">'


def tissue(kind):
    if kind == "spots":
        return spots(n_genes=30, n_spatial=4)
    if kind == "two samples":
        cells = vr.datasets.simulate_study(1, 1, n_cells=3000, n_genes=20, rng=0)
        cells.obsm["spatial"] = cells.obsm["spatial"] + 777.7 * cells.obs["sample"].cat.codes.to_numpy()[:, None]
        return vr.pp.bin_cells(cells, 30, library_key="sample")
    cells = vr.datasets.simulate_tissue(5000, 20, rng=0)
    cells.obsm["spatial"] = cells.obsm["spatial"] + [-3000.5, 120_000.25]
    return vr.pp.bin_cells(cells, 30, shape=kind)


def at(canvas, shares):
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    return box["x"] + shares[0] * box["width"], box["y"] + shares[1] * box["height"]


def drag(page, canvas, path):
    page.mouse.move(*at(canvas, path[0]))
    page.mouse.down()
    for shares in path[1:]:
        page.mouse.move(*at(canvas, shares), steps=3)
    page.mouse.up()


def unit_at(page, canvas, shares):
    page.mouse.move(*at(canvas, shares))
    return int(page.get_attribute("#readout", "data-unit"))


def press(page, name):
    page.get_by_role("button", name=name, exact=True).first.click()


def download(page, button):
    with page.expect_download() as saved:
        press(page, button) if isinstance(button, str) else button.click()
    return Path(saved.value.path()).read_bytes()


def draw(page, canvas, corners):
    press(page, "Draw region")
    for corner in corners[:-1]:
        page.mouse.click(*at(canvas, corner))
    page.mouse.dblclick(*at(canvas, corners[-1]))
    page.wait_for_selector("#region-table tbody tr")


@pytest.mark.parametrize("kind", ["square", "hex", "spots", "two samples"])
def test_an_outline_selects_the_same_units_in_python(visit, tmp_path, kind):
    bins = tissue(kind)
    page = visit(vr.export.report(bins, tmp_path / "page.html"))
    canvas, whole = (
        page.locator("#gene-maps canvas").nth(int(kind == "two samples")),
        page.text_content("#gene-maps .ruler"),
    )
    page.mouse.move(*at(canvas, (0.4, 0.45)))
    page.mouse.wheel(0, -280)
    page.wait_for_selector("#reset-view:enabled")
    grasped = unit_at(page, canvas, (0.5, 0.5))
    drag(page, canvas, [(0.5, 0.5), (0.38, 0.41)])
    assert page.text_content("#gene-maps .ruler") != whole
    xy, under_a_corner = bins.obsm["spatial"], unit_at(page, canvas, OUTLINES[0][2])
    pitch = page.evaluate("UNITS.pitch[0][0]")
    assert np.linalg.norm(xy[unit_at(page, canvas, (0.38, 0.41))] - xy[grasped]) < 1.5 * pitch

    press(page, "Draw region")
    drag(page, canvas, OUTLINES[1])
    page.keyboard.press("Enter")
    draw(page, canvas, OUTLINES[0])
    page.locator("#drawn-list input").last.fill(MARKUP)
    (path := tmp_path / "regions.geojson").write_bytes(download(page, "Download regions"))
    corner = json.loads(path.read_text())["features"][1]["geometry"]["coordinates"][0][2]
    assert json.loads(path.read_text())["library_key"] == ("sample" if kind == "two samples" else None)
    assert under_a_corner >= 0 and np.linalg.norm(corner - xy[under_a_corner]) < pitch

    vr.pp.regions(bins, path)
    sizes = page.locator("#drawn-list .size").all_text_contents()
    for name, units, size in zip(
        ("Region 1", MARKUP), page.evaluate("regions.map((each) => each.units)"), sizes, strict=True
    ):
        assert list(np.flatnonzero(bins.obs["region"] == name)) == units and int(size.split()[0]) == len(units) > 2

    inside = (bins.obs["region"] == MARKUP).to_numpy()
    section = (bins.obs["sample"].cat.codes == 1).to_numpy() if kind == "two samples" else np.ones(bins.n_obs, bool)
    sums = [np.asarray(bins.X[rows].sum(axis=0)).ravel() for rows in (inside, section & ~inside)]
    own, rest = (pd.Series((each + 0.5) / each.sum(), bins.var_names) for each in sums)
    genes, folds = (page.locator(f"#region-table tbody td:nth-child({n})").all_text_contents() for n in (2, 3))
    assert len(genes) == bins.n_vars and "not a test" in page.text_content("#drawn")
    assert_allclose(np.array(folds, float), np.log2(own / rest)[genes], atol=0.00501)


@pytest.fixture(scope="module")
def asked(tmp_path_factory):
    cells = vr.datasets.demo_tissue()[:, ::4].copy()
    cells.var_names = ["=1+1", "@SUM(A1)", '-2,"x"', "+3", *cells.var_names[4:]]
    vr.pp.regions(cells, {MARKUP: shapely.box(400, 400, 900, 900), "=cmd()": shapely.box(1000, 500, 1400, 900)})
    vr.pp.distance(cells, "region", MARKUP)
    bins = vr.pp.bin_cells(cells, 40)
    vr.tl.compare_regions(bins, "region")
    vr.tl.gradient(bins, f"distance_to_{MARKUP}", max_distance=100)
    return bins, vr.export.report(bins, tmp_path_factory.mktemp("asked") / "page.html")


def test_a_downloaded_map_is_that_of_get_smooth(visit, asked):
    bins, gene = asked[0], asked[0].var_names[6]
    page = visit(asked[1], f"#gene={gene}")
    table, expected = pd.read_csv(io.BytesIO(download(page, "Download map"))), vr.get.smooth(bins, gene)["mean"]
    assert list(table.columns) == ["x", "y", "value"]
    assert_allclose(table[["x", "y"]], bins.obsm["spatial"])
    assert_allclose(table["value"], expected, rtol=0, atol=expected.max() / 255)
    assert imread(io.BytesIO(download(page, "Save as PNG"))).shape[1] > 700


def test_names_stay_text_and_no_cell_is_a_formula(visit, asked):
    page = visit(asked[1])
    assert MARKUP in page.text_content("#regions-table") and page.locator("img").count() == 0
    for name in ("gene-table", "regions-table", "gradient-table"):
        rows = list(csv.reader(io.StringIO(download(page, page.locator(f"#{name} caption button")).decode())))
        cells = pd.Series([cell for row in rows for cell in row])
        assert {"'=1+1", '\'-2,"x"'} <= set(cells)
        assert not cells[pd.to_numeric(cells, errors="coerce").isna()].str.match(r"[=+@-]").any()


def test_the_view_is_shared_kept_and_reset(visit, asked):
    page = visit(asked[1])
    page.evaluate("() => { history.replaceState = () => { throw new Error('as in a notebook'); }; }")
    first, second = page.locator("#gene-maps canvas").all()
    whole = unit_at(page, first, (0.3, 0.4))
    for key in ("+", "+", "Shift+ArrowRight"):
        first.press(key)
    closer = unit_at(page, first, (0.3, 0.4))
    page.locator("#gene-table tbody button").nth(7).click()
    page.locator("#gene-name", has_text=vr.get.results(asked[0]).index[7]).wait_for()
    assert whole != closer == unit_at(page, second, (0.3, 0.4))
    press(page, "Reset view")
    assert unit_at(page, second, (0.3, 0.4)) == whole


def test_places_without_data_are_dark(visit, asked):
    page = visit(asked[1])
    corner = page.evaluate("[...shownMaps[0].panels[0].canvas.getContext('2d').getImageData(3, 3, 1, 1).data]")
    thin = page.evaluate("[THIN & 255, (THIN >> 8) & 255, (THIN >> 16) & 255]")
    assert max(*corner[:3], *thin) < 80


def test_the_image_lies_under_its_spots(visit, shared, tmp_path):
    """The run's own image is blank, so one spot is painted on it where Space Ranger's files say that it lies."""
    run = shared / "data" / "visium_mouse"
    units, scale = vr.io.read(run), json.loads((run / "spatial" / "scalefactors_json.json").read_text())
    listed = pd.read_csv(run / "spatial" / "tissue_positions_list.csv", header=None, index_col=0)
    row, column = (listed.loc[units.obs_names[127], [4, 5]] * scale["tissue_hires_scalef"]).astype(int)
    (library,) = units.uns["spatial"].values()
    pixels = library["images"]["hires"] = library["images"]["hires"].copy()
    pixels[row - 9 : row + 10, column - 9 : column + 10] = 255
    page = visit(vr.export.report(units, tmp_path / "page.html"))
    page.fill("#opacity", "0")
    canvas = page.locator("#gene-maps canvas").first
    shown = imread(io.BytesIO(canvas.screenshot()))[..., :3].min(axis=2)
    white = (np.median(np.argwhere(shown[8:-8, 8:-8] > 0.9), axis=0) + 8.5) / shown.shape
    assert unit_at(page, canvas, white[::-1]) == 127


def brightness_at(page, units):
    """Of the page's first canvas with the image alone, at each unit and on average."""
    page.fill("#opacity", "0")
    return page.evaluate(
        """(units) => {
            const { canvas, width } = shownMaps[0].panels[0];
            const frame = frameOf(0, width, view);
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            const red = ([x, y]) => data[4 * (Math.floor(y) * canvas.width + Math.floor(x))];
            const own = units.map((unit) => red(toPixels(frame, [UNITS.x[unit], UNITS.y[unit]])));
            return [own, data.reduce((sum, value, at) => sum + (at % 4 ? 0 : value), 0) / (data.length / 4)];
        }""",
        list(map(int, units)),
    )


def test_the_real_nuclei_lie_under_their_cells(visit, shared, tmp_path):
    cells = vr.io.read(shared / "data" / "xenium_v4_ovary_imaged")
    own, average = brightness_at(visit(vr.export.report(cells, tmp_path / "page.html")), range(cells.n_obs))
    assert np.median(own) > 2 * average


def test_an_outline_on_a_turned_and_mirrored_stain_selects_its_cells(visit, tmp_path):
    cells = vr.io.read(imaged_run(tmp_path / "run", with_stain=True))
    page = visit(vr.export.report(cells, tmp_path / "page.html"))
    page.check("#show-stained")
    is_dark = np.array(brightness_at(page, range(cells.n_obs))[0]) < 128
    assert np.mean(is_dark == shapely.intersects_xy(NEST, *cells.obsm["spatial"].T)) > 0.99

    draw(page, page.locator("#gene-maps canvas").first, OUTLINES[0])
    (path := tmp_path / "regions.geojson").write_bytes(download(page, "Download regions"))
    vr.pp.regions(cells, path)
    assert list(np.flatnonzero(cells.obs["region"].notna())) == page.evaluate("regions[0].units")
