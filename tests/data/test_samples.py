"""Units that are not one section. Warnings are errors here."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import n_called, patchy, screened_table, spots

import vrmle as vr


def overlapping(**options):
    parts = {"a": patchy(seed=1), "b": patchy(seed=2)}
    parts["b"].obsm["spatial"] += [350, 0]
    return ad.concat(parts, **options)


@pytest.mark.parametrize("label", ["sample", "orig.ident", "slide_id", "experiment"])
def test_overlapping_samples_need_their_key(label):
    both = overlapping(label=label)
    with pytest.warns(UserWarning, match=f"overlap.*library_key='{label}'"):
        bins = vr.pp.bin_cells(both, 50)
    with pytest.raises(ValueError, match="Bin the cells again"):
        vr.tl.screen(bins, library_key=label)
    assert n_called(vr.pp.bin_cells(both, 50, library_key=label)) <= 2


def test_numbered_and_shuffled_samples():
    both = overlapping(label="batch")[np.random.default_rng(0).permutation(5000)].copy()
    both.obs["batch"] = both.obs["batch"].cat.codes
    with pytest.warns(UserWarning, match="library_key='batch'"):
        bins = vr.pp.bin_cells(both, 50)
    with pytest.raises(ValueError, match="Bin the cells again"):
        vr.tl.screen(bins, library_key="batch")


def test_concatenation_is_seen_in_the_names():
    with pytest.warns(UserWarning, match="obs_names suggests 2 samples"):
        vr.pp.bin_cells(overlapping(index_unique="-"), 50)


def test_concatenation_is_seen_with_no_label_at_all():
    both = overlapping()
    both.obs_names = [f"cell{i}" for i in range(both.n_obs)]
    with pytest.warns(UserWarning, match="library_key"):
        vr.pp.bin_cells(both, 50)


def test_subjects_do_not_stand_in_for_sections():
    both = overlapping(label="section")
    both.obs["patient"] = "one"
    with pytest.warns(UserWarning, match="library_key='section'"):
        vr.pp.bin_cells(both, 50, library_key="patient")


def test_cells_sorted_by_type_or_tiled_in_fields_are_one_section(cells):
    cells.obs["fov"] = (cells.obsm["spatial"] // 150 @ [1, 10]).astype(int)
    for column in ("fov", "cell_type"):
        assert vr.pp.bin_cells(cells[np.argsort(cells.obs[column].to_numpy())].copy(), 40).n_obs > 300


def test_fields_of_view(cells):
    whole = cells.obsm["spatial_fov"] = cells.obsm["spatial"]
    cells.obs["fov"], cells.obsm["spatial"] = pd.Categorical((whole // 400 @ [1, 10]).astype(int)), whole % 400
    with pytest.warns(UserWarning, match="local to each fov.*spatial_key='spatial_fov'"):
        vr.pp.bin_cells(cells, 40)
    with pytest.warns(UserWarning, match="fields of view.*separate samples"):
        vr.pp.bin_cells(cells, 40, library_key="fov")
    assert np.ptp(vr.pp.bin_cells(cells, 40, spatial_key="spatial_fov").obsm["spatial"]) > 800


@pytest.mark.parametrize("kind", [int, bool, str])
def test_spots_off_the_tissue(kind):
    units = spots()
    units.obs["in_tissue"] = (np.arange(400) < 300).astype(int).astype(kind)
    with pytest.warns(UserWarning, match="100 of 400 spots have in_tissue = 0"):
        vr.tl.screen(units)
    assert n_called(units[:300].copy()) <= 2


def test_separate_islands_reach_the_test(caplog):
    parts = [patchy(seed=1), patchy(seed=2)]
    parts[1].obsm["spatial"] += [1200, 0]
    bins = vr.pp.bin_cells(ad.concat(parts), 50)
    assert n_called(bins) > 60 and "spatial_fraction depends on the links" in caplog.text
    vr.pp.adjacency(bins, islands="separate")
    assert n_called(bins) <= 2


def test_genes_that_one_panel_lacks():
    both = ad.concat({"a": patchy(seed=1), "b": patchy(seed=2)[:, :100]}, label="sample", join="outer")
    with pytest.warns(UserWarning, match="20 genes.*no counts in a sample, such as 'b'"):
        vr.tl.screen(vr.pp.bin_cells(both, 50, library_key="sample"))


def test_cells_that_share_a_position():
    cells = patchy(n_genes=10, xy=np.repeat(100.0 * np.argwhere(np.ones((10, 10))), 6, axis=0))
    with pytest.warns(UserWarning, match="500 of 600 units have the same coordinates"):
        vr.tl.fit(cells, "g0")
    assert vr.pl.surface(cells, "g0").collections[0].get_paths()[0].get_extents().width == pytest.approx(100)


def test_many_samples_share_the_designs_columns():
    parts = {f"s{seed}": patchy(300, 6, seed) for seed in range(40)}
    bins = vr.pp.bin_cells(ad.concat(parts, label="sample"), 140, library_key="sample")
    assert screened_table(bins, per_sample=False)["pval"].notna().all()
    assert list(bins.obsm["vrmle_design"]) == ["intercept", "x", "y", "log_library_size", "log_n_cells"]
    assert len(vr.get.coefficients(bins, "g0")) == 3 * 40 + 2


def test_slices_told_apart_by_a_decimal_number():
    both = overlapping(label="Bregma")
    both.obs["Bregma"] = 0.26 - 0.05 * both.obs["Bregma"].cat.codes
    with pytest.warns(UserWarning, match="library_key='Bregma'"):
        vr.pp.bin_cells(both, 50)
    assert n_called(vr.pp.bin_cells(both, 50, library_key="Bregma")) <= 2
