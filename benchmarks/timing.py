"""Clocks, and the call that every speed figure is about."""

import io
import logging
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import vrmle as vr

logging.getLogger("vrmle").setLevel(logging.ERROR)


def cells_to_table(cells: ad.AnnData, bin_size: float = 50) -> pd.DataFrame:
    bins = vr.pp.bin_cells(cells, bin_size)
    vr.tl.screen(bins)
    return vr.get.results(bins)


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def race(calls: Mapping[str, Callable[[], object]], rounds: int = 5) -> pd.Series:
    """Median seconds after one warm-up. The calls take turns, so that a slow spell of the machine hits all."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return pd.Series(np.median(times[1:], axis=0), list(calls))


def in_new_process(code: str, env: Mapping[str, str] | None = None) -> tuple[float, float]:
    """The wall time in seconds and the peak resident memory in GB of a Python program. Linux only."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    start = time.perf_counter()
    output = subprocess.run([sys.executable, "-c", code + report], env=env, check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - start, int(output.stdout.split()[-1]) * 1024 / 1e9


def release(commit: str, folder: Path) -> dict[str, str]:
    """An environment in which Python imports vrmle as it was at that commit."""
    archive = subprocess.run(
        ["git", "archive", commit, "src"], cwd=Path(__file__).parents[1], check=True, capture_output=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as source:
        source.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": str(folder / "src")}


def timed_in_turn(setup: str, steps: list[str], env: Mapping[str, str] | None = None) -> list[float]:
    """The seconds that each of ``steps`` takes in one new process, after ``setup``."""
    timed = [f"start = time.perf_counter()\n{code}\nprint(time.perf_counter() - start)" for code in steps]
    program = "\n".join(["import time", setup, *timed])
    return list(
        map(
            float,
            subprocess.run([sys.executable, "-c", program], env=env, check=True, capture_output=True).stdout.split(),
        )
    )


def timed_in_new_process(setup: str, code: str, env: Mapping[str, str] | None = None) -> float:
    return timed_in_turn(setup, [code], env)[0]
