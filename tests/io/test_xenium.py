"""Xenium folders, in the forms in which users bring them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from builders import write_run
from numpy.testing import assert_allclose

import vrmle as vr


@pytest.fixture
def few(cells):
    return cells[:200, :8].copy()


def assert_reads_as(folder, cells, **options):
    read = vr.io.read_xenium(folder, **options)
    assert read.X.format == "csr" and read.X.dtype == np.int32 and (read.X != cells.X).nnz == 0
    assert list(read.var_names) == list(cells.var_names)
    assert_allclose(read.obsm["spatial"], cells.obsm["spatial"], rtol=1e-14)
    return read


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("xenium_v1_mouse_brain", (36602, 248)),
        ("xenium_v4_ovary_tiny", (632, 403)),
        ("xenium_v1_rewritten_in_r", (569, 27)),
    ],
)
def test_real_folders(shared, name, shape):
    cells = vr.io.read_xenium(shared / "data" / name)
    assert cells.shape == shape
    assert np.array_equal(np.asarray(cells.X.sum(axis=1)).ravel(), cells.obs["transcript_counts"])


def test_real_folder_without_a_matrix(shared):
    with pytest.raises(FileNotFoundError, match=r"count matrix is missing.*cell_feature_matrix\.h5"):
        vr.io.read_xenium(shared / "data" / "xenium_v3_no_matrix")


@pytest.mark.parametrize("matrix", ["h5", "mex", "tar"])
@pytest.mark.parametrize("table", ["parquet", "parquet.gz", "csv", "csv.gz"])
def test_every_format_gives_the_same(tmp_path, few, matrix, table):
    rows = write_run(tmp_path, few, matrix=matrix, table=table)
    read = assert_reads_as(tmp_path, few)
    assert list(read.obs_names) == list(rows["cell_id"]) and list(read.obs) == ["transcript_counts"]
    read.write_h5ad(tmp_path / "cells.h5ad")


def test_geo_prefixes(tmp_path, few):
    write_run(tmp_path, few, prefix="GSM1_Region02_")
    assert_reads_as(tmp_path, few)
    write_run(tmp_path, few[:50], prefix="GSM2_", matrix="tar", table="csv.gz")
    with pytest.raises(ValueError, match=r"prefix=.*GSM1_Region02_.*GSM2_"):
        vr.io.read_xenium(tmp_path)
    assert_reads_as(tmp_path, few[:50], prefix="GSM2")
    with pytest.raises(FileNotFoundError, match="The prefixes are"):
        vr.io.read_xenium(tmp_path, prefix="GSM3")


def test_loose_mex_files_and_an_outs_folder(tmp_path, few):
    outs = tmp_path / "outs"
    write_run(outs, few, prefix="GSM1_", matrix="mex")
    for path in list((outs / "GSM1_cell_feature_matrix").iterdir()):
        path.rename(outs / f"GSM1_{path.name}")
    (outs / "GSM1_cell_feature_matrix").rmdir()
    assert_reads_as(tmp_path, few)


@pytest.mark.parametrize("label", [int, lambda i: f"c{i}".encode(), lambda i: f"{i:05d}"])
def test_cells_are_joined_by_id(tmp_path, few, label):
    rows = write_run(tmp_path, few, ids=[label(i) for i in range(1, 201)])
    rows.sample(frac=1, random_state=0).to_parquet(tmp_path / "cells.parquet")
    assert_reads_as(tmp_path, few)


def test_mismatched_ids_are_counted(tmp_path, few):
    write_run(tmp_path, few).iloc[3:].to_parquet(tmp_path / "cells.parquet")
    with pytest.raises(ValueError, match="3 of the 200"):
        vr.io.read_xenium(tmp_path)


def test_only_genes_count(tmp_path, few):
    others = ["Blank Codeword", "A Future Control", "Protein Expression"]
    rows = write_run(tmp_path, few, types=["Gene Expression"] * 5 + others)
    rows.assign(total_counts=10_000, transcript_counts=few.X[:, :5].sum(axis=1).A1).to_parquet(
        tmp_path / "cells.parquet"
    )
    bins = vr.pp.bin_cells(assert_reads_as(tmp_path, few[:, :5]), 200)
    assert bins.obs["library_size"].sum() == few[:, :5].X.sum()
    assert_reads_as(tmp_path, few[:, 7:], feature_types="Protein Expression")


def test_files_rewritten_in_r(tmp_path, few):
    write_run(tmp_path, few, dtype=np.float64).assign(nucleus_area=np.nan).to_parquet(tmp_path / "cells.parquet")
    assert assert_reads_as(tmp_path, few).obs["nucleus_area"].isna().all()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "cell_feature_matrix.h5"),
        ({}, "cells.parquet"),
        ({"table": "csv.gz"}, "cells.csv.gz"),
        ({"table": "csv"}, "cells.csv"),
        ({"matrix": "tar"}, "cell_feature_matrix.tar.gz"),
        ({"matrix": "mex"}, "cell_feature_matrix/matrix.mtx.gz"),
    ],
)
def test_a_truncated_or_missing_file_is_named(tmp_path, few, options, name):
    write_run(tmp_path, few, **options)
    path = tmp_path / name
    for keep in (path.stat().st_size // 2, 0):
        path.write_bytes(path.read_bytes()[:keep])
        with pytest.raises(ValueError, match=path.name):
            vr.io.read_xenium(tmp_path)
    path.unlink()
    with pytest.raises((FileNotFoundError, ValueError), match=path.name):
        vr.io.read_xenium(tmp_path)


RESAVED = {
    "byte-order mark": lambda t: t.to_csv(index=False).encode("utf-8-sig"),
    "utf-16 with tabs": lambda t: t.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: t.to_csv(index=False).encode("utf-16-be"),
    "decimal commas": lambda t: t.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda t: t.to_csv(index=False, decimal=",").encode(),
    "thousands": lambda t: t.to_csv(index=False, float_format="{:,.3f}".format).encode(),
    "crlf": lambda t: t.to_csv(index=False, lineterminator="\r\n").encode(),
    "cr": lambda t: t.to_csv(index=False, lineterminator="\r").encode(),
    "blank rows": lambda t: t.to_csv(index=False).replace("\n", "\n\n,,,\n").encode(),
    "title in a code page": lambda t: ("sep=,\nCells in µm\n\n" + t.to_csv(index=False)).encode("cp1252"),
    "header case": lambda t: t.rename(columns=lambda c: f" {c.replace('_', ' ').title()}").to_csv(index=False).encode(),
    "row numbers": lambda t: t.to_csv().encode(),
    "ids as decimals": lambda t: t.astype({"cell_id": float}).to_csv(index=False).encode(),
    "zipped under its plain name": lambda t: gzip.compress(t.to_csv(index=False).encode()),
}


@pytest.mark.parametrize("form", RESAVED)
def test_a_resaved_cell_table(tmp_path, few, form):
    few.obsm["spatial"] = (few.obsm["spatial"] * 3).round(3)
    rows = write_run(tmp_path, few, table="csv", ids=range(1, 201))
    expected = vr.io.read_xenium(tmp_path).obs
    (tmp_path / "cells.csv").write_bytes(RESAVED[form](rows))
    pd.testing.assert_frame_equal(assert_reads_as(tmp_path, few).obs, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('cell_id,x_centroid,y_centroid\n1,"1,234","2,345"', "decimals or thousands"),
        ("cell_id,x_centroid,y_centroid\n1,1,5,2,5", "more fields than the header"),
        ("cell_id;x_centroid;y_centroid\n1;12.Mai;2", "'12.Mai' in column x_centroid"),
        ("cell_id;x_centroid;y_centroid\n1;1,5;2.25", "not a number"),
        ("cell_id,x_centroid,y_centroid\n1,,2", "no coordinates"),
        ("cell_id,x_centroid,y_centroid\n1,1,2\n1,3,4", "repeated"),
        ("cell_id,x_centroid\n1,1", "no column y_centroid"),
        ("a,b,c\n1,2,3", "Restore Xenium's header"),
        ("PK\x03\x04", "Save it as CSV"),
    ],
)
def test_a_table_that_needs_a_guess_is_refused(tmp_path, few, text, message):
    write_run(tmp_path, few, table="csv")
    (tmp_path / "cells.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        vr.io.read_xenium(tmp_path)
