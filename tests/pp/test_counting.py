"""Molecules, cell types and gene sets in bins."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import screened_table, with_genes
from numpy.testing import assert_allclose

import vrmle as vr
from vrmle._core.linalg import tally
from vrmle.cli import main
from vrmle.io import _molecules


def grouped(table, size):
    kept = table[(table["qv"] >= 20) & table.get("is_gene", True)]
    places = [(np.floor(kept[name].astype(float) / size) + 0.5) * size for name in ("x_location", "y_location")]
    return kept.groupby([*places, "feature_name"]).size().to_dict()


def entries_of(bins):
    counts = bins.X.tocoo()
    return dict(
        zip(zip(*bins.obsm["spatial"][counts.row].T, bins.var_names[counts.col], strict=True), counts.data, strict=True)
    )


@pytest.mark.parametrize("form", ["folder", "csv", "bytes", "frame"])
def test_the_ileum_equals_a_plain_group_by(shared, tmp_path, form):
    source = shared / "data" / "xenium_v3_ileum_tiny"
    table = pd.read_parquet(source / "transcripts.parquet")
    if form == "csv":
        table.to_csv(source := tmp_path / "transcripts.csv.gz", index=False)
    elif form == "bytes":  # as the first runs were, with controls known only by name
        table.drop(columns="is_gene").assign(feature_name=table["feature_name"].str.encode("utf-8")).to_parquet(
            source := tmp_path / "t.parquet"
        )
    assert entries_of(vr.pp.bin_transcripts(table if form == "frame" else source, 5)) == grouped(table, 5)


@pytest.fixture
def molecules():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-100, 300, (2, 30_000)).round(2)
    names = np.where((x < 50) & (rng.random(len(x)) < 0.3), "left", rng.choice([f"g{n}" for n in range(12)], len(x)))
    return pd.DataFrame(
        {"x_location": x, "y_location": y, "feature_name": names, "qv": rng.uniform(15, 40, len(x)).round(1)}
    )


def test_many_batches_and_merges(molecules, tmp_path, monkeypatch):
    monkeypatch.setattr(_molecules, "_ROWS", 700)
    monkeypatch.setattr(tally, "_LEAST_WAITING", 50)
    molecules.to_parquet(tmp_path / "transcripts.parquet", row_group_size=2500)
    assert entries_of(vr.pp.bin_transcripts(tmp_path, 20)) == grouped(molecules, 20)


@pytest.mark.parametrize("platform", ["MERSCOPE", "CosMx", "spreadsheet"])
def test_other_tables(molecules, tmp_path, platform):
    good = molecules[molecules["qv"] >= 20]
    x, y, name = good["x_location"] + 0.001, good["y_location"] + 0.001, good["feature_name"]
    if platform == "MERSCOPE":
        table = pd.DataFrame({"global_x": x, "global_y": y, "x": 1.0, "y": 2.0, "gene": name})
        pd.concat([table, table[:9].assign(gene="Blank-7")]).to_csv(tmp_path / "detected_transcripts.csv")
    elif platform == "CosMx":
        pd.DataFrame({"x_local_px": 3, "x_global_px": x / 0.12028, "y_global_px": y / 0.12028, "target": name}).to_csv(
            tmp_path / "S1_tx_file.csv", index=False
        )
    else:
        text = "Run 1\r\n" + molecules.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=",") + ";;;\n\n"
        (tmp_path / "transcripts.csv").write_bytes(text.encode("utf-16"))
    assert entries_of(vr.pp.bin_transcripts(tmp_path, 20)) == grouped(molecules, 20)


@pytest.mark.parametrize("name", ["transcripts.parquet", "transcripts.csv.gz", "transcripts.csv"])
def test_a_file_that_is_cut_off_or_lacks_a_column(molecules, tmp_path, name):
    path = tmp_path / name
    write = pd.DataFrame.to_parquet if "parquet" in name else pd.DataFrame.to_csv
    write(molecules, path, index=False)
    content = path.read_bytes()
    path.write_bytes(content[: content.rindex(b"\n", 0, len(content) // 2) + 4])
    with pytest.raises(ValueError, match=f"{name}.*truncated"):
        vr.pp.bin_transcripts(path, 20)
    write(molecules.drop(columns="feature_name"), path, index=False)
    with pytest.raises(ValueError, match="no column gene"):
        vr.pp.bin_transcripts(path, 20)


def test_the_command_on_molecules_and_sets(molecules, tmp_path, capsys):
    molecules.to_parquet(tmp_path / "transcripts.parquet")
    (tmp_path / "sets.gmt").write_text("one side\t\tLEFT\tG1\tg2\neven\tna\tg3\tg4\tg5\tg99\nsmall\tna\tg6\n")
    flags = ["--transcripts", "--gene-sets", str(tmp_path / "sets.gmt"), "--top", "1"]
    assert main(["screen", str(tmp_path), "-o", str(tmp_path / "out"), *flags]) == 0
    assert (
        "Warning" not in capsys.readouterr().out and pd.read_csv(tmp_path / "out" / "results.csv")["gene"][0] == "left"
    )
    bins, sets = (
        ad.read_h5ad(tmp_path / "out" / "bins.h5ad"),
        pd.read_csv(tmp_path / "out" / "gene_sets.csv", index_col=0),
    )
    assert (
        list(bins.obsm["vrmle_design"]) == ["intercept", "log_library_size", "x", "y"]
        and sets.loc["even", "n_found"] == 3
    )
    assert "molecules" in (tmp_path / "out" / "report.html").read_text().partition('class="lead"')[2][:200]
    assert "2 gene sets were measured" in (tmp_path / "out" / "gene_sets" / "report.html").read_text()
    vr.pl.grid(bins)


def test_types_are_spatial_but_not_once_shuffled(real):
    cells, rng, shuffled = real("crop"), np.random.default_rng(0), []
    types = vr.pp.count_types(cells, "cell_type", 50)
    assert types.X.sum() == cells.n_obs
    # The crop's tumour is DCIS. Its 26 invasive cells are too few to tell.
    assert (screened_table(types).loc[["DCIS_1", "DCIS_2"], "pval_adj"] < 0.05).all()
    vr.tl.programs(types)
    vr.tl.smooth(types)
    assert vr.get.programs(types).loc[["CD4+_T_Cells", "CD8+_T_Cells"], "program"].nunique() == 1
    assert types.layers["vrmle_smooth"].max() <= 1e4 and np.median(
        np.nansum(types.layers["vrmle_smooth"], axis=1)
    ) == pytest.approx(1e4, rel=0.05)
    assert "Cells per" in vr.pl.smooth(types, "DCIS_2").figure.axes[-1].get_ylabel()
    for _ in range(25):
        cells.obs["shuffled"] = rng.permutation(cells.obs["cell_type"])
        shuffled.append(screened_table(vr.pp.count_types(cells, "shuffled", 50))["pval"].dropna())
    assert (pd.concat(shuffled) < 0.05).mean() <= 0.07


def test_a_set_equals_the_sum_of_its_genes(cells):
    members = ["Domain1", "Flat2", "Hotspot1"]
    cells.obs["library_size"] = cells.X.sum(axis=1).A1
    by_hand = vr.pp.bin_cells(
        with_genes(cells, mine=cells[:, members].X.sum(axis=1).A1), 40, library_size="library_size"
    )
    table = pd.DataFrame(
        {
            "source": ["mine"] * 3 + ["all"] * 40,
            "target": [name.upper() for name in (*members, *cells.var_names)],
            "weight": 0.5,
        }
    )
    for sets in (
        vr.pp.gene_sets(vr.pp.bin_cells(cells, 40), table),
        vr.pp.bin_cells(vr.pp.gene_sets(cells, table), 40),
    ):
        columns = ["pval", "score", "sigma2_u", "spatial_cv"]
        assert_allclose(
            screened_table(sets).loc[["mine"], columns], screened_table(by_hand).loc[["mine"], columns], rtol=1e-9
        )
        assert sets.var.loc["mine", "top_gene"] == members[cells[:, members].X.sum(axis=0).argmax()]
    with pytest.raises(ValueError, match="negative weight for 'FLAT2'"):
        vr.pp.gene_sets(cells, table.assign(weight=np.where(table.index == 1, -1, 1)))
    with pytest.raises(ValueError, match="same kind of name"):
        vr.pp.gene_sets(cells, {"a": ["ENSG1", "ENSG2", "ENSG3"]})
