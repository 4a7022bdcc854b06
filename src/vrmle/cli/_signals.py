"""Ctrl-C and a scheduler's SIGTERM: never lost, and never in the middle of a step that must be whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_received: list[int] = []
_held: list[None] = []


def _handle(number: int, _: Any) -> None:
    _received.append(number)
    if not _held:
        raise KeyboardInterrupt


@contextmanager
def watching() -> Iterator[None]:
    """Remember each signal, since an exception that is raised inside a library's callback is swallowed."""
    _received.clear()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.getsignal(number) for number in numbers}
    before = {number: handler for number, handler in before.items() if handler not in (signal.SIG_IGN, None)}
    for number in before:
        signal.signal(number, _handle)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold signals back while the block runs. :func:`check` then acts on them."""
    _held.append(None)
    try:
        yield
    finally:
        _held.pop()


def check() -> None:
    if _received:
        raise KeyboardInterrupt


def exit_status() -> int:
    return 128 + int(_received[0] if _received else signal.SIGINT)
