import csv
import shutil

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from builders import assert_same_results, screen_cells, write_run

import vrmle as vr
from vrmle.cli import main


def run(*arguments):
    return main([str(argument) for argument in arguments])


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def table_in(folder):
    return pd.read_csv(folder / "results.csv", index_col="gene", dtype={"rank": float, "spatial_scale": float})


@pytest.fixture
def source(cells, tmp_path):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    return tmp_path / "cells.h5ad"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "new" / "out"


def test_a_xenium_folder(cells, tmp_path, out, capsys):
    write_run(tmp_path / "run", cells)
    assert run("screen", tmp_path / "run", "-o", out, "--bin-size", 40, "--top", 1) == 0
    assert_same_results(table_in(out), screen_cells(cells))
    best = table_in(out).index[0]
    assert {path.name for path in out.rglob("*.png")} == {"ranking.png", "top_genes.png", f"rank01_{best}.png"}
    assert f"{best}_random" in ad.read_h5ad(out / "bins.h5ad").obs
    assert str(out / "results.csv") in capsys.readouterr().out


def test_the_real_brain(shared, out):
    assert (
        run("screen", shared / "data" / "xenium_v1_mouse_brain", "-o", out, "--bin-size", 50, "--top", 0, "--no-report")
        == 0
    )
    assert table_in(out)["pval"].notna().sum() == 248 and ad.read_h5ad(out / "bins.h5ad").n_obs == 5378


def test_samples_and_covariates(two_samples, tmp_path, out):
    two_samples.obs["area"] = np.random.default_rng(0).random(two_samples.n_obs)
    two_samples.write_h5ad(tmp_path / "both.h5ad")
    flags = [
        "--bin-size",
        "40",
        "--top",
        "0",
        "--sample-key",
        "sample",
        "--extra",
        "area",
        "--composition",
        "cell_type",
    ]
    assert run("screen", tmp_path / "both.h5ad", "-o", out, *flags) == 0
    expected = screen_cells(two_samples, binning={"library_key": "sample"}, extra="area", composition="cell_type")
    assert np.allclose(table_in(out).sort_index()["pval"], expected["pval"])
    assert len(pd.read_csv(out / "results_per_sample.csv")) == 80


@pytest.mark.parametrize("binned", [True, False])
def test_normalised_values_take_their_library_size(cells, tmp_path, out, capsys, binned):
    cells.obs["totals"] = np.asarray(cells.X.sum(axis=1)).ravel()
    cells.X = cells.X.log1p()
    cells.write_h5ad(path := tmp_path / "logged.h5ad")
    command = ["screen", path, "-o", out, "--overwrite", "--top", 0, "--response", "identity"]
    command += [] if binned else ["--no-binning"]
    assert run(*command) == 0
    assert "--library-size" in capsys.readouterr().out
    assert run(*command, "--library-size", "totals") == 0
    assert "Warning" not in capsys.readouterr().out
    assert ad.read_h5ad(out / "bins.h5ad").obs["library_size"].sum() == cells.obs["totals"].sum()


def test_spots_and_bins_are_taken_as_they_are(cells, bins, source, tmp_path):
    bins.write_h5ad(tmp_path / "bins.h5ad")
    for units, path, flags in ((cells, source, ["--no-binning"]), (bins, tmp_path / "bins.h5ad", [])):
        assert run("screen", path, "-o", tmp_path / path.stem, "--top", 0, *flags) == 0
        assert_same_results(table_in(tmp_path / path.stem), vr.get.results(vr.tl.screen(units, copy=True)))


def test_hostile_gene_names(cells, tmp_path, out):
    names = ["=1+1", "@SUM(A1)", "../../up", "-2+3", "a\r=b", " +c", "$x^$"]
    cells = cells[:, [*range(len(names)), -1]].copy()
    cells.var_names = pd.Index([*names, "plain"], dtype=object)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    assert run("screen", tmp_path / "cells.h5ad", "-o", out, "--bin-size", 80) == 0
    with open(out / "results.csv", newline="", encoding="utf-8") as file:
        written = {row[0] for row in csv.reader(file)}
    assert written == {"gene", "plain", "'=1+1", "'@SUM(A1)", "../../up", "'-2+3", "a\r=b", "' +c", "$x^$"}
    assert [path.parent for path in tmp_path.rglob("*.png")] == [out / "figures"] * 10


