"""Stereo-seq, Slide-seq, Curio and plain folders. All files are simulated, but for those in ``shared``."""

import gzip
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from builders import patchy, screened_table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import mmwrite

import vrmle as vr
from vrmle.cli import main
from vrmle.io._platforms import READERS


@pytest.fixture(scope="module")
def truth():
    cells = patchy(600, 12, n_spatial=3, depth=60)
    cells.obsm["spatial"] = cells.obsm["spatial"].round()
    cells.obs_names = [str(number + 1) for number in range(cells.n_obs)]
    return cells


def rows_of(cells):
    entries = cells.X.tocoo()
    x, y = (2 * cells.obsm["spatial"][entries.row]).astype(int).T
    return pd.DataFrame(
        {"gene": entries.col, "x": x, "y": y, "count": entries.data.astype(int), "cell": entries.row + 1}
    )


def gem(cells, folder, with_cells=False):
    rows = rows_of(cells)
    table = rows[["x", "y"]].assign(geneID="ENS", geneName=cells.var_names[rows["gene"]], MIDCount=rows["count"])
    table = table.assign(CellID=rows["cell"]) if with_cells else table
    header = f"#FileFormat=GEMv0.2\n#BinType={'CellBin' if with_cells else 'Bin'}\n#Stereo-seqChip=A02183C1\n"
    (path := folder / "chip.gem.gz").write_bytes(gzip.compress((header + table.to_csv(sep="\t", index=False)).encode()))
    return path


def gef(cells, folder, with_cells=False):
    def runs(lengths):
        return np.cumsum(lengths) - lengths, lengths

    names = np.array(list(cells.var_names), "S32")
    rows = rows_of(cells)
    with h5py.File(path := folder / "chip.gef", "w") as file:
        file.attrs["resolution"] = [500]
        if with_cells:
            columns = np.arange(1, cells.n_obs + 1), *runs(np.diff(cells.X.indptr)), *(2 * cells.obsm["spatial"]).T
            file["cellBin/cell"] = np.rec.fromarrays(np.array(columns, np.int32), names="id,offset,geneCount,x,y")
            file["cellBin/gene"] = np.rec.fromarrays([names], names="geneName")
            file["cellBin/cellExp"] = np.rec.fromarrays(rows[["gene", "count"]].T.to_numpy("u2"), names="geneID,count")
        else:
            rows = rows.sort_values("gene")
            file["geneExp/bin1/expression"] = np.rec.fromarrays(
                rows[["x", "y", "count"]].T.to_numpy(), names="x,y,count"
            )
            file["geneExp/bin1/gene"] = np.rec.fromarrays(
                [names, *runs(np.bincount(rows["gene"]))], names="gene,offset,count"
            )
    return path


def positions(cells, scale, columns):
    return pd.DataFrame(cells.obsm["spatial"] / scale, cells.obs_names, columns)[::-1]


def puck(cells, folder):
    positions(cells, 0.65, ["xcoord", "ycoord"]).to_csv(folder / "BeadLocationsForR.csv", index_label="barcodes")
    cells.to_df().astype(int).T.to_csv(path := folder / "MappedDGEForR.csv")
    return path


def digital_expression(cells, folder):
    positions(cells, 0.65, ["x", "y"]).to_csv(folder / "P1_bead_locations.csv", header=False)
    path = folder / "P1.digital_expression.txt.gz"
    cells.to_df().astype(int).T.to_csv(path, sep="\t", index_label="GENE")
    return path


def matrix_folder(cells, folder, prefix="", matrix="counts.mtx", table="coordinates.csv", columns=("x", "y")):
    positions(cells, 1, list(columns)).to_csv(folder / f"{prefix}{table}")
    (folder / f"{prefix}genes.tsv").write_text("\n".join(cells.var_names))
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(cells.obs_names))
    mmwrite(path := folder / f"{prefix}{matrix}", cells.X.T)
    return path


def curio(cells, folder):
    names = "S1_", "MoleculesPerMatchedBead.mtx", "MatchedBeadLocation.csv", ("SPATIAL_1", "SPATIAL_2")
    return matrix_folder(cells, folder, *names)


CELLS = {
    "gem": lambda cells, folder: gem(cells, folder, True),
    "gef": lambda cells, folder: gef(cells, folder, True),
    "puck": puck,
    "digital expression": digital_expression,
    "curio": curio,
    "plain": matrix_folder,
}


@pytest.mark.parametrize("form", CELLS)
def test_cells_and_beads_come_back_whole(truth, tmp_path, form):
    CELLS[form](truth, tmp_path)
    found = vr.io.read(tmp_path)[truth.obs_names, truth.var_names]
    assert_array_equal(found.X.toarray(), truth.X.toarray())
    assert_allclose(found.obsm["spatial"], truth.obsm["spatial"], atol=1e-9)
    assert found.uns.get("spatial_unit") == (None if form == "plain" else "µm")
    ratio = vr.io.read(tmp_path, unit_size=2).obsm["spatial"].sum() / truth.obsm["spatial"].sum()
    assert ratio == pytest.approx(2 / {"gem": 0.5, "gef": 0.5, "curio": 1, "plain": 1}.get(form, 0.65))


