"""The cache of compiled kernels, under conditions that only a new process can have."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import vrmle as vr

SUM = """
import numpy as np, scipy.sparse
from vrmle._core.linalg.margins import column_sums
print(column_sums(scipy.sparse.csr_matrix(np.ones((4, 2), "{}"))).sum())
"""


def start(code, cwd=None, **variables):
    env = os.environ | {name: str(value) for name, value in variables.items()}
    return subprocess.Popen([sys.executable, "-c", code], env=env, cwd=cwd, stdout=-1, stderr=-1, text=True)


def test_processes_that_start_together_share_a_cache_and_survive_its_damage(tmp_path):
    kinds = ["float32", "int64", "float64", "float32"]
    first = [start(SUM.format(kind), NUMBA_CACHE_DIR=tmp_path) for kind in kinds]
    assert [job.communicate()[0] for job in first] == ["8.0\n"] * 4
    again = start("".join(SUM.format(kind) for kind in kinds), NUMBA_CACHE_DIR=tmp_path).communicate()
    assert again == ("8.0\n" * 4, "")
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    printed, said = start(SUM.format("float32"), NUMBA_CACHE_DIR=tmp_path).communicate()
    assert printed == "8.0\n" and "Compiling" in said


def test_a_full_disk_only_costs_time(tmp_path):
    code = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))" + SUM.format("float32")
    assert start(code, NUMBA_CACHE_DIR=tmp_path, PYTHONDONTWRITEBYTECODE=1).communicate()[0] == "8.0\n"
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_change_to_any_kernel_outdates_them_all(tmp_path):
    shutil.copytree(Path(vr.__file__).parent, tmp_path / "vrmle", ignore=shutil.ignore_patterns("__pycache__"))

    def cached():
        start(SUM.format("float32"), tmp_path, NUMBA_CACHE_DIR=tmp_path / "cache").communicate()
        return {path.name for path in tmp_path.rglob("*.nbc")}

    before = cached()
    with open(tmp_path / "vrmle" / "_core" / "linalg" / "simd.py", "a") as file:
        file.write("# another release")
    after = cached()
    assert len(before) == len(after) == 1 and before != after


def test_a_disabled_compiler_is_explained():
    assert "NUMBA_DISABLE_JIT is set" in start(SUM.format("float32"), NUMBA_DISABLE_JIT=1).communicate()[1]


@pytest.mark.parametrize(
    "damage",
    [
        "del numba.core.caching.FunctionCache",
        "numba.core.caching.FunctionCache.__init__ = lambda self, function, more: None",
        "del numba.core.caching.Cache.load_overload, numba.core.caching.Cache._save_overload",
        "del numba.core.cpu.CPUTargetOptions",
    ],
)
def test_a_numba_with_other_private_parts_only_costs_time(tmp_path, damage):
    solve = """
import vrmle._core.icar.maximise as m, numpy as np
m.maximise(np.array([[0, 0, -1.0]]), np.array([[0, -4.0]]), np.linspace(-1, 1, 8), out := np.empty((1, 3)))
print(abs(out[0, 0]) < 1e-9)
"""
    assert (
        start(f"import numba; numba.njit(lambda: 0)()\n{damage}{solve}", NUMBA_CACHE_DIR=tmp_path).communicate()[0]
        == "True\n"
    )