def test_earlier_results_are_replaced_only_when_asked(source, out, capsys):
    assert run("screen", source, "-o", out, "--top", 1) == 0
    (out / "figures" / "mine.png").write_text("a user's file")
    before = contents(out)
    assert run("screen", source, "-o", out) == 1
    assert "--overwrite" in capsys.readouterr().err and contents(out) == before
    assert run("screen", source, "-o", out, "--top", 0, "--bin-size", 60, "--overwrite") == 0
    assert set(contents(out)) == {
        "report.html",
        "programs.csv",
        "results.csv",
        "bins.h5ad",
        "figures",
        "figures/ranking.png",
        "figures/mine.png",
    }
    assert contents(out)["results.csv"] != before["results.csv"]


def test_a_failed_rename_leaves_earlier_results_whole(source, out):
    run("screen", source, "-o", out, "--top", 0)
    shutil.rmtree(out / "figures")
    (out / "figures").write_text("a file where a folder must go, which fails after the tables have moved")
    before = contents(out)
    assert run("screen", source, "-o", out, "--top", 0, "--bin-size", 60, "--overwrite") == 1
    assert contents(out) == before


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("absent", "", "does not exist"),
        ("absent.h5ad", "", "does not exist"),
        ("broken.h5ad", "", "Cannot read"),
        ("notes.txt", "", "not an .h5ad"),
        ("cells.h5ad", "--bin-size 0.01", "larger --bin-size in that unit"),
        ("cells.h5ad", "--bin-size 600", "Too few bins"),
        ("cells.h5ad", "--sample-key slide", "--sample-key 'slide' is not a column"),
        ("cells.h5ad", "--extra area", "--extra 'area' is not a column"),
        ("cells.h5ad", "--no-binning --bin-size 5", "no effect"),
        ("cells.h5ad", "--n-jobs 0", "--n-jobs 0"),
    ],
)
def test_bad_input_ends_in_one_line(source, out, capsys, name, flags, message):
    source.with_name("broken.h5ad").write_bytes(source.read_bytes()[:5000])
    source.with_name("notes.txt").write_text("text")
    assert run("screen", source.with_name(name), "-o", out, *flags.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("vrmle: error: ") and message in line and not out.parent.exists()


def test_a_bad_flag_ends_in_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        run("screen", "x", "-o", "y", "--top", "-1")
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("demo") == 0 and "report.html" in capsys.readouterr().out
    out = tmp_path / "demo"
    assert set(pd.read_csv(out / "within.csv")["group"]) == set(vr.datasets.demo_tissue().obs["cell_type"])
    assert not table_in(out).index[:30].str.startswith("Flat").any()
    assert pd.read_csv(out / "programs.csv")["program"].nunique() >= 4
    assert pd.read_csv(out / "regions.csv").query("group == 'tumour'")["gene"].iloc[0].startswith("Tumour")
    assert (pd.read_csv(out / "gradient.csv")["pval_adj"] < 0.05).any()


def test_the_simulation_study(out):
    assert run("paper-simulation", "-o", out, "--replicates", 12, "--slow-replicates", 2, "--sides", 5, 8) == 0
    table, runs = pd.read_csv(out / "table1.csv", index_col=[0, 1]), pd.read_csv(out / "replicates.csv")
    mspe = runs.query("method == 'vrmle' and n == 64")["mspe"]
    assert table["replicates"].tolist() == [12, 12, 2, 2, 2, 2, 12, 12]
    assert table.loc[("vrmle", 64), ["mspe", "mspe_se"]].tolist() == pytest.approx([mspe.mean(), mspe.sem()])
    assert 0.7 < mspe.mean() < 2 and (runs["kl"].dropna() >= 0).all()
    assert (out / "kl.png").exists() and (out / "noise_rmse.png").exists()


def test_the_tissue_study_defaults_to_the_papers_data(breast_mirror, out):
    assert run("paper-tissue", "-o", out, "--n-bins", 9) == 0
    methods, ablation = pd.read_csv(out / "table2.csv", index_col=0)["rmse"], pd.read_csv(out / "table3.csv")
    assert list(methods.index) == ["vrmle", "lowrank", "reml", "ml", "bayes"]
    assert methods["vrmle"] == pytest.approx(methods["reml"], abs=1e-6) == ablation["rmse"][0]
    assert len(ablation) == 4 and (out / "decomposition.png").exists()


@pytest.mark.parametrize("name", ["bin_size=50", "layer=2", "two  spaces , here"])
def test_a_path_in_an_error_stays_as_it_is(tmp_path, capsys, name):
    assert run("screen", tmp_path / name / "cells.h5ad", "-o", tmp_path / "out") == 1
    assert str(tmp_path / name / "cells.h5ad") in capsys.readouterr().err


def test_the_library_names_keywords_again_after_the_command(source, out, cells):
    assert run("screen", source, "-o", out, "--sample-key", "slide") == 1
    with pytest.raises(KeyError, match="library_key='slide'"):
        vr.pp.bin_cells(cells, library_key="slide")
