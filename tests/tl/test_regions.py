"""Regions and gradients: what is planted is found, and what is unrelated is not."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import shapely
from builders import with_genes
from numpy.testing import assert_array_equal

import vrmle as vr
from vrmle.cli import main


@pytest.fixture(scope="module")
def _demo():
    cells = vr.datasets.demo_tissue()
    vr.pp.distance(cells, "cell_type", "Endothelial", key_added="d")
    rng, depth, inside = np.random.default_rng(0), cells.X.sum(axis=1).A1, (cells.obs["region"] == "tumour").to_numpy()
    cells.obs["library_size"] = depth
    folds = {
        "double": 1 + inside,
        "only": inside,
        "never": ~inside,
        "zero": 0 * inside,
        "ramp": 2 ** (np.minimum(cells.obs["d"], 120) / 120),
    }
    return with_genes(cells, **{name: rng.poisson(0.01 * depth * fold) for name, fold in folds.items()})


@pytest.fixture
def demo(_demo):
    return vr.pp.bin_cells(_demo, 40)


def test_a_planted_fold_is_measured_and_extremes_stay_finite(demo):
    vr.tl.compare_regions(demo, "region")
    table = vr.get.regions(demo, "tumour").set_index("gene")
    assert table.loc["double", "log2_fold_local_low"] < 1 < table.loc["double", "log2_fold_local_high"] < 1.25
    assert (
        table.index[0] == "only" and table.loc["never", "log2_fold_local"] < -3 and np.isnan(table.loc["zero", "pval"])
    )
    assert np.isfinite(table.drop("zero").filter(like="log2")).all(axis=None)
    assert (table.filter(like="Flat", axis=0)["pval_adj"] < 0.05).sum() <= 2
    assert_array_equal(table["log2_fold_local_low"] * table["log2_fold_local_high"] > 0, table["pval"] < 0.05)


def test_a_reference_that_does_not_touch_the_region(demo):
    vr.tl.compare_regions(demo, "region", reference="follicle")
    table = vr.get.regions(demo).set_index("gene")
    assert set(table["group"]) == {"tumour"} and table.loc["Lymphocyte1", "log2_fold"] < -2
    assert table.loc["double", "log2_fold_local"] == pytest.approx(1, abs=0.3)


def test_a_planted_gradient(demo):
    demo.obs.loc[demo.obs_names[:200], "d"] = np.nan
    vr.tl.gradient(demo, "d", max_distance=120)
    table = vr.get.gradient(demo).set_index("gene")
    assert table.loc["ramp", "log2_fold"] == pytest.approx(1, abs=0.2) and 50 < table.loc["ramp", "half_distance"] < 90
    assert table.index[0].startswith("Endothelial") and (table.filter(like="Hypoxia", axis=0)["pval_adj"] < 0.05).all()


def test_results_do_not_depend_on_order_threads_or_storage(demo, tmp_path):
    vr.tl.compare_regions(demo, "region", n_jobs=1)
    demo[::-1, ::-1].copy().write_h5ad(tmp_path / "bins.h5ad")
    backed = ad.read_h5ad(tmp_path / "bins.h5ad", "r")
    vr.tl.compare_regions(backed, "region", n_jobs=2)
    pd.testing.assert_frame_equal(vr.get.regions(backed), vr.get.regions(demo), rtol=1e-6)


def test_edited_labels_are_named_and_then_used(demo):
    vr.tl.compare_regions(demo, "region")
    before = vr.get.regions(demo, "tumour").set_index("gene")["log2_fold_local"]
    demo.obs["region"] = demo.obs["region"].cat.rename_categories(["follicle", "tumour"])
    with pytest.warns(UserWarning, match="labels have changed"):
        vr.get.regions(demo)
    vr.tl.compare_regions(demo, "region")
    after = vr.get.regions(demo, "follicle").set_index("gene")["log2_fold_local"]
    assert after["double"] == pytest.approx(before["double"], abs=0.2)


def test_a_single_ramp_and_a_whole_section_are_named(two_samples, demo):
    demo.obs["x"] = demo.obsm["spatial"][:, 0]
    with pytest.warns(UserWarning, match="single ramp"):
        vr.tl.gradient(demo, "x")
    with pytest.raises(ValueError, match="compare_conditions"):
        vr.tl.compare_regions(vr.pp.bin_cells(two_samples, 50, library_key="sample"), "sample")
    with pytest.raises(ValueError, match="not numeric"):
        vr.tl.gradient(demo, "region")


@pytest.fixture(scope="module")
def study():
    cells, rng = vr.datasets.simulate_study(3, 1, n_cells=1500, n_genes=30, rng=0), np.random.default_rng(0)
    names = cells.obs["sample"].cat.categories
    vr.pp.regions(cells, {name: {"core": shapely.Point(250, 250).buffer(120)} for name in names[1:]})
    return with_genes(cells, planted=rng.poisson(0.01 * cells.X.sum(axis=1).A1 * (1 + (cells.obs["region"] == "core"))))


def test_subjects_are_the_unit(study):
    bins = vr.pp.bin_cells(study, 30, library_key="sample")
    with pytest.warns(UserWarning, match="these sections only"):
        vr.tl.compare_regions(bins, "region")
    with pytest.warns(UserWarning, match=r"subjects \['control1'\] lack 'core'"):
        vr.tl.compare_regions(bins, "region", subject="subject")
    best = vr.get.regions(bins).iloc[0]
    assert (best["gene"], best["n_subjects"]) == ("planted", 5) and best["log2_fold"] == pytest.approx(0.9, abs=0.2)
    assert len(vr.pl.regions(bins, "planted")) == 7


def test_the_command_takes_a_sheet_of_drawings(study, tmp_path):
    (tmp_path / "core.csv").write_text("Selection,X,Y\ncore,160,160\ncore,340,160\ncore,340,340\ncore,160,340\n")
    rows = study.obs[["sample", "subject"]].drop_duplicates()[1:].astype(str)
    for name in rows["sample"]:
        part = study[study.obs["sample"] == name]
        ad.AnnData(part.X, var=part.var, obsm={"spatial": part.obsm["spatial"]}).write_h5ad(tmp_path / f"{name}.h5ad")
    rows.assign(path=rows["sample"] + ".h5ad", Regions="core.csv").to_csv(tmp_path / "sheet.csv", index=False)
    assert (
        main(
            ["screen", str(tmp_path / "sheet.csv"), "-o", str(tmp_path / "out"), "--top", "0", "--distance-to", "core"]
        )
        == 0
    )
    regions, gradient = (
        pd.read_csv(tmp_path / "out" / name).set_index("gene") for name in ("regions.csv", "gradient.csv")
    )
    assert regions.index[0] == "planted" and regions.loc["planted", "n_subjects"] == 5
    assert gradient.loc["planted", "log2_fold"] < -0.5 and gradient.loc["planted", "pval_adj"] < 0.05


def test_unrelated_regions_on_real_genes(real):
    rates = vr.tl.calibration(real("crop"), 40, regions=True)
    assert len(rates) == 5 and (rates["fpr_0.05"] < 0.07).all() and (rates["fpr_0.001"] < 0.01).all()


def test_the_cortex_has_its_known_markers(shared):
    spots = ad.read_h5ad(shared / "data" / "cortex_layers_spots.h5ad")
    vr.tl.compare_regions(spots, "layer")
    assert "ENSG00000197971" in set(vr.get.regions(spots, "WM")["gene"][:10])
    assert "ENSG00000183036" in set(vr.get.regions(spots, "Layer5")["gene"][:10])
