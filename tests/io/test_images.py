"""A run's images lie where its cells do."""

import numpy as np
import pytest
import shapely
from builders import NEST, imaged_run

import vrmle as vr
from vrmle.io import _pyramid


def red_under(units, key="hires"):
    (library,) = units.uns["spatial"].values()
    column, row = (units.obsm["spatial"] * library["scalefactors"][f"tissue_{key}_scalef"]).astype(int).T
    return library["images"][key][row, column, 0]


def is_in_nest(units):
    return shapely.intersects_xy(NEST, *units.obsm["spatial"].T)


@pytest.mark.parametrize(
    "name",
    [
        "morphology_focus/ch0000_dapi.ome.tif",
        "morphology_focus/morphology_focus_0000.ome.tif",
        "morphology_mip.ome.tif",
    ],
)
def test_every_layout_and_a_small_level(tmp_path, monkeypatch, name):
    monkeypatch.setattr(_pyramid, "_SIDE", 800)
    cells = vr.io.read(imaged_run(tmp_path / "run", name))
    assert cells.uns["spatial"]["sample"]["images"]["hires"].shape[1] in (707, 708)
    assert np.mean((red_under(cells) > 128) == is_in_nest(cells)) > 0.995
    bins = vr.pp.bin_cells(cells, 20)
    assert np.mean((red_under(bins) > 128) == is_in_nest(bins)) > 0.9


def test_an_aligned_stain_comes_too_or_in_place(tmp_path):
    run = imaged_run(tmp_path / "run", with_stain=True)
    both, named = vr.io.read(run), vr.io.read(run, image=run / "a_he_image.ome.tif")
    for red in (red_under(both, "he"), red_under(named)):
        assert np.mean((red < 128) == is_in_nest(both)) > 0.995
    assert "images" not in vr.io.read(run, image=False).uns["spatial"]["sample"]
    (run / "a_he_imagealignment.csv").unlink()
    with pytest.warns(UserWarning, match="no alignment file"):
        vr.io.read(run, image=run / "a_he_image.ome.tif")


@pytest.mark.parametrize("damage", ["cut", "empty", "huge"])
def test_a_bad_image_costs_a_note(tmp_path, caplog, monkeypatch, damage):
    image = imaged_run(tmp_path / "run") / "morphology_focus" / "ch0000_dapi.ome.tif"
    if damage == "huge":
        monkeypatch.setattr(_pyramid, "_MOST_PIXELS", 1000)
    else:
        image.write_bytes(image.read_bytes()[: 900 * (damage == "cut")])
    cells = vr.io.read(tmp_path / "run")
    assert cells.n_obs == 1500 and "images" not in cells.uns["spatial"]["sample"] and "Leaving out" in caplog.text


def test_the_real_nuclei_in_our_plot_and_squidpys(shared):
    import squidpy as sq

    cells = vr.io.read(shared / "data" / "xenium_v4_ovary_imaged")
    assert np.median(red_under(cells)) > 10 * cells.uns["spatial"]["sample"]["images"]["hires"].mean()
    vr.pp.covariates(cells)
    ours = vr.pl.smooth(cells, "library_size", alpha=0)
    theirs = sq.pl.spatial_scatter(cells, color="library_size", return_ax=True)
    circles = np.array([path.get_extents().get_points().mean(axis=0) for path in theirs.collections[0].get_paths()])
    for ax, xy in ((ours, cells.obsm["spatial"]), (theirs, circles)):
        pixels = np.asarray(ax.images[0].get_array())[..., 0]
        left, right, bottom, top = ax.images[0].get_extent()
        column, row = ((xy - [left, top]) / [right - left, bottom - top] * pixels.shape[::-1]).astype(int).T
        assert np.median(pixels[row, column]) - pixels.min() > 10 * (pixels.mean() - pixels.min())
