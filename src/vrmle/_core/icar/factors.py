"""Factorisations at many variance ratios: kept if they fit in memory, and otherwise made again in waves."""

import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper, serial

#: Factors are kept between batches of genes when they all fit in this many bytes, and otherwise remade.
FACTOR_BYTES = 1_500_000_000
#: The dense genes held at once when the factors are remade.
BATCH_BYTES = 800_000_000
#: Threads wait for each other between batches, so small blocks go in batches of about this size.
_SMALL_BATCH_BYTES = 32_000_000

T = TypeVar("T")


class Factors(Generic[T]):
    """``make(group)`` factors one of ``n_groups`` groups of ratios, which takes ``bytes_each``.

    ``make`` is a method of the owner, and is held weakly. In a cycle, the factors would outlive their use.
    """

    def __init__(self, make: Callable[[int], T], n_groups: int, bytes_each: int) -> None:
        self._make = weakref.WeakMethod(make)
        self._n_groups = n_groups
        self.bytes = bytes_each * n_groups
        self.are_kept = self.bytes <= FACTOR_BYTES
        fitting = max(1, FACTOR_BYTES // 2 // bytes_each)
        self._wave = min(fitting, 2) if fitting < 4 else fitting // 2 * 2
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[int, T] = {}

    def __getstate__(self) -> dict[str, Any]:
        # Another process makes its own factors: that is quicker than sending them.
        state = {name: value for name, value in vars(self).items() if name not in ("_lock", "_kept")}
        return state | {"_make": self._make()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _make=weakref.WeakMethod(state["_make"]))
        self.forget()

    def waves(self, mapper: Mapper = serial, groups: Iterable[int] | None = None) -> Iterator[dict[int, T]]:
        """All groups, or some, as many at a time as fit in memory. A wave is emptied after its turn."""
        wanted = list(range(self._n_groups) if groups is None else groups)
        make = self._make()
        assert make is not None
        if self.are_kept:
            with self._lock:
                missing = [group for group in wanted if group not in self._kept]
                self._kept |= zip(missing, mapper(make, missing), strict=True)
            yield {group: self._kept[group] for group in wanted}
            return
        for start in range(0, len(wanted), self._wave):
            some = wanted[start : start + self._wave]
            wave = dict(zip(some, mapper(make, some), strict=True))
            yield wave
            wave.clear()

    def batch_size(self, n_units: int, n_threads: int) -> int:
        """How many genes to hand over at once."""
        block_bytes = 8 * LANES * n_units
        fit_in_memory = max(1, BATCH_BYTES // block_bytes)
        enough = max(2 * n_threads, min(32, _SMALL_BATCH_BYTES // block_bytes))
        return LANES * (min(enough, fit_in_memory) if self.are_kept else fit_in_memory)
