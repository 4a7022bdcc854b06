"""Opening is pure, the runner opens once, and steps beside a screen take the covariates that are in force."""

import logging
import warnings
from collections import Counter

import numpy as np
import pytest
from builders import snapshot
from numpy.testing import assert_allclose

import vrmle as vr
from vrmle import cli
from vrmle._data import opening
from vrmle._data.opening import Opener
from vrmle._steps.regions import CompareRegions
from vrmle._steps.screen import Screen
from vrmle._steps.smooth import Smooth
from vrmle._steps.within import ScreenWithin


@pytest.mark.parametrize("step", [Screen(), Smooth(), ScreenWithin("cell_type"), CompareRegions("cell_type")])
def test_opening_neither_warns_nor_writes(cells, step, caplog):
    cells.obs["patient"] = np.arange(cells.n_obs) % 2
    before = snapshot(cells)
    with caplog.at_level(logging.INFO, "vrmle"), warnings.catch_warnings(action="error"):
        task = step.open(Opener(cells), "vrmle")
    assert any("suggests 2 samples" in notice.text for notice in task.notices)
    assert snapshot(cells) == before
    assert not [record for record in caplog.records if "Compiling" not in record.message]


def test_the_command_opens_its_bins_once(cells, tmp_path, monkeypatch):
    calls = Counter()

    def counted(name, function):
        return lambda *arguments: calls.update([name]) or function(*arguments)

    for name in ("open_library", "open_graph", "check_counts", "doubts_about_sections"):
        monkeypatch.setattr(opening, name, counted(name, getattr(opening, name)))
    cells.write_h5ad(tmp_path / "cells.h5ad")
    flags = ["--bin-size", "40", "--top", "1", "--regions", "cell_type", "--distance-to", "Immune"]
    assert cli.main(["screen", str(tmp_path / "cells.h5ad"), "-o", str(tmp_path / "out"), *flags]) == 0
    assert len(calls) == 4 and set(calls.values()) == {1}


def folds(bins, **options):
    vr.tl.compare_regions(bins, "cell_type", "Immune", **options)
    return vr.get.regions(bins, key=options.get("key_added", "vrmle")).sort_values("gene")["log2_fold_local"]


def test_covariates_that_are_chosen_after_a_screen_are_in_force(bins):
    bins.obs["cell_area"] = np.random.default_rng(0).normal(size=bins.n_obs)
    plain = folds(bins.copy())
    vr.tl.screen(bins, composition="cell_type")
    with pytest.raises(ValueError, match=r"pp\.covariates"):
        folds(bins)
    vr.pp.covariates(bins)
    assert_allclose(folds(bins), plain)
    with pytest.warns(UserWarning, match="covariates of the screen"):
        vr.tl.programs(bins)

    adjusted = bins.copy()
    vr.tl.screen(adjusted, extra="cell_area")
    vr.pp.covariates(bins, extra="cell_area")
    assert_allclose(folds(bins), folds(adjusted))
    assert not np.allclose(folds(bins), plain)


def test_a_screen_under_another_key_lends_no_covariates(screened):
    plain = folds(screened.copy())
    vr.tl.screen(screened, composition="cell_type", key_added="adjusted")
    assert_allclose(folds(screened), plain)


def drawn(axes):
    return np.ma.compressed(next(panel.images[0] for panel in np.ravel(axes) if panel.images).get_array())


@pytest.mark.parametrize("borrow", [None, True, False])
def test_every_plot_draws_the_same_map(borrow):
    bins = vr.pp.bin_cells(vr.datasets.simulate_study(2, 1, n_cells=900, n_genes=30, rng=0), 50, library_key="sample")
    bins.obs["side"] = np.where(bins.obs["grid_col"] < 3, "left", "right")
    if borrow is not None:
        vr.tl.smooth(bins, borrow=borrow)
    vr.tl.compare_regions(bins, "side", subject="subject")
    vr.tl.compare_conditions(bins, "condition", subject="subject")
    expected = drawn(vr.pl.smooth(bins, "Domain1"))
    assert_allclose(drawn(vr.pl.regions(bins, "Domain1")), expected)
    assert_allclose(drawn(vr.pl.conditions(bins, "Domain1")), expected)


def test_the_plot_of_calibration_has_every_null(cells):
    rates = vr.tl.calibration(cells, 60, regions=True, n_genes=20)
    assert len(vr.pl.calibration(cells).get_legend().get_texts()) == 1 + len(rates) == 6
