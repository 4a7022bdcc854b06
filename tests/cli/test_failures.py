"""Real signals and real limits, in a process of their own."""

import os
import signal
import subprocess
import sys

import anndata as ad
import h5py
import pytest

from vrmle.cli import main


def command(source, out, preamble, *flags):
    code = f"import os, resource, signal, sys\n{preamble}\nfrom vrmle.cli import main\nsys.exit(main(sys.argv[1:]))"
    arguments = ["screen", source, "-o", out, "--top", "0", "--overwrite", *flags]
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def earlier(cells, tmp_path):
    cells.write_h5ad(source := tmp_path / "cells.h5ad")
    assert main(["screen", str(source), "-o", str(tmp_path / "out"), "--top", "0", "--bin-size", "80"]) == 0
    return source, tmp_path / "out"


#: Audit hooks and profilers choose the moment. The signal and all that follows are real.
RENAMING = """
sys.addaudithook(lambda event, args: event == "os.rename" and "/old/" in str(args[1]) and os.kill(os.getpid(), {}))
"""
WRITING = """
def watch(frame, event, _):
    if event == "call" and frame.f_code.co_qualname == "_Forgiving.write":
        sys.setprofile(None)
        os.kill(os.getpid(), {})
sys.addaudithook(lambda event, args: event == "open" and str(args[0]).endswith("bins.h5ad") and sys.setprofile(watch))
"""


@pytest.mark.parametrize(
    ("moment", "number"),
    [(RENAMING, signal.SIGINT), (WRITING, signal.SIGINT), (WRITING, signal.SIGTERM)],
    ids=["renaming", "writing", "terminated"],
)
def test_a_signal_leaves_one_whole_result(earlier, moment, number):
    source, out = earlier
    before = contents(out)
    preamble = "signal.signal(signal.SIGINT, signal.default_int_handler)" + moment.format(int(number))
    done = command(source, out, preamble, "--bin-size", 40)
    assert done.returncode == 128 + number and "interrupted" in done.stderr
    if moment is WRITING:
        assert contents(out) == before
    else:
        assert contents(out).keys() == before.keys() and ad.read_h5ad(out / "bins.h5ad").n_obs > 300


def test_a_file_size_limit_is_a_clear_error(earlier):
    source, out = earlier
    before = contents(out)
    done = command(source, out, "resource.setrlimit(resource.RLIMIT_FSIZE, (400_000,) * 2)", "--bin-size", 10)
    assert done.returncode == 1 and done.stderr.startswith("vrmle: error: Cannot write") and contents(out) == before


def test_unused_layers_are_never_read(cells, tmp_path):
    cells.write_h5ad(source := tmp_path / "cells.h5ad")
    with h5py.File(source, "r+") as file:  # reading it would fail: its data is in a file that does not exist
        layer = file["layers"].create_dataset(
            "scaled", cells.shape, "f8", external=[(os.devnull + "/gone", 0, h5py.h5f.UNLIMITED)]
        )
        layer.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    for flags in ([], ["--no-binning"]):
        assert main(["screen", str(source), "-o", str(tmp_path / "out"), "--top", "0", "--overwrite", *flags]) == 0
