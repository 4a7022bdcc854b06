"""Threads and progress bars for serial kernels that release the GIL."""

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from vrmle._core.mapper import Mapper, serial
from vrmle._core.options import option
from vrmle._parallel.ahead import compile_ahead
from vrmle._parallel.limits import usable_cores

_lock = threading.Lock()
_blas_limits: list[Any] = []


def count_threads(n_jobs: int | None) -> int:
    """``None`` and -1 mean all usable cores, -2 all but one, and so on."""
    if n_jobs is None:
        return usable_cores()
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            f"{option('n_jobs', n_jobs)} is not a thread count. Pass a positive integer, or None for all cores."
        )
    return int(n_jobs) if n_jobs > 0 else max(1, usable_cores() + 1 + int(n_jobs))


def start_compiling(n_jobs: int | None) -> None:
    """Let a spare core compile what has never been compiled."""
    if count_threads(n_jobs) > 1:
        compile_ahead()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Hold BLAS at one thread. The limit is process-wide, so the last caller to leave restores it."""
    with _lock:
        _blas_limits.append(None if _blas_limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()


@contextmanager
def threads(n_jobs: int | None) -> Iterator[Mapper]:
    """A mapper on ``n_jobs`` threads. BLAS gets one, which also keeps its rounding the same for any count."""
    count = count_threads(n_jobs)
    with single_blas_thread():
        if count == 1:
            yield serial
            return
        pool = ThreadPoolExecutor(count, thread_name_prefix="vrmle")
        try:
            yield lambda function, items: list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


def progress(total: int | None, label: str, unit: str = "gene") -> tqdm:
    """A bar that appears once the work has taken two seconds, on a terminal or in a notebook, and never in a log."""
    watched = getattr(sys.stderr, "isatty", bool)() or type(sys.stderr).__module__.startswith("ipykernel")
    return tqdm(total=total, desc=label, unit=unit, delay=2, leave=False, **({} if watched else {"disable": True}))
