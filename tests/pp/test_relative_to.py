"""Share or amount."""

import numpy as np
import pytest
from builders import n_called, patchy, screened_table, spots, with_genes
from numpy.testing import assert_allclose

import vrmle as vr


@pytest.fixture
def bins():
    """Cells are crowded on the left. Their depth has a pattern, which all genes but one follow."""
    rng = np.random.default_rng(0)
    cells = patchy(xy=700 * rng.random((4000, 2)) ** [1.6, 1], n_genes=40)
    return vr.pp.bin_cells(with_genes(cells, same_in_each_cell=rng.poisson(5, cells.n_obs)), 50)


@pytest.mark.parametrize(("relative_to", "others", "that"), [("cells", True, False), ("area", True, True)])
def test_each_asks_its_own_question(bins, relative_to, others, that):
    assert n_called(bins.copy()) <= 3
    vr.pp.covariates(bins, relative_to=relative_to)
    table = screened_table(bins)
    is_called = table["pval_adj"] < 0.01
    assert (is_called[:40].mean() > 0.8) == others and is_called["same_in_each_cell"] == that
    assert set(table["relative_to"]) == {relative_to}


@pytest.mark.parametrize(("relative_to", "label"), [("cells", "Counts per cell"), ("area", "Counts per bin")])
def test_maps_are_in_the_unit_that_they_state(bins, relative_to, label, tmp_path):
    vr.pp.covariates(bins, relative_to=relative_to)
    vr.tl.smooth(bins, "same_in_each_cell")
    found = vr.get.smooth(bins, "same_in_each_cell")
    per_bin = found["mean"] * (bins.obs["n_cells"] if relative_to == "cells" else 1)
    assert_allclose(per_bin.sum(), 5 * 4000, rtol=0.05)
    figure = np.ravel(vr.pl.smooth(bins, "same_in_each_cell"))[0].figure
    assert label in " ".join(text.get_text() for text in figure.findobj(lambda each: hasattr(each, "get_text")))
    vr.export.report(bins, tmp_path / "report.html")
    assert "amount per" in (tmp_path / "report.html").read_text()


def test_refusals():
    visium = spots()
    visium.obs[["array_row", "array_col"]] = (visium.obsm["spatial"] // 100).astype(int)
    with pytest.raises(ValueError, match="number of cells"):
        vr.pp.covariates(visium, relative_to="cells")
    with pytest.raises(ValueError, match="library, cells, area"):
        vr.pp.covariates(visium, relative_to="volume")
