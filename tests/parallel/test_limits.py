import gc
import os
import subprocess
import sys
import tracemalloc

import pytest
from builders import patchy
from threadpoolctl import threadpool_info, threadpool_limits

import vrmle as vr
from vrmle._core.icar.factors import Factors
from vrmle._parallel import limits
from vrmle._parallel.threads import count_threads, progress, threads


@pytest.mark.parametrize(
    ("variables", "files", "expected"),
    [
        ({}, {"cpu.max": "max 100000"}, 64),
        ({"SLURM_CPUS_PER_TASK": "4", "OMP_NUM_THREADS": "6,2"}, {}, 4),
        ({"SLURM_CPUS_PER_TASK": "", "OMP_NUM_THREADS": "6,2"}, {}, 6),
        ({"OMP_NUM_THREADS": "8"}, {"cpu.max": "250000 100000"}, 3),
        ({}, {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({}, {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_default_is_the_smallest_limit(monkeypatch, tmp_path, variables, files, expected):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert count_threads(None) == expected and count_threads(100) == 100


def test_blas_is_held_at_one_thread_and_restored():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        assert counts() == {2}
        with pytest.raises(ZeroDivisionError), threads(2) as mapper:
            assert counts() == {1}
            mapper(lambda x: 1 / x, [0])
        assert counts() == {2}


def test_a_fit_that_cannot_fit_in_memory_is_refused_at_once():
    code = """
import resource, anndata, numpy as np, psutil, scipy.sparse, vrmle
spots = anndata.AnnData(scipy.sparse.eye(40_000, 5000, format="csr"))
spots.obsm["spatial"] = np.argwhere(np.ones((200, 200)))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
vrmle.tl.fit(spots)
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "need about 8.0 GB of memory" in said and "Run vrmle.tl.screen" in said


def test_calibration_memory_follows_the_matrix_and_not_the_counts():
    vr.tl.calibration(patchy(100, 4), binned=False, n_genes=4)
    tracemalloc.start()
    vr.tl.calibration(patchy(100, 4, depth=200_000), binned=False, n_genes=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_progress_bar_never_reaches_a_log(monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with progress(10, "Screening") as bar:
        assert bar.disable != is_terminal


@pytest.mark.parametrize("step", [vr.tl.screen, vr.tl.fit, lambda bins: vr.tl.compare_regions(bins, "region")])
def test_factors_are_freed_without_the_garbage_collector(step):
    bins = vr.pp.bin_cells(vr.datasets.demo_tissue()[:, :8].copy(), 25)
    step(bins.copy())  # compiling leaves cycles of its own
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is Factors for each in gc.get_objects())
        step(bins)
        assert sum(type(each) is Factors for each in gc.get_objects()) == before
    finally:
        gc.enable()
