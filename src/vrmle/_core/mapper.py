"""How the numerics hand out independent pieces of work. The caller decides whether threads run them."""

from collections.abc import Callable, Iterable
from typing import Any

#: ``map`` that returns a list and may use threads.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def serial(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return [function(item) for item in items]