@pytest.mark.parametrize("write", [gem, gef])
def test_squares_hold_every_count(truth, tmp_path, write):
    found = vr.pp.bin_transcripts(write(truth, tmp_path), 40)
    expected = truth.to_df().groupby(list((truth.obsm["spatial"] // 40).T[::-1])).sum()
    assert_array_equal(found[:, truth.var_names].X.toarray(), expected)
    assert vr.io.read(tmp_path).X.sum() == truth.X.sum()


@pytest.mark.parametrize("write", [gem, gef, puck, curio, matrix_folder])
def test_a_file_that_is_cut_short_is_named(truth, tmp_path, write):
    path = write(truth, tmp_path)
    path.write_bytes(path.read_bytes()[: int(0.6 * path.stat().st_size)])
    with pytest.raises(ValueError, match=path.name):
        vr.io.read(tmp_path)


@pytest.mark.parametrize("write", [puck, curio])
def test_positions_of_another_run_are_named(truth, tmp_path, write):
    write(truth, tmp_path)
    (table,) = tmp_path.glob("*Location*")
    table.write_text("\n".join(table.read_text().split("\n")[:300]))
    with pytest.raises(ValueError, match=table.name):
        vr.io.read(tmp_path)


@pytest.mark.parametrize("write", [gef, puck, curio])
def test_the_command_reaches_a_report(truth, tmp_path, write):
    write(truth, tmp_path)
    assert main(["screen", str(tmp_path), "-o", str(out := tmp_path / "out"), "--bin-size", "50", "--top", "0"]) == 0
    assert set(pd.read_csv(out / "results.csv")["gene"][:3]) == {"g0", "g1", "g2"} and (out / "report.html").exists()


def test_the_real_gem_and_puck(shared, tmp_path):
    assert main(["screen", str(shared / "data" / "stereoseq_brain_crop"), "-o", str(tmp_path), "--top", "0"]) == 0
    assert ad.read_h5ad(tmp_path / "bins.h5ad").X.sum() == 131_002 and (tmp_path / "report.html").exists()
    folder = shared / "data" / "slideseq_cerebellum_tiny"
    assert_array_equal(vr.io.read(folder).X.toarray().T, pd.read_csv(folder / "MappedDGEForR.csv", index_col=0))


def test_null_genes_on_very_uneven_beads():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 700, (4000, 2))
    depth = rng.lognormal(3.5, 1.1, len(xy)) * np.exp(0.7 * np.sin(xy[:, 0] / 90))
    means = np.outer(depth, rng.dirichlet(np.full(1500, 0.7))) * rng.gamma(2, 0.5, (len(xy), 1500))
    beads = ad.AnnData(sparse.csr_matrix(rng.poisson(means)), obsm={"spatial": xy})
    for units in (vr.pp.bin_cells(beads, 30), beads):
        assert (screened_table(units)["pval"].dropna() < 0.05).mean() < 0.07


def test_a_square_lattice_in_space_rangers_layout(truth, tmp_path, caplog):
    row, column = np.divmod(np.arange(truth.n_obs), 25)
    table = pd.DataFrame([0 * row + 1, row, column, 40 * row, 40 * column], columns=truth.obs_names).T
    table.to_csv(tmp_path / "tissue_positions_list.csv", header=False)
    mmwrite(tmp_path / "matrix.mtx", truth.X.T)
    (tmp_path / "barcodes.tsv").write_text("\n".join(truth.obs_names))
    (tmp_path / "features.tsv").write_text("\n".join(f"{name}\t{name}\tGene Expression" for name in truth.var_names))
    assert_allclose(vr.io.read(tmp_path).obsm["spatial"][:, 0], 100 * column)
    assert "unit_size=" in caplog.text
    assert_allclose(vr.io.read(tmp_path, unit_size=0.5).obsm["spatial"][:, 0], 20 * column)


@pytest.mark.parametrize("form", ["plain", "squares"])
def test_the_reports_command_repeats_the_unit_size(truth, tmp_path, form):
    (run := tmp_path / "run").mkdir()
    (gem if form == "squares" else CELLS[form])(truth, run)
    flags = ["--unit-size", "1.25", "--bin-size", "100", "--top", "0"]
    assert main(["screen", str(run), "-o", str(tmp_path / "out"), *flags]) == 0
    assert "--unit-size 1.25 " in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_the_reports_command_leaves_the_unit_size_out_for_a_file_in_microns(truth, tmp_path):
    (run := tmp_path / "run").mkdir()
    CELLS["plain"](truth, run)
    vr.io.read(run, unit_size=1.25).write_h5ad(path := tmp_path / "cells.h5ad")
    assert main(["screen", str(path), "-o", str(tmp_path / "out"), "--bin-size", "100", "--top", "0"]) == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "--bin-size 100 " in page and "--unit-size" not in page


def test_the_manual_lists_every_platform():
    manual = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text(encoding="utf-8").lower()
    assert [name for name in READERS if f"{name.lower()} " not in manual] == []
