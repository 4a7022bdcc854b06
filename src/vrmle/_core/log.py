"""The package's logger. Choices made on the user's behalf are shown by default, as in scanpy."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class _Fallback(logging.Handler):
    """Prints to the current standard error, unless the application has set up logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            print(f"vrmle: {record.getMessage()}", file=sys.stderr)


logger = logging.getLogger("vrmle")
logger.addHandler(_Fallback())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the notes of steps that run on internal copies of the data."""

    def important(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    logger.addFilter(important)
    try:
        yield
    finally:
        logger.removeFilter(important)
