"""The options' choices, and how a message names one: as a keyword in Python, and as a flag under the command."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

RESPONSES = ("log1p", "rate", "identity")
RELATIVE_TO = ("library", "cells", "area")

_NO_VALUE = object()
#: The command's flags by keyword, while it runs. Its worker threads must see them too.
_flags: dict[str, str] = {}


def option(name: str, value: Any = _NO_VALUE) -> str:
    """``layer='counts'`` in the library, and ``--layer 'counts'`` under the command."""
    shown = f"{value:g}" if isinstance(value, float) else repr(value)
    if value is _NO_VALUE:
        shown = ""
    keyword = f"{name}={shown}"
    if keyword in _flags:  # a flag that stands for the name and the value together
        return _flags[keyword]
    return f"{_flags[name]} {shown}".strip() if name in _flags else keyword


@contextmanager
def spelt_as(flags: Mapping[str, str]) -> Iterator[None]:
    """Inside the block, messages name these flags in the place of their keywords."""
    _flags.update(flags)
    try:
        yield
    finally:
        _flags.clear()
