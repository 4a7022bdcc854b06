"""Spread genes over a Dask cluster."""

import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import take_columns
from vrmle._core.linalg.simd import LANES
from vrmle._core.log import logger
from vrmle._core.mapper import Mapper
from vrmle._run.engine import Engine
from vrmle._run.threads import count_threads, threads

#: Stored entries sent with one task, about 100 MB, unless a single block of genes has more.
_TASK_ENTRIES = 12_000_000
#: The share of a worker's memory limit that the factors may take. Dask starts to spill at 0.6.
_FACTOR_SHARE = 0.4


@dataclass
class _Shared:
    """What all tasks of one run use on a worker."""

    value: Any
    #: Held by a task that takes the whole worker.
    turn: Any = field(default_factory=threading.Lock)


#: By run. Were they results of tasks, Dask would drop idle copies, and their factors would have to be made again.
_shared: dict[str, _Shared] = {}
#: Runs that have ended. A task that was already under way must not bring theirs back.
_ended: set[str] = set()
_lock = threading.Lock()


def check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "nthreads"):
        raise TypeError(f"client= needs a dask.distributed.Client, not {type(client).__name__}. Use Client(cluster).")


def _release(token: str) -> None:
    with _lock:
        _ended.add(token)
        _shared.pop(token, None)


def _task(token: str, pickled: bytes, work: Callable[..., Any], n_jobs: int, alone: bool, *arguments: Any) -> Any:
    from distributed import get_worker

    with _lock:
        if token in _ended:
            return None
        shared = _shared[token] = _shared.get(token) or _Shared(pickle.loads(pickled))
    if alone:
        n_jobs = max(n_jobs, get_worker().state.nthreads)
    with shared.turn if alone else nullcontext(), threads(n_jobs) as mapper:
        return work(shared.value, *arguments, mapper, count_threads(n_jobs))


def memory_limits(client: Any) -> list[int]:
    """Of each worker. If there is none yet, this waits for one, and says so."""
    if not client.nthreads():
        logger.warning("The Dask cluster has no workers yet: waiting for one. Leave client= out to run here.")
        client.wait_for_workers(1)
    workers = client.scheduler_info(n_workers=-1).get("workers", {})  # by default it stops at five
    return [worker["memory_limit"] or 0 for worker in workers.values()]


def count_slots(client: Any) -> int:
    return max(2, sum(client.nthreads().values()))


def spread(
    client: Any,
    shared: Any,
    work: Callable[..., Any],
    chunks: Sequence[np.ndarray],
    arguments: Callable[[np.ndarray], tuple[Any, ...]],
    n_jobs: int,
    alone: bool = False,
) -> Generator[tuple[int, Any], None, None]:
    """Yield each chunk's number and ``work(shared, *arguments(chunk), mapper, n_threads)``, as they finish.

    Each worker holds one copy of ``shared`` until the run ends. With ``alone`` it runs one task at a time, on all its
    threads. Everything goes as task arguments rather than scattered data, so the scheduler can send it again when a
    worker dies. Only a few tasks for each worker thread are out at a time.
    """
    from distributed import as_completed

    token, sent, slots = uuid.uuid4().hex, 0, count_slots(client)
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def submit(function: Callable[..., Any], *args: Any, key: str) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(function, *args, key=key)

    pickled = submit(bytes, pickle.dumps(shared), key=f"vrmle-shared-{token}")
    try:
        while running or sent < len(chunks):
            if sent < len(chunks) and len(running) < 2 * slots:
                task = (token, pickled, work, n_jobs, alone, *arguments(chunks[sent]))
                future = submit(_task, *task, key=f"vrmle-genes-{token}-{sent}")
                running[future], sent = sent, sent + 1
                finished.add(future)
                continue
            future = next(finished)
            yield running.pop(future), future.result()
            slots = max(slots, count_slots(client))  # queued jobs may have started since
    finally:
        client.cancel([pickled, *running])
        client.run(_release, token, on_error="ignore")


def _screen(engine: Engine, columns: sparse.csr_matrix, mapper: Mapper, n_threads: int) -> pd.DataFrame:
    return engine.run(columns, np.arange(columns.shape[1]), mapper, n_threads)


def screen_on_cluster(
    client: Any,
    engine: Engine,
    matrix: sparse.csr_matrix,
    genes: np.ndarray,
    n_jobs: int,
    advance: Callable[[int], object],
) -> pd.DataFrame:
    """A worker factors on first use. If it cannot keep the factors, its threads share each wave of them."""
    solver = engine.solver
    solver.forms.are_kept |= solver.forms.bytes <= _FACTOR_SHARE * min(memory_limits(client), default=0)
    blocks = min(len(genes) / (4 * count_slots(client)), _TASK_ENTRIES * matrix.shape[1] / max(matrix.nnz, 1)) // LANES
    chunks = split(genes, LANES * max(1, int(blocks)) if solver.forms.are_kept else engine.chunk_size(matrix))
    tables, alone = {}, not solver.forms.are_kept
    with closing(
        spread(client, engine, _screen, chunks, lambda chunk: (take_columns(matrix, chunk),), n_jobs, alone)
    ) as done:
        for number, table in done:
            tables[number] = table
            advance(len(table))
    return pd.concat([tables[number] for number in range(len(chunks))], ignore_index=True)
