import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import patchy, totals
from numpy.testing import assert_allclose
from scipy import sparse

import vrmle as vr
from vrmle._core.mapper import serial
from vrmle._core.stats.covariance import spatial_covariance
from vrmle._core.stats.programs import assign
from vrmle._core.stats.regression import Regression
from vrmle._data.building.bins import bin_of_cell
from vrmle._steps import programs as _programs

TRUTH = np.concatenate([np.repeat([0, 1, 2], 8), np.full(36, -1)])


def planted(seed=0):
    """Simulated: three programs of eight genes, which take enough of the library to move the 36 flat genes' shares."""
    rng, cells = np.random.default_rng(seed), patchy(8000, 60, seed)
    x, y = cells.obsm["spatial"].T
    fields = np.column_stack([np.sin(x / 45), np.sin(y / 45), np.sin((x + y) / 40), 0 * x])
    means = totals(cells)[:, None] / 60 * np.exp(fields[:, TRUTH])
    cells.X = sparse.csr_matrix(rng.negative_binomial(2, 2 / (2 + means)))
    return cells, fields


@pytest.fixture(scope="module")
def found():
    cells, fields = planted()
    return cells, fields, vr.tl.programs(vr.pp.bin_cells(cells, 25), copy=True)


def groups(bins):
    return {frozenset(genes) for genes in vr.get.programs(bins).groupby("program", observed=True).groups.values()}


EXPECTED = {frozenset(f"g{g}" for g in np.flatnonzero(k == TRUTH)) for k in range(3)}


def test_planted_programs_are_found_and_diluted_genes_left_out(found):
    bins = found[2]
    assert (bins.var["vrmle_pval_adj"][24:] < 0.05).mean() > 0.5
    assert groups(bins) == EXPECTED and bins.var["vrmle_program"][24:].isna().all()


def test_scores_follow_the_fields_and_reach_the_cells(found):
    cells, fields, bins = found
    cells = vr.tl.to_cells(bins, cells, copy=True)
    name = bins.var.loc["g8", "vrmle_program"]
    assert np.corrcoef(np.log(cells.obsm["vrmle_programs"][name]), fields[:, 1])[0, 1] > 0.9
    assert_allclose(cells.obsm["vrmle_programs"], bins.obsm["vrmle_programs"].iloc[bin_of_cell(bins, cells, None)])
    assert (cells.obs["vrmle_program"][(fields[:, 1] > 0.9) & (fields[:, [0, 2]] < 0).all(axis=1)] == name).all()


def test_the_order_of_genes_does_not_matter(found):
    cells, _, bins = found
    shuffled = vr.tl.programs(vr.pp.bin_cells(cells[:, np.random.default_rng(0).permutation(60)].copy(), 25), copy=True)
    pd.testing.assert_frame_equal(vr.get.programs(shuffled), vr.get.programs(bins))
    pd.testing.assert_frame_equal(shuffled.obsm["vrmle_programs"], bins.obsm["vrmle_programs"])


def test_the_sparse_covariance_is_the_dense_one():
    rng, n = np.random.default_rng(0), 1500
    library, level, covariates = rng.uniform(50, 200, n), rng.integers(2, size=n), rng.normal(size=(n, 2))
    counts, graph = (
        rng.poisson(library[:, None] * rng.uniform(0, 0.02, 100)),
        sparse.diags([1.0, 1.0], [-1, 1], (n, n), "csr"),
    )
    design = library[:, None] * np.column_stack([np.eye(2)[level], covariates])
    e = counts - design @ np.linalg.lstsq(design / library[:, None] ** 0.5, counts / library[:, None] ** 0.5)[0]
    found = spatial_covariance(
        sparse.csc_matrix(counts, dtype=np.float32), Regression(level, covariates, library), graph, serial, int
    )
    assert_allclose(found[0], e.T @ graph @ e, atol=1e-2)


def test_a_mitochondrial_gene_never_leads_a_name(found):
    bins = found[2].copy()
    first = vr.get.programs(bins).index[0]
    bins.var_names = ["mt-Co1" if name == first else name for name in bins.var_names]
    vr.tl.programs(bins)
    assert "mt-Co1" not in vr.get.programs(bins).loc["mt-Co1", "program"]


def test_like_genes_and_figures(found):
    bins = found[2]
    alike = vr.get.programs(bins, like="g0")
    assert set(alike.index[:7]) == {f"g{g}" for g in range(1, 8)} and alike["correlation"].iloc[6] > 0.8
    assert len(vr.pl.programs(bins)) == 3 and "8 genes" in vr.pl.programs(bins, "g0").get_title()
    assert vr.pl.programs(bins, ["g0", "g8"], kind="correlation").images[0].get_array().shape == (16, 16)


