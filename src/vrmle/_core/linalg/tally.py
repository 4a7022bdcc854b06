"""Count molecules by bin and gene, as they stream by. Memory follows the result, and not the number of molecules.

Each row of the grid is a *strip* with a sorted list of keys, a column and a gene in 32 bits, and a count for each.
New keys wait beside it until they are worth a merge.
"""

import mmap
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vrmle._core.linalg.kernels import kernel
from vrmle._core.options import option

_GENE_BITS = 17
MOST_GENES = 1 << _GENE_BITS
MOST_COLUMNS = 1 << (32 - _GENE_BITS)
_LEAST_WAITING = 20_000


def _returnable(values: np.ndarray) -> np.ndarray:
    """A copy whose memory goes back to the system when it is freed. The heap would keep it, beside the result."""
    if values.nbytes < 1 << 18:
        return values.copy()
    copy = np.frombuffer(mmap.mmap(-1, values.nbytes), values.dtype)
    copy[:] = values
    return copy


@dataclass
class _Strip:
    keys: np.ndarray
    counts: np.ndarray
    waiting: list[np.ndarray]

    def merge(self) -> None:
        new = np.sort(np.concatenate([self.keys[:0], *self.waiting]))
        self.waiting = []
        keys = np.empty(len(self.keys) + len(new), np.uint32)
        counts = np.zeros(len(self.keys) + len(new), np.int32)
        used = _merge(self.keys, self.counts, new, keys, counts)
        self.keys = _returnable(keys[:used])
        self.counts = _returnable(counts[:used])


class Tally:
    """The grid's lines are at whole multiples of ``size``."""

    def __init__(self, size: float) -> None:
        self._size = size
        self._strips = dict[int, _Strip]()
        self._first_column: int | None = None

    def add(self, x: np.ndarray, y: np.ndarray, gene: np.ndarray) -> None:
        """A molecule whose ``gene`` is negative is left out."""
        ends = np.array([np.inf, np.inf, -np.inf, -np.inf])
        _extend(x, y, gene, ends)
        if ends[0] > ends[2]:
            return
        left, top, right, bottom = (int(end) for end in np.floor(np.clip(ends / self._size, -1e15, 1e15)))
        if self._first_column is None:
            self._first_column = (left + right - MOST_COLUMNS) // 2
        if left < self._first_column or right >= self._first_column + MOST_COLUMNS or bottom - top > MOST_COLUMNS:
            raise ValueError(
                f"Bins of size {self._size:g} are too small for a tissue this wide. Pass a larger {option('bin_size')}."
            )
        starts = np.zeros(bottom - top + 3, np.int64)
        keys = np.empty(len(x), np.uint32)
        _by_row(x, y, gene, self._size, self._first_column, top, np.empty(len(x), np.int32), starts, keys)
        for row in np.flatnonzero(np.diff(starts[:-1])).tolist():
            strip = self._strips.setdefault(top + row, _Strip(np.empty(0, np.uint32), np.empty(0, np.int32), []))
            strip.waiting.append(keys[starts[row] : starts[row + 1]].copy())
            if sum(map(len, strip.waiting)) > max(len(strip.keys) // 2, _LEAST_WAITING):
                strip.merge()

    def finish(self, column_of_gene: np.ndarray) -> tuple[np.ndarray, sparse.csr_matrix]:
        """Each bin's (column, row) from the origin, and the counts, with the genes in the given columns."""
        for strip in self._strips.values():
            strip.merge()
        total = sum(len(strip.keys) for strip in self._strips.values())
        genes = np.empty(total, np.int32)
        counts = np.empty(total, np.int32)
        places = []
        starts = []
        filled = 0
        for row in sorted(self._strips):
            strip = self._strips.pop(row)
            keys = (
                strip.keys & ~np.uint32(MOST_GENES - 1)
                | column_of_gene.astype(np.uint32)[strip.keys & (MOST_GENES - 1)]
            )
            both = np.sort(keys.astype(np.uint64) << 32 | strip.counts.astype(np.uint64))
            own = np.s_[filled : filled + len(both)]
            columns = (both >> (32 + _GENE_BITS)).astype(np.int64)
            genes[own] = (both >> 32) & (MOST_GENES - 1)
            counts[own] = both & 0xFFFFFFFF
            first = np.flatnonzero(np.diff(columns, prepend=-1))
            places.append(np.column_stack([columns[first] + self._first_column, np.full(len(first), row)]))
            starts.append(filled + first)
            filled += len(both)
        indptr = np.concatenate([*starts, [total]]).astype(np.int32 if total < 2**31 else np.int64)
        return np.concatenate(places), sparse.csr_matrix(
            (counts, genes, indptr), (len(indptr) - 1, len(column_of_gene))
        )


@kernel
def _extend(x: np.ndarray, y: np.ndarray, gene: np.ndarray, ends: np.ndarray) -> None:
    left = ends[0]
    top = ends[1]
    right = ends[2]
    bottom = ends[3]
    for i in range(len(x)):
        if gene[i] >= 0:
            left = min(left, x[i])
            top = min(top, y[i])
            right = max(right, x[i])
            bottom = max(bottom, y[i])
    ends[0] = left
    ends[1] = top
    ends[2] = right
    ends[3] = bottom


@kernel
def _by_row(
    x: np.ndarray,
    y: np.ndarray,
    gene: np.ndarray,
    size: float,
    left: int,
    top: int,
    rows: np.ndarray,
    starts: np.ndarray,
    keys: np.ndarray,
) -> None:
    """A counting sort of the molecules' keys. Row r ends up in ``keys[starts[r]:starts[r + 1]]``."""
    for i in range(len(x)):
        if gene[i] >= 0:
            rows[i] = int(np.floor(y[i] / size)) - top
            starts[np.uintp(rows[i] + 2)] += 1
    for row in range(2, len(starts)):
        starts[row] += starts[row - 1]
    for i in range(len(x)):
        if gene[i] >= 0:
            own = np.uintp(rows[i] + 1)
            keys[np.uintp(starts[own])] = (int(np.floor(x[i] / size)) - left) << _GENE_BITS | gene[i]
            starts[own] += 1


@kernel
def _merge(keys: np.ndarray, counts: np.ndarray, new: np.ndarray, out_keys: np.ndarray, out_counts: np.ndarray) -> int:
    """Merge counted ``keys`` with sorted ``new`` ones, without a branch that could be mispredicted.

    Returns how many.
    """
    i: Any = 0
    j: Any = 0
    used: Any = -1
    last: Any = -1
    for _ in range(len(keys) + len(new)):
        old_key = np.int64(keys[np.uintp(i)]) if i < len(keys) else 1 << 40
        new_key = np.int64(new[np.uintp(j)]) if j < len(new) else 1 << 40
        is_old = old_key <= new_key
        key = min(old_key, new_key)
        used += key != last
        out_keys[np.uintp(used)] = key
        last = key
        out_counts[np.uintp(used)] += 1 + is_old * (counts[np.uintp(min(i, len(keys) - 1))] - 1) if len(keys) else 1
        i = i + is_old
        j = j + (not is_old)
    return used + 1
