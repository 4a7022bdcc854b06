"""Spread a screen's genes over a Dask cluster."""

import pickle
import threading
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.simd import LANES, kernel
from vrmle._run.engine import Engine
from vrmle._run.threads import count_threads, threads

#: Stored entries sent with one task, about 100 MB, unless a single block of genes has more.
_TASK_ENTRIES = 12_000_000
#: The share of a worker's memory limit that the factors may take. Dask starts to spill at 0.6.
_FACTOR_SHARE = 0.4

#: A worker's engines, one for each screen under way. Were they results of tasks, Dask would drop idle copies, and
#: their factors would have to be made again.
_engines: dict[str, Engine] = {}
_lock = threading.Lock()


@kernel
def _seek(indptr: np.ndarray, indices: np.ndarray, column: int, places: np.ndarray) -> None:
    for row in range(len(places)):
        places[row] = indptr[row] + np.searchsorted(indices[indptr[row] : indptr[row + 1]], column)


def take_columns(matrix: sparse.csr_matrix, genes: np.ndarray) -> sparse.csr_matrix:
    """``matrix[:, genes]`` for sorted indices and genes. scipy would read the whole matrix for every task."""
    first, end = int(genes[0]), int(genes[-1]) + 1
    starts, stops = np.empty((2, matrix.shape[0]), np.int64)
    _seek(matrix.indptr, matrix.indices, first, starts)
    _seek(matrix.indptr, matrix.indices, end, stops)
    indptr = np.concatenate([[0], np.cumsum(stops - starts)])
    entries = np.repeat(starts - indptr[:-1], stops - starts) + np.arange(indptr[-1])
    span = sparse.csr_matrix(
        (matrix.data[entries], matrix.indices[entries] - first, indptr), (len(starts), end - first)
    )
    return span if end - first == len(genes) else span[:, genes - first].sorted_indices()


def _release(token: str) -> None:
    _engines.pop(token, None)


def _task(token: str, pickled: bytes, columns: sparse.csr_matrix, n_jobs: int) -> pd.DataFrame:
    with _lock:
        engine = _engines[token] = _engines.get(token) or pickle.loads(pickled)
    with threads(n_jobs) as mapper:
        return engine.run(columns, np.arange(columns.shape[1]), mapper, count_threads(n_jobs))


def run_on_cluster(
    client: Any,
    engine: Engine,
    matrix: sparse.csr_matrix,
    genes: np.ndarray,
    n_jobs: int,
    advance: Callable[[int], object],
) -> pd.DataFrame:
    """Each worker holds one copy of the engine, which factors on first use.

    The engine and the genes are task arguments rather than scattered data, so the scheduler can send them
    again when a worker dies. Only a few tasks for each worker thread are out at a time.
    """
    from distributed import as_completed

    workers = client.scheduler_info(n_workers=-1).get("workers", {})  # by default it stops at five
    limits = [worker["memory_limit"] or 0 for worker in workers.values()]
    engine.solver.keeps_factors |= engine.solver.factor_bytes <= _FACTOR_SHARE * min(limits, default=0)
    slots = max(2, sum(client.nthreads().values()))
    blocks = min(len(genes) / (4 * slots), _TASK_ENTRIES * matrix.shape[1] / max(matrix.nnz, 1)) // LANES
    size = LANES * max(1, int(blocks)) if engine.solver.keeps_factors else engine.solver.batch_size(1)
    chunks, token = split(genes, size), uuid.uuid4().hex
    tables: dict[int, pd.DataFrame] = {}
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def submit(function: Callable[..., Any], *args: Any, key: str) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(function, *args, key=key)

    shared = submit(bytes, pickle.dumps(engine), key=f"vrmle-engine-{token}")
    try:
        while len(tables) < len(chunks):
            sent = len(tables) + len(running)
            if sent < len(chunks) and len(running) < 2 * slots:
                columns = take_columns(matrix, chunks[sent])
                future = submit(_task, token, shared, columns, n_jobs, key=f"vrmle-genes-{token}-{sent}")
                running[future] = sent
                finished.add(future)
                continue
            future = next(finished)
            table = future.result()
            tables[running.pop(future)] = table
            advance(len(table))
            slots = max(slots, sum(client.nthreads().values()))  # queued jobs may have started since
    finally:
        client.cancel([shared, *running])
        client.run(_release, token, on_error="ignore")
    return pd.concat([tables[index] for index in range(len(chunks))], ignore_index=True)
