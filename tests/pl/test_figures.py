import inspect
import itertools

import numpy as np
import pytest
from builders import with_genes
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose

import vrmle as vr


def assert_legible(axes):
    """All text lies within the figure, and no label overlaps another."""
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    whole = figure.get_tightbbox()
    assert (whole.min > -0.02).all() and (whole.max < figure.get_size_inches() + 0.02).all()
    texts = [text for ax in figure.axes for text in (ax.title, *ax.texts) if text.get_text()]
    boxes = [Text.get_window_extent(text) for text in texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_decomposition(screened):
    axes, surface = vr.pl.decomposition(screened, "Domain1"), vr.get.surface(screened, "Domain1")
    rows, columns = screened.obs["grid_row"], screened.obs["grid_col"]
    for ax, part in zip(axes, ("observed", "fixed", "random", "fitted"), strict=True):
        image = ax.images[0]
        assert_allclose(image.get_array()[rows, columns], surface[part])
        assert image.get_clim() == (-axes[0].images[0].norm.vmax, axes[0].images[0].norm.vmax)
        assert ax.yaxis_inverted() and ax.get_aspect() == 1
        assert image.get_extent()[3] == pytest.approx(screened.obsm["spatial"][:, 1].min() - 20)
        assert ax.texts[0].get_text() == f"{np.ptp(ax.lines[0].get_xdata()):g} µm"
    assert axes[0].figure.axes[-1].get_ylabel() == "Standardised log1p count"
    assert_legible(axes)


def test_hexagons_tile_the_tissue(cells):
    bins = vr.pp.bin_cells(cells, 40, shape="hex")
    vr.tl.fit(bins, "Domain1")
    paths = vr.pl.surface(bins, "Domain1", "random_sd").collections[0].get_paths()
    inside = np.array([path.contains_points(cells.obsm["spatial"]) for path in paths])
    assert len(paths[0].vertices) == 7 and np.array_equal(inside.sum(axis=1), bins.obs["n_cells"])


def test_a_panel_for_each_sample(two_samples):
    bins = vr.pp.bin_cells(two_samples, 40, library_key="sample")
    vr.tl.screen(bins)
    figures = vr.pl.decomposition(bins, "Domain1"), vr.pl.surface(bins, ["Domain1", "Flat1", "Flat2"]), vr.pl.grid(bins)
    assert [axes.shape for axes in figures] == [(2, 4), (6,), (2,)]
    for axes in figures:
        assert_legible(axes)


def test_the_grid_shows_every_edge_and_link(bins):
    vr.pp.adjacency(bins)
    edges, links = (len(line.get_xdata()) // 3 for line in vr.pl.grid(bins).lines[1:])
    assert links == (bins.obsp["vrmle_edges"] == 2).nnz / 2 > 0
    assert edges + links == bins.obsp["spatial_connectivities"].nnz / 2


def test_charts(cells, screened):
    ranking = vr.pl.screen(screened)
    assert [text.get_text() for text in ranking.texts] == list(vr.get.results(screened).index[:10])
    profile = vr.pl.likelihood(screened, "Flat2")
    x, y = profile.lines[0].get_data()
    assert x[y.argmax()] == pytest.approx(vr.get.results(screened).loc["Flat2", "spatial_fraction"], abs=1e-4)
    table = vr.tl.cross_validate(screened, "Domain1", n_repeats=2)
    errors = vr.pl.cross_validation(screened, metric="mae")
    assert_allclose([bar.get_width() for bar in errors.patches], table["mae"])
    vr.tl.calibration(cells, 40, n_genes=40)
    for ax in (ranking, profile, errors, vr.pl.calibration(cells)):
        assert_legible(ax)


def test_the_callers_axes_are_used(screened):
    axes = pyplot.subplots(2, 2)[1]
    assert vr.pl.surface(screened, "Domain1", ax=axes[0, 0]) is axes[0, 0]
    assert list(vr.pl.decomposition(screened, "Domain1", ax=axes)) == list(axes.ravel())
    assert len(pyplot.get_fignums()) == 1
    with pytest.raises(ValueError, match="4 panels"):
        vr.pl.decomposition(screened, "Domain1", ax=axes[0])


def test_nothing_to_draw(bins):
    bins = with_genes(bins, zero=np.zeros(bins.n_obs))
    with pytest.raises(KeyError, match=r"Run vrmle\.tl\.screen"):
        vr.pl.surface(bins, "Flat1")
    vr.tl.fit(bins, "zero")
    with pytest.raises(ValueError, match="status 'constant'"):
        vr.pl.decomposition(bins, "zero")
    with pytest.raises(KeyError, match="has not been fitted"):
        vr.pl.surface(bins, "Flat1")
    with pytest.raises(ValueError, match="no ranking"):
        vr.pl.screen(bins)
    assert not pyplot.get_fignums()


def test_save_takes_a_path_or_scanpys_ending(screened, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vr.pl.screen(screened, save=".png", show=False)
    vr.pl.grid(screened, save=tmp_path / "new" / "grid.svg")
    vr.pl.surface(screened, "Domain1", save=True)
    found = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")}
    assert found == {"figures/vrmle_screen.png", "new/grid.svg", "figures/vrmle_surface.pdf"}


def test_every_function_takes_show_and_save():
    assert all({"show", "save"} <= set(inspect.signature(getattr(vr.pl, name)).parameters) for name in vr.pl.__all__)


def test_any_column_is_drawn_and_samples_share_one_scale(two_samples):
    types = ["Epithelial", "Stromal", "Immune"]
    two_samples.obs["cell_type"] = two_samples.obs["cell_type"].cat.reorder_categories(types)
    bins = vr.pp.bin_cells(two_samples, 40, library_key="sample")
    axes = vr.pl.smooth(bins, ["n_cells", "cell_type"])
    assert len({round(np.ptp(ax.get_xlim()), 6) for ax in axes}) == 1 and len(axes[0].figure.axes) == 5
    assert [text.get_text() for text in axes[3].get_legend().get_texts()] == types


def test_maps_lie_over_the_tissues_image(shared):
    spots = vr.io.read(shared / "data" / "visium_mouse")
    for units in (spots, vr.pp.bin_cells(spots, 300)):
        ax = vr.pl.smooth(units, spots.var_names[0], alpha=0.5)
        image, scale = ax.images[-1], spots.uns["spatial"]["sample"]["scalefactors"]["tissue_hires_scalef"]
        assert image.get_extent()[1] == pytest.approx(image.get_array().shape[1] / scale) and image.zorder < 0
        assert (ax.collections or ax.images)[0].get_alpha() == 0.5
