"""Spread genes over a Dask cluster."""

import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vrmle._core.log import logger
from vrmle._parallel.threads import count_threads, threads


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

    token = uuid.uuid4().hex
    sent = 0
    slots = count_slots(client)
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
                running[future] = sent
                sent = sent + 1
                finished.add(future)
                continue
            future = next(finished)
            yield running.pop(future), future.result()
            slots = max(slots, count_slots(client))  # queued jobs may have started since
    finally:
        client.cancel([pickled, *running])
        client.run(_release, token, on_error="ignore")
