import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import totals
from scipy import sparse
from scipy.spatial import cKDTree

import vrmle as vr


def leaky(leak, seed=0):
    """Simulated: three types in patches, each with 15 markers. Only g45 varies within a type, the first.

    Returns the cells, and the share of each gene's counts in the first type that came from the others.
    """
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1000, (7000, 2))
    niche = 2 * np.sin(xy @ rng.normal(0, 1 / 60, (2, 3)))
    kind = (niche + rng.gumbel(size=niche.shape)).argmax(axis=1)
    profiles = np.where((np.arange(60) // 15 == np.arange(3)[:, None]) | (np.arange(60) >= 45), 1, 0.01)
    means = (profiles / profiles.sum(axis=1, keepdims=True))[kind] * rng.lognormal(5, 0.3, (7000, 1))
    means[kind == 0, 45] *= np.exp(np.sin(xy[kind == 0, 0] / 70))
    near = cKDTree(xy).query(xy, 5)[1][:, 1:]
    foreign = leak * (means[near] * (kind[near] != kind[:, None])[..., None]).mean(axis=1)
    means = (1 - leak) * means + leak * means[near].mean(axis=1)
    obs = pd.DataFrame({"type": pd.Categorical(np.array(["T/NK", "B <b>", "7"])[kind])}).rename(index=str)
    cells = ad.AnnData(sparse.csr_matrix(rng.poisson(means)), obs, pd.DataFrame(index=[f"g{g}" for g in range(60)]))
    cells.obsm["spatial"] = xy
    return cells, foreign[kind == 0].sum(axis=0) / means[kind == 0].sum(axis=0)


@pytest.fixture(scope="module")
def screened():
    cells, truth = leaky(0.25)
    return vr.tl.screen_within(cells, "type", copy=True), truth


def test_leaked_genes_are_told_from_the_types_own(screened):
    cells, truth = screened
    table = vr.get.within(cells, "T/NK")
    assert table["gene"][0] == "g45" and table["verdict"][0] == "spatial"
    table = table.set_index("gene").loc[cells.var_names]
    assert (table["verdict"][15:45] == "spillover").mean() > 0.8
    assert set(table["source"][15:30].dropna()) == {"B <b>"} and set(table["source"][30:45].dropna()) == {"7"}
    assert np.abs(table["spillover"] - truth).median() < 0.1
    assert (vr.get.within(cells)["verdict"] == "spatial").sum() <= 4


def test_without_a_leak_nothing_is_blamed_on_one():
    table = vr.get.within(vr.tl.screen_within(leaky(0)[0], "type", copy=True))
    assert list(table.loc[table["verdict"] == "spatial", "gene"]) == ["g45"] and table["spillover"].median() < 0.02


def test_unlabelled_cells_are_sources_and_small_types_are_skipped(screened):
    cells = screened[0].copy()
    labels = cells.obs["type"].astype(object).where(cells.obs["type"] != "7")
    labels.iloc[:10] = "rare"
    cells.obs["type"] = labels
    with pytest.warns(UserWarning, match="labels have changed"):
        vr.get.within(cells)
    vr.tl.screen_within(cells, "type")
    table = vr.get.within(cells, "T/NK").set_index("gene").loc[cells.var_names]
    assert set(table["source"][30:45].dropna()) == {"(unlabelled)"}
    with pytest.raises(KeyError, match=r"skipped\. It has 10 cells"):
        vr.get.within(cells, "rare")


def test_backed_input_and_a_round_trip(screened, tmp_path):
    screened[0].write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    expected = vr.get.within(screened[0], 7)
    as_text = dict.fromkeys(["group", "verdict", "source"], object)  # pandas 3 reads categories back as its own str
    pd.testing.assert_frame_equal(vr.get.within(backed, 7).astype(as_text), expected.astype(as_text))
    vr.tl.screen_within(backed, "type", groups=[7])
    assert vr.get.within(backed).drop(columns="group").equals(expected.drop(columns="group"))
    assert (
        "spill-over from"
        in vr.pl.within(backed, 7, expected.query("verdict == 'spillover'")["gene"].iloc[0]).get_title()
    )
    backed.file.close()


def test_overlapping_samples_do_not_leak_into_each_other():
    both = ad.concat({"a": leaky(0.25, 1)[0], "b": leaky(0.25, 2)[0]}, label="sample", index_unique="-")
    vr.tl.screen_within(both, "type", library_key="sample")
    own = vr.get.within(both).query("verdict == 'spatial'")
    assert own["gene"].iloc[0] == "g45" and len(own) <= 4 and len(vr.pl.within(both, "T/NK", "g45")) == 2


def test_the_spillover_null_on_ones_own_tissue(screened):
    cells = screened[0].copy()
    rates = vr.tl.calibration(cells, groupby="type", n_genes=300).loc["spillover"]
    assert rates["n_genes"] >= 300 and rates["fpr_0.05"] > 0.2 and rates["called"] < 0.05
    assert "called spatial" in vr.pl.calibration(cells).get_legend().get_texts()[-1].get_text()


def test_bad_input(cells, bins):
    with pytest.raises(ValueError, match="These are bins"):
        vr.tl.screen_within(bins, "cell_type")
    with pytest.raises(KeyError, match="Did you mean 'Immune'"):
        vr.tl.screen_within(cells, "cell_type", groups="immune")
    with pytest.raises(ValueError, match="No type can be screened"):
        vr.tl.screen_within(cells, "cell_type", min_cells=10**6)
    cells.obs["area"] = totals(cells) / 7
    with pytest.raises(ValueError, match="cell types or clusters"):
        vr.tl.screen_within(cells, "area")
    assert "vrmle_within" not in cells.uns


def test_the_real_crop(real):
    cells = vr.tl.screen_within(real("crop"), "cell_type", copy=True)
    own = vr.get.within(cells).query("verdict == 'spatial'").groupby("group", observed=False)["gene"].agg(set)
    assert {"ADH1B", "SFRP4"} <= own["Stromal"] and "MS4A1" in own["B_Cells"]
    for group in ("CD4+_T_Cells", "CD8+_T_Cells", "Macrophages_1", "Macrophages_2"):
        assert not (own[group] if isinstance(own[group], set) else set()) & {"ERBB2", "ANKRD30A", "CEACAM6", "KRT6B"}


def test_a_source_gives_only_what_it_has(real):
    cells = real("crop")
    vr.tl.screen_within(cells, "cell_type")
    table = vr.get.within(cells).set_index(["group", "gene"])
    assert set(table.loc["DCIS_2"].loc[["PGR", "ESR1"], "verdict"]) == {"spatial"}
    assert table.loc[("DCIS_2", "MKI67"), "verdict"] != "spillover"
    immune = table.loc[["CD4+_T_Cells", "CD8+_T_Cells", "Macrophages_1", "Macrophages_2"]]
    assert "spatial" not in set(immune.loc[(slice(None), ["ERBB2", "ANKRD30A", "CEACAM6", "KRT6B"]), "verdict"])
    held = cells.to_df().groupby(cells.obs["cell_type"], observed=True).sum().stack()
    elsewhere = held.groupby(level=1).transform("sum") - held
    assert not (table["spillover"] * held[table.index] > 1.5 * elsewhere[table.index]).any()
