"""Regions, gradients and conditions within cell types, and the test of a change in share."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial import cKDTree

import vrmle as vr
from vrmle.cli import main


@pytest.fixture(scope="module")
def demo():
    cells = vr.datasets.demo_tissue()
    vr.pp.distance(cells, "region", "tumour", key_added="d")
    return cells


def changed(table, cell_type):
    return set(table.query("cell_type == @cell_type and verdict == 'changed'")["gene"])


@pytest.mark.parametrize("question", ["gradient", "regions"])
def test_a_types_own_change_is_told_from_its_neighbours(demo, tmp_path, question):
    cells = demo.copy()
    if question == "gradient":
        vr.tl.gradient(cells, "d", max_distance=200, within="cell_type")
    else:
        vr.tl.compare_regions(cells, "region", within="cell_type")
    cells.write_h5ad(tmp_path / "cells.h5ad")
    cells = ad.read_h5ad(tmp_path / "cells.h5ad")
    table = vr.get.gradient(cells) if question == "gradient" else vr.get.regions(cells, "tumour")
    # The rise is smooth across the outline, which leaves a region's test little to go on.
    assert len({f"Margin{number}" for number in range(1, 6)} & changed(table, "Macrophage")) >= (
        5 if question == "gradient" else 1
    )
    false = {gene for gene in changed(table, "Fibroblast") if not gene.startswith("Hypoxia")}
    assert len(false) <= 0.05 * 74 and all(gene.startswith("Flat") for gene in false)  # chance, and no leak
    leaked = table.query("cell_type == 'Fibroblast' and gene.str.startswith('Tumour')")
    assert set(leaked["verdict"]) == {"spillover"} and set(leaked["source"]) == {"Tumour"}
    plot = getattr(vr.pl, question)
    panel = np.ravel(plot(cells, "Tumour1", cell_type="Fibroblast"))[0]
    assert (
        panel.get_title() == "Tumour1 in Fibroblast\nspill-over from Tumour"
        and "leak" in panel.get_legend().get_texts()[1].get_text()
    )
    assert plot(cells).get_title().startswith("Leading genes")


def test_a_type_on_one_side_only_is_skipped_with_its_reason(demo):
    cells = vr.tl.compare_regions(demo, "region", "tumour", within="cell_type", copy=True)
    assert "0 to compare them with" in cells.uns["vrmle_regions"]["types"].loc["Tumour", "skipped"]
    assert "Tumour" not in set(vr.get.regions(cells)["cell_type"])
    with pytest.raises(ValueError, match="Pass the cells"):
        vr.tl.gradient(vr.pp.bin_cells(demo, 50), "d", within="cell_type")


def test_the_crop_has_no_tumour_genes_in_immune_cells(real):
    cells = real("crop")
    vr.pp.distance(cells, "cell_type", ["DCIS_1", "DCIS_2", "Invasive_Tumor"], key_added="d")
    vr.tl.gradient(cells, "d", max_distance=150, within="cell_type")
    table = vr.get.gradient(cells)
    for name in ("CD4+_T_Cells", "CD8+_T_Cells", "Macrophages_1", "Macrophages_2"):
        assert not changed(table, name) & {"ERBB2", "EPCAM", "KRT7", "FOXA1"}
    assert not changed(table, "Stromal") & {"CD163", "C1QA"} and "MRC1" in changed(table, "Macrophages_1")


def study(seed=0, paired=False, batch=1.0):
    """Treatment doubles g0 in A cells, and makes B cells commoner, whose markers g30 to g39 leak into A."""
    rng, parts = np.random.default_rng(seed), {}
    for number in range(8):
        treated, in_batch, xy = number % 2, number in (0, 1, 3, 5), rng.uniform(0, 400, (1200, 2))
        if not (paired and treated):
            own = rng.lognormal(0, 0.6 if paired else 0.1, 40)
        is_b = rng.random(1200) < 0.2 + 0.4 * treated
        shares = np.where(is_b[:, None] == (np.arange(40) >= 30), 1, 0.05) * own
        shares[~is_b, 0] *= 1 + treated
        shares[:, 10:20] *= batch**in_batch
        shares /= shares.sum(axis=1, keepdims=True)
        counts = rng.poisson(100 * (0.8 * shares + 0.2 * shares[cKDTree(xy).query(xy, 5)[1][:, 1:]].mean(axis=1)))
        obs = {
            "type": np.where(is_b, "B", "A"),
            "arm": "ct"[treated],
            "batch": int(in_batch),
            "mouse": f"m{number // 2 if paired else number}",
        }
        parts[f"s{number}"] = ad.AnnData(
            sparse.csr_matrix(counts), pd.DataFrame(obs).rename(index=str), obsm={"spatial": xy}
        )
    cells = ad.concat(parts, label="sample", index_unique="-")
    cells.var_names = [f"g{number}" for number in range(40)]
    return cells


@pytest.mark.parametrize("paired", [False, True])
def test_conditions_in_which_the_neighbours_differ(paired):
    cells = study(paired=paired)
    vr.tl.compare_conditions(cells, "arm", subject="mouse", within="type", library_key="sample")
    table = vr.get.conditions(cells).reset_index()
    assert changed(table, "A") == {"g0"} and not changed(table, "B")
    assert (table.query("cell_type == 'A'").set_index("gene").loc["g30":"g39", "pval_share_adj"] < 0.05).any()
    assert vr.pl.conditions(cells, "g0", cell_type="A")[0, 0].get_title() == "g0 in A\nchanged"


def only_a(**options):
    cells = study(**options)
    return vr.pp.bin_cells(cells[cells.obs["type"] == "A", :30].copy(), 40, library_key="sample")


def test_a_batch_is_allowed_for_and_a_confounded_one_is_named():
    bins = only_a(batch=2.0)
    vr.tl.compare_conditions(bins, "arm", subject="mouse")
    plain = vr.get.conditions(bins).loc[bins.var_names]
    vr.tl.compare_conditions(bins, "arm", subject="mouse", covariates="batch")
    table = vr.get.conditions(bins).loc[bins.var_names]
    assert plain["log2_share_change"][10:20].mean() > 0.2 > abs(table["log2_share_change"][10:20].mean())
    assert table.loc["g0", "log2_share_change_low"] < 0.95 < table.loc["g0", "log2_share_change_high"]
    assert table["pval_share"].idxmin() == "g0" and (table["pval_share_adj"][10:20] > 0.05).all()
    bins.obs["day"] = np.where(bins.obs["arm"] == "t", "Monday", "Friday")
    with pytest.raises(ValueError, match="'day' is confounded"):
        vr.tl.compare_conditions(bins, "arm", subject="mouse", covariates=["batch", "day"])


def test_the_command_asks_everything_of_each_type(tmp_path):
    cells = study(batch=2.0)
    rows = cells.obs[["sample", "mouse", "arm", "batch"]].drop_duplicates()
    for name in rows["sample"]:
        part = cells[cells.obs["sample"] == name].copy()
        part.obs = part.obs[["type"]].assign(side=np.where(part.obsm["spatial"][:, 0] < 200, "left", "right"))
        part.write_h5ad(tmp_path / f"{name}.h5ad")
    rows.rename(columns={"arm": "condition"}).assign(path=rows["sample"].astype(str) + ".h5ad").to_csv(
        tmp_path / "sheet.csv", index=False
    )
    flags = ["--cell-types", "type", "--covariates", "batch", "--regions", "side", "--distance-to", "B", "--top", "0"]
    assert main(["screen", str(tmp_path / "sheet.csv"), "-o", str(tmp_path / "out"), *flags]) == 0
    tables = {
        name: pd.read_csv(tmp_path / "out" / f"{name}_within.csv") for name in ("conditions", "regions", "gradient")
    }
    assert changed(tables["conditions"], "A") == {"g0"} and not changed(tables["regions"], "A") | changed(
        tables["gradient"], "A"
    )
    assert "spillover" in set(tables["gradient"]["verdict"])
