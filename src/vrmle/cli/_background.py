"""Let a copy of this process do work that holds the interpreter's lock, as drawing does."""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def meanwhile(work: Callable[[], None], has_spare_core: bool) -> Iterator[None]:
    """``work`` writes files, and is done when the block ends.

    Only on Linux is a fork safe. Elsewhere, or if the copy fails, the work is done here, where its error can be seen.
    """
    child = _forked(work) if has_spare_core and sys.platform == "linux" else None
    if child is None:
        work()
        yield
        return
    try:
        yield
        has_failed = os.waitpid(child, 0)[1] != 0
    except ChildProcessError:  # the application collects its children itself
        has_failed = True
    except BaseException:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        raise
    if has_failed:
        work()


def _forked(work: Callable[[], None]) -> int | None:
    try:
        # Python warns of any threads. Ours have ended, and those of BLAS and Arrow are idle.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()
    except OSError:
        return None
    if child:
        return child
    status = 1
    try:
        work()
        status = 0
    finally:
        os._exit(status)  # the copy must not clean up what belongs to the original
