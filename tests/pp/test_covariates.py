import numpy as np
import pytest
from numpy.testing import assert_allclose

import vrmle as vr


def test_the_papers_design(bins):
    library, n_cells = bins.obs["library_size"], bins.obs["n_cells"]
    subset = vr.pp.covariates(bins[:, :3], copy=True)  # depth is still that of all genes
    expected = np.column_stack(
        [np.ones(bins.n_obs), np.log1p(library / n_cells), np.log1p(n_cells), bins.obsm["spatial"]]
    )
    assert_allclose(subset.obsm["vrmle_design"], expected)


def test_each_sample_has_a_level_and_trends(two_samples):
    bins = vr.pp.bin_cells(two_samples, 40, library_key="sample")
    vr.pp.covariates(bins)
    design = bins.obsm["vrmle_design"]
    assert design.shape[1] == 8
    assert not design.loc[bins.obs["sample"] == "left", ["intercept[right]", "x[right]", "y[right]"]].any(axis=None)


def test_labels_and_composition_leave_a_reference_out(bins):
    bins.obs["side"] = np.where(bins.obs["grid_col"] < 5, "a/b", "c")
    vr.pp.covariates(bins, extra="side", composition="cell_type", coordinates=False)
    assert [name.split("[")[0] for name in bins.obsm["vrmle_design"]][3:] == ["side", "cell_type", "cell_type"]


def test_collinear_columns_are_dropped_by_name(bins):
    bins.obs["p"] = np.random.default_rng(0).random(bins.n_obs).astype(np.float32)
    bins.obs["q"] = 1 - bins.obs["p"]
    with pytest.warns(UserWarning, match=r"Dropped redundant covariates \['q'\]"):
        vr.pp.covariates(bins, extra=["p", "q"])
    vr.tl.screen(bins)
    assert vr.get.results(bins)["pval"].notna().all()


def test_bad_covariates(bins):
    bins.obs["gaps"] = np.where(np.arange(bins.n_obs) < 3, np.nan, 1)
    with pytest.raises(ValueError, match="'gaps' is NaN or infinite in 3 rows"):
        vr.pp.covariates(bins, extra="gaps")
    with pytest.raises(KeyError, match="Did you mean 'cell_type'"):
        vr.pp.covariates(bins, composition="celltype")
    with pytest.raises(ValueError, match=r"Too few bins.*extent"):
        vr.pp.covariates(bins[:6].copy())