def test_samples_and_composition_are_respected():
    cells, fields = planted()
    cells.obs["type"] = pd.Categorical(np.digitize(fields[:, 0], np.linspace(-0.9, 0.9, 9)))
    other = cells.copy()
    other.X = sparse.csr_matrix(other.X.multiply(np.where(np.arange(60) >= 50, 3, 1)))  # a difference between samples
    bins = vr.pp.bin_cells(
        ad.concat({"a": cells, "b": other}, label="sample", index_unique="-"), 25, library_key="sample"
    )
    vr.tl.screen(bins, composition="type", per_sample=False)
    vr.tl.programs(bins)
    assert groups(bins) == {group for group in EXPECTED if "g0" not in group}


def test_resolution(found):
    assert len(groups(vr.tl.programs(found[2], resolution=1000, copy=True))) == 0
    with pytest.raises(ValueError, match="positive number"):
        vr.tl.programs(found[2], resolution=0)


def test_no_spatial_genes_and_too_many(found, caplog, monkeypatch, tmp_path):
    flat = vr.tl.programs(vr.pp.bin_cells(patchy(), 50), copy=True)
    assert "There are no programs" in caplog.text and vr.get.programs(flat).empty
    flat.write_h5ad(tmp_path / "flat.h5ad")
    with pytest.raises(ValueError, match="no programs to draw"):
        vr.pl.programs(ad.read_h5ad(tmp_path / "flat.h5ad"))
    monkeypatch.setattr(_programs, "most_genes", lambda: 24)
    with pytest.warns(UserWarning, match="can compare 24 of"):
        assert groups(vr.tl.programs(found[2], copy=True)) == EXPECTED


def test_an_outdated_screen_is_run_again(found):
    bins = found[2].copy()
    bins.X = bins.X[:, ::-1]
    with pytest.warns(UserWarning, match="counts have changed"):
        vr.get.programs(bins)
    vr.tl.programs(bins)
    assert bins.var["vrmle_program"][36:].notna().all()


@pytest.mark.parametrize("shrinking", [0, 0.3])
def test_a_gene_that_lies_between_two_programs_joins_neither(shrinking):
    loadings = np.array([*[[1, 0]] * 4, *[[0, 1]] * 4, [1, 0.95], [1, 0.8], [0.8, 1]])
    error = np.array([*[1e-6] * 8, *[shrinking] * 3])
    before = np.array([*[2] * 4, *[5] * 4, -1, -1, -1])
    after = assign(before, loadings @ loadings.T, error, np.ones(11), least=0.5, min_genes=4)
    assert after.tolist() == [*before[:8], -1, 2, 5]


def test_the_crops_compartments_come_out_apart(real):
    bins = vr.tl.programs(vr.pp.bin_cells(real("crop"), 50), copy=True)
    pairs = [
        ("CD93", "VWF"),
        ("ADIPOQ", "LPL"),
        ("C1QA", "CD163"),
        ("MZB1", "DERL3"),
        ("CD3E", "TRAC"),
        ("EPCAM", "KRT8"),
    ]
    first, second = (bins.var.loc[list(genes), "vrmle_program"].to_numpy() for genes in zip(*pairs, strict=True))
    assert (first == second).all() and len(set(first)) == 6


def nested_tissue(seed=0):
    """Simulated: two interlocking compartments whose genes each have their own faint field, and one rare structure."""
    rng = np.random.default_rng(seed)
    xy = 20.0 * np.argwhere(np.ones((60, 60)))

    def fields(n, length):
        waves = rng.normal(0, 1 / length, (n, 2, 12))
        return np.cos(xy @ waves + rng.uniform(0, 7, (n, 1, 12))).sum(axis=2).T / 6**0.5

    logs = fields(2, 60) @ rng.dirichlet([0.3, 0.3], 400).T * 0.7 + 0.05 * fields(400, 100)
    is_rare = np.hypot(*(xy - 400).T) < 68
    means = np.column_stack([0.3 * np.exp(logs), np.outer(0.02 + 2 * is_rare, np.ones(4)), np.ones((len(xy), 600))])
    names = [f"big{g}" for g in range(400)] + [f"rare{g}" for g in range(4)] + [f"flat{g}" for g in range(600)]
    counts = sparse.csr_matrix(rng.poisson(means).astype(np.float32))
    return ad.AnnData(counts, var=pd.DataFrame(index=names), obsm={"spatial": xy})


def test_fragments_join_their_program_and_a_small_structure_stays():
    units = nested_tissue()
    vr.tl.programs(units)
    table = vr.get.programs(units).dropna(subset="program")
    kinds = [set(own.index.str.rstrip("0123456789")) for _, own in table.groupby("program", observed=True)]
    assert [kind for kind in kinds if "rare" in kind] == [{"rare"}] and table.index.str.startswith("rare").sum() == 4
    assert sum("big" in kind for kind in kinds) <= 3 and table.index.str.startswith("big").sum() > 300
    assert table["firmness"].between(0, 1).all() and table.loc["rare0", "firmness"] > 0.5
