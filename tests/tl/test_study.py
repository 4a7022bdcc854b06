"""A study is ranked by what its sections agree on."""

import anndata as ad
import numpy as np
import pytest
from builders import screened_table, spots
from numpy.testing import assert_allclose

import vrmle as vr
from vrmle._core.stats.consensus import agreed_score


def study(n_sections=8, scrambled=(), depths=None, n_spatial=None):
    """Simulated sections of one tissue, in which the first genes are spatial."""
    base = np.random.default_rng(0).dirichlet(np.full(120, 0.8))
    sections = {}
    for number in range(n_sections):
        rng = np.random.default_rng(number)
        section = spots(14, seed=number)
        means = np.tile(base * (depths[number] if depths else 2000), (section.n_obs, 1))
        angles = rng.uniform(0, 2 * np.pi, 120)
        pattern = np.cos(section.obsm["spatial"] @ np.array([np.cos(angles), np.sin(angles)]) / 150)
        means *= np.exp(0.8 * pattern * (np.arange(120) < (n_spatial[number] if n_spatial else 20)))
        counts = rng.poisson(means).astype(np.float32)
        section.X = counts[:, ::-1].copy() if number in scrambled else counts
        sections[f"s{number}"] = section
    return ad.concat(sections, label="sample")


def top(units, n=20, **options):
    return set(screened_table(units, library_key="sample", **options).nlargest(n, "score").index)


@pytest.mark.parametrize("per_sample", [True, False])
def test_a_scrambled_section_is_named_and_outvoted(per_sample):
    bad = study(scrambled=[3], depths=[2000] * 3 + [20_000] + [2000] * 4)
    with pytest.warns(UserWarning, match=r"unlike the rest.*'s3'.*misnamed"):
        assert len(top(bad, per_sample=per_sample) & top(study())) >= 18
    assert vr.get.samples(bad).query("in_doubt").index.tolist() == ["s3"]


def test_the_table_of_samples():
    units = study(3, depths=[100, 2000, 2000])
    table = vr.get.samples(units, library_key="sample")
    logs = np.log1p([units[units.obs["sample"] == name].X.sum(axis=0) for name in table.index])
    assert_allclose(table["agreement"], (np.corrcoef(logs[:, logs.any(axis=0)]).sum(axis=1) - 1) / 2, rtol=1e-6)
    assert table["n_units"].tolist() == [196] * 3 and not table["in_doubt"].any()
    assert_allclose(table["median_counts"], [100, 2000, 2000], rtol=0.15)


def test_two_sections_cannot_tell_which_is_wrong():
    table = vr.get.samples(study(2, scrambled=[1]), library_key="sample")
    assert (table["agreement"].abs() < 0.3).all() and not table["in_doubt"].any()


def test_genes_that_are_spatial_in_one_condition_are_still_found():
    table = screened_table(study(n_spatial=[30] * 4 + [20] * 4), library_key="sample")
    own = table[20:30].query("mean_count > 4")
    flat = table[30:].query("mean_count < @own.mean_count.max()")
    assert len(own) >= 3 and own["score"].min() > flat["score"].median() + 3 and (own["pval_adj"] < 1e-6).all()


def test_one_section_alone_cannot_carry_a_gene():
    scores = np.array([[100.0, 0, 0, 0, 0, 0], [8] * 6, [24, 24, 24, 0, 0, 0]])
    alone, everywhere, in_half = agreed_score(scores, np.ones(6))
    assert alone < everywhere / 2 and everywhere == pytest.approx(8 * 6**0.5)
    assert 0.95 * everywhere < in_half <= everywhere

    # A section that is twenty times as deep is expected to score twenty times as much.
    deep = np.array([[100.0, 5, 5]])
    assert agreed_score(deep, np.array([20, 1, 1])) > 2 * agreed_score(deep, np.ones(3))


def test_the_real_synovium_is_sound(shared):
    table = vr.get.samples(ad.read_h5ad(shared / "data" / "synovium_spots.h5ad"), library_key="sample")
    assert len(table) == 27 and not table["in_doubt"].any() and not table["n_set_aside"].any()
