"""The screen's hot loop: ``|L⁻¹y|²`` for a block of genes.

Most supernodes of a planar graph are single columns, and pushing their updates to the rows below costs more in stores
than in arithmetic. So L is cut into *panels* of consecutive columns, whose solutions stay in the first-level cache, and
each row pulls what it needs from a whole panel at once. That holds one vector of genes in registers, which fits those
of AVX2 and NEON as well as AVX-512.
"""

from typing import NamedTuple

import numpy as np

from vrmle._core.linalg.kernels import kernel, step
from vrmle._core.linalg.simd import GROUP, LANES, aligned_empty, aligned_zeros, fill_wide, fma, load_wide, store
from vrmle._core.linalg.symbolic import Pattern

_WIDTH = 64


class FactorPanels(NamedTuple):
    """L by panel, and by row within it. A panel lists its own rows first, each with its diagonal entry last."""

    row_start: np.ndarray  # for each panel
    entry_start: np.ndarray  # for each row
    #: Each row's depth in the elimination tree. Rows with updates pending are all ancestors of the column in hand, so
    #: their depth indexes a small scratch.
    slot: np.ndarray
    #: Each entry's column within its panel, and its place among the supernodes' values.
    column: np.ndarray
    source: np.ndarray


def cut_panels(pattern: Pattern) -> FactorPanels:
    widths = np.diff(pattern.first)
    heights = np.diff(pattern.row_start)
    n_units = len(pattern.owner)
    n_entries = int((widths * heights - widths * (widths - 1) // 2).sum())
    n_panels = -(-n_units // _WIDTH)
    depth = int(pattern.slots.max()) + 1
    most_rows = min(n_entries, n_panels * (_WIDTH + depth))
    starts = np.zeros(n_panels + 1, np.int64), np.zeros(most_rows + 1, np.int64)
    panels = FactorPanels(
        *starts, np.empty(most_rows, np.int32), np.empty(n_entries, np.uint8), np.empty(n_entries, np.int32)
    )
    _list_entries(pattern, panels, np.zeros(_WIDTH + depth, np.int64), np.empty(_WIDTH, np.int64))
    n_rows = panels.row_start[-1]
    return panels._replace(entry_start=panels.entry_start[: n_rows + 1].copy(), slot=panels.slot[:n_rows].copy())


@step
def _visit(
    pattern: Pattern, panels: FactorPanels, left: int, right: int, cursor: np.ndarray, own_slot: np.ndarray, fill: bool
) -> None:
    """Advance the ``cursor`` of each entry's row.

    The panel's own rows come first in it, and then the others by depth.
    """
    first, row_start, rows, value_start, owner, slots = pattern
    for j in range(left, right):
        s = owner[j]
        width = first[s + 1] - first[s]
        k = j - first[s]
        own_slot[j - left] = slots[row_start[s] + k]
        for p in range(row_start[s] + k, row_start[s + 1]):
            row = rows[p] - left if rows[p] < right else _WIDTH + slots[p]
            if fill:
                panels.column[cursor[row]] = j - left
                panels.source[cursor[row]] = value_start[s] + (p - row_start[s]) * width + k
            cursor[row] += 1


@kernel
def _list_entries(pattern: Pattern, panels: FactorPanels, cursor: np.ndarray, own_slot: np.ndarray) -> None:
    n_rows = 0
    for panel in range(len(panels.row_start) - 1):
        left = panel * _WIDTH
        right = min((panel + 1) * _WIDTH, len(pattern.owner))
        for fill in (False, True):
            _visit(pattern, panels, left, right, cursor, own_slot, fill)
            for row in range(len(cursor)):
                count = cursor[row]
                cursor[row] = 0
                if count and not fill:
                    cursor[row] = panels.entry_start[n_rows]
                    panels.slot[n_rows] = own_slot[row] if row < _WIDTH else row - _WIDTH
                    panels.entry_start[n_rows + 1] = cursor[row] + count
                    n_rows += 1
        panels.row_start[panel + 1] = n_rows


class Forward:
    """A group of factors, laid out for :meth:`inverse_forms` alone."""

    def __init__(self, panels: FactorPanels, values: np.ndarray) -> None:
        self._panels = panels
        self._values = np.empty((GROUP, len(panels.source)))
        _by_lane(values, panels.source, self._values)
        self._depth = int(panels.slot.max()) + 1

    def inverse_forms(self, block: np.ndarray) -> np.ndarray:
        """``y' A⁻¹ y`` for each column of ``block`` (units, LANES), as (lanes, LANES)."""
        norms = aligned_zeros(GROUP, LANES)
        pending = aligned_zeros(GROUP, self._depth, LANES)
        _forward_norms(self._panels, self._values, block, pending, aligned_empty(_WIDTH, LANES), norms)
        return norms


@kernel
def _by_lane(values: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    for entry in range(len(source)):
        for lane in range(GROUP):
            out[lane, entry] = values[np.uintp(source[entry]), lane]


@kernel
def _forward_norms(
    panels: FactorPanels,
    values: np.ndarray,
    block: np.ndarray,
    pending: np.ndarray,
    solved: np.ndarray,
    norms: np.ndarray,
) -> None:
    row_start, entry_start, slot, column, _ = panels
    for panel in range(len(row_start) - 1):
        left = panel * _WIDTH
        top = row_start[panel]
        width = min(_WIDTH, len(block) - left)
        for lane in range(GROUP):
            scratch = lane * pending.shape[1]
            for row in range(top, row_start[panel + 1]):
                at = (scratch + slot[np.uintp(row)]) * LANES
                i = row - top
                total = load_wide(pending, at)
                stop = np.uintp(entry_start[np.uintp(row + 1)] - (i < width))
                for entry in range(np.uintp(entry_start[np.uintp(row)]), stop):
                    total = fma(
                        fill_wide(values[lane, entry]), load_wide(solved, np.intp(column[entry]) * LANES), total
                    )
                if i < width:  # the diagonal is stored as its reciprocal
                    store(
                        solved,
                        i * LANES,
                        (load_wide(block, (left + i) * LANES) - total) * fill_wide(values[lane, stop]),
                    )
                    total = fill_wide(0.0)
                store(pending, at, total)
            squares = load_wide(norms, lane * LANES)
            for i in range(width):
                x = load_wide(solved, i * LANES)
                squares = fma(x, x, squares)
            store(norms, lane * LANES, squares)
