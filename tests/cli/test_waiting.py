"""What shortens the wait: the early table, the figures' own process, and the compressed AnnData."""

import os

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from vrmle.cli import _analyse, main
from vrmle.cli._background import meanwhile
from vrmle.cli._h5ad import write_h5ad


@pytest.fixture
def arguments(cells, tmp_path):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    return ["screen", str(tmp_path / "cells.h5ad"), "-o", str(tmp_path / "out"), "--top", "1", "--overwrite"]


def test_the_table_can_be_read_before_the_report_is_made(arguments, tmp_path, capsys, monkeypatch):
    early = []

    def read_as_told(*_):
        path = capsys.readouterr().out.split("while the rest is made: ")[1].splitlines()[0]
        early.append((os.path.basename(path), pd.read_csv(path)))

    monkeypatch.setattr(_analyse, "write_report", read_as_told)
    assert main(arguments) == 0 and main(arguments) == 0
    assert [name for name, _ in early] == ["results.csv", "results.new.csv"]  # an earlier result is left alone
    assert early[0][1]["gene"].equals(pd.read_csv(tmp_path / "out" / "results.csv")["gene"])
    assert not (tmp_path / "out" / "results.new.csv").exists()


def test_a_run_that_fails_takes_its_early_table_away(arguments, tmp_path, monkeypatch):
    def fail(*_):
        raise ValueError("no report")

    monkeypatch.setattr(_analyse, "write_report", fail)
    assert main(arguments) == 1 and not (tmp_path / "out").exists()


def test_work_that_fails_in_the_background_is_done_again(tmp_path):
    original = os.getpid()

    def work():
        assert os.getpid() == original
        (tmp_path / "done").touch()

    with meanwhile(work, has_spare_core=True):
        pass
    assert (tmp_path / "done").exists()


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_compressed_counts_are_read_as_they_were(tmp_path, dtype):
    counts = sparse.csr_matrix(np.random.default_rng(0).poisson(0.5, (3000, 500)).astype(dtype))
    write_h5ad(ad.AnnData(counts, layers={"copy": counts}), path := tmp_path / "bins.h5ad", None)
    read = ad.read_h5ad(path)
    assert read.X.dtype == dtype and (counts != read.X).nnz == 0 and (read.layers["copy"] != counts).nnz == 0
    assert path.stat().st_size < counts.data.nbytes + counts.indices.nbytes
