"""The package's logger. Choices made on the user's behalf are shown by default, as in scanpy."""

import inspect
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class _Fallback(logging.Handler):
    """Prints to the current standard error, unless the application has set up logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            print(f"vrmle: {record.getMessage()}", file=sys.stderr)


logger = logging.getLogger("vrmle")
logger.addHandler(_Fallback())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


@dataclass(frozen=True)
class Notice:
    """Something that was noticed, and that the user has not been told yet."""

    text: str
    level: int = logging.INFO

    @property
    def is_serious(self) -> bool:
        return self.level >= logging.WARNING


@dataclass(frozen=True)
class Note(Notice):
    """For the log: mostly a choice that was made on the user's behalf."""


@dataclass(frozen=True)
class Doubt(Notice):
    """For a warning: something that may make a result wrong."""

    level: int = logging.WARNING


def tell(notices: Iterable[Notice]) -> None:
    for notice in notices:
        if isinstance(notice, Doubt):
            warn(notice.text)
        else:
            logger.log(notice.level, notice.text)


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the notes, where the command has a summary of its own to give. Warnings still show."""

    def important(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    logger.addFilter(important)
    try:
        yield
    finally:
        logger.removeFilter(important)


_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


def warn(message: str) -> None:
    """Warn, in the name of the user's own line, of something that may make a result wrong."""
    if (noted := _noted.get()) is not None and message not in noted:
        noted.append(message)
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("vrmle."):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect the warnings given inside, so that the command can repeat those of its readers in the report."""
    noted: list[str] = []
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)
