import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import vrmle as vr
from vrmle._core.stats.conditions import Sections, Study, compare


@pytest.fixture(scope="module")
def _study():
    return vr.datasets.simulate_study(4, 2, n_cells=1500, n_genes=80, n_changed=8, effect=0, rng=0)


@pytest.fixture
def bins(_study):
    return vr.pp.bin_cells(_study, 40, library_key="sample")


def compared(bins, condition="condition", **options):
    vr.tl.compare_conditions(bins, condition, subject="subject", **options)
    return vr.get.conditions(bins)


def test_erased_patterns_are_found_with_their_sign(bins):
    table = compared(bins).loc[bins.var_names]
    assert (table["pval_adj"][:8] < 0.05).sum() >= 6 and (table["pval_adj"][8:] < 0.05).sum() <= 2
    assert (table["log2_change_high"][:8] < 0).all() and table["log2_share_change"].abs().max() < 1.2
    flipped = compared(bins, reference="treated").loc[bins.var_names]
    np.testing.assert_allclose(flipped["log2_change"], -table["log2_change"], atol=1e-9)
    assert set(flipped["condition"]) == {"control"}


def test_the_figure_has_every_subject_and_one_scale(bins, tmp_path):
    compared(bins)
    bins.write_h5ad(tmp_path / "bins.h5ad")
    (row,) = vr.pl.conditions(ad.read_h5ad(tmp_path / "bins.h5ad"), "Domain1", save=tmp_path / "figure.png")
    assert len(row[0].collections[0].get_offsets()) == 8 and (tmp_path / "figure.png").exists()
    assert [ax.get_title().split()[0] for ax in row[1:]] == ["control"] * 8 + ["treated"] * 8
    assert len({(ax.images[0].norm.vmax, round(np.ptp(ax.get_xlim()), 6)) for ax in row[1:]}) == 1


def test_three_conditions_unequal_sections_and_absent_genes(bins):
    bins = bins[~bins.obs["sample"].isin(["control1_2", "treated4_1"])].copy()
    bins.obs["dose"] = (
        bins.obs["subject"].map(lambda name: 0 if "control" in name else 1 + int(name[-1]) % 2).astype(float)
    )
    absent = np.outer(bins.obs["subject"] == "control2", bins.var_names == "Domain2")
    absent |= np.outer(bins.obs["dose"] == 2, bins.var_names == "Domain3")
    bins.X = sparse.csr_matrix(bins.X.toarray() * ~absent)
    with pytest.warns(UserWarning, match="no counts in a sample"):
        table = compared(bins, "dose", reference=0)
    assert len(table) == 160 and set(table["condition"]) == {"1", "2"}
    assert (table.loc["Domain2", "n_subjects_reference"] == 3).all() and table.loc["Domain2", "pval"].notna().all()
    assert table.loc["Domain3"].set_index("condition")["pval"].isna().to_dict() == {"1": False, "2": True}


@pytest.mark.parametrize(
    "subjects", [[0, 1, 2, 3, 4] * 2, [0, 1, 2, 3, 4, 0, 1, 2, 5, 6], range(10)], ids=["all", "some", "none"]
)
def test_subjects_seen_in_both_conditions(subjects):
    """Simulated strengths, with large differences between subjects. Pairing must hold the level, and gain power."""
    rng, subjects, condition = np.random.default_rng(0), np.array(subjects), np.repeat([0, 1], 5)
    logs = rng.normal(0, 1, (3000, 10))[:, subjects] + rng.normal(0, 0.3, (3000, 10))
    logs[:500] += 0.8 * condition
    sections = Sections(np.exp(logs), np.full(logs.shape, 0.01), np.full(logs.shape, 1000))
    called = compare(sections, Study(np.arange(10), subjects, condition, np.empty((10, 0)))).test.pval[:, 0] < 0.05
    assert called[500:].mean() < 0.065
    assert called[:500].mean() > {5: 0.9, 7: 0.6, 10: 0.1}[len(set(subjects))]


def test_a_shallow_group_is_not_more_or_less_patterned():
    cells = vr.datasets.simulate_study(4, 1, n_cells=1500, n_genes=300, n_changed=0, rng=1)
    keep = np.repeat(np.where(cells.obs["condition"] == "treated", 0.2, 1), np.diff(cells.X.indptr))
    cells.X.data = np.random.default_rng(0).binomial(cells.X.data, keep)
    with pytest.warns(UserWarning, match="depth differs greatly"):
        table = compared(vr.pp.bin_cells(cells, 40, library_key="sample"))
    assert (table["pval"].dropna() < 0.05).mean() < 0.08 and abs(table["log2_change"].mean()) < 0.1


def test_refusals(_study, bins):
    with pytest.raises(ValueError, match="'treated' has one subject"):
        compared(bins[bins.obs["subject"].str.match("control|treated1")].copy())
    with pytest.raises(ValueError, match="one sample"):
        compared(bins[bins.obs["sample"] == "control1_1"].copy())
    cells = _study.copy()
    cells.obs.loc[cells.obs_names[0], "condition"] = "treated"  # too few to be any bin's commonest label
    with pytest.raises(ValueError, match="'control1_1' has more than one label"):
        compared(vr.pp.bin_cells(cells, 40, library_key="sample"))


def test_warnings(_study, bins, caplog):
    with pytest.warns(UserWarning, match="16 samples is taken for a subject"):
        vr.tl.compare_conditions(bins, "condition")
    compared(bins[bins.obs["subject"].str.contains("[12]")].copy())
    assert "With 2 and 2 subjects there are too few" in caplog.text
    sizes = {"control": 40, "treated": 60}
    parts = [
        vr.pp.bin_cells(_study[_study.obs["condition"] == name].copy(), size, library_key="sample")
        for name, size in sizes.items()
    ]
    with pytest.warns(UserWarning, match="differ in size, from 40 to 60"):
        compared(ad.concat(parts), library_key="sample")


def test_arbitrary_groups_of_real_patients(shared):
    spots, shares = vr.io.read(shared / "data" / "synovium_spots.h5ad"), []
    for chosen in (["RA1", "RA3", "RA5"], ["RA1", "RA4", "RA6"], ["RA1", "RA2", "RA5"], ["RA1", "RA3", "RA6"]):
        spots.obs["split"] = pd.Categorical(spots.obs["subject"].isin(chosen))
        with pytest.warns(UserWarning, match="differ in size|depth differs"):  # the study used two kinds of array
            shares.append((compared(spots, "split", library_key="sample")["pval"].dropna() < 0.05).mean())
    assert np.mean(shares) < 0.07
