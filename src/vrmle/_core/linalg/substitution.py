"""Triangular solves with a supernodal factor."""

import numpy as np

from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import (
    COLUMNS,
    GROUP,
    LANES,
    fill_group,
    fill_wide,
    fma,
    load_group,
    load_wide,
    store,
    tile,
)
from vrmle._core.linalg.symbolic import Pattern


@kernel
def forward_norms(
    pattern: Pattern, values: np.ndarray, block: np.ndarray, pending: np.ndarray, solved: np.ndarray, norms: np.ndarray
) -> None:
    """Add ``|L⁻¹y|²`` to ``norms`` for every lane of the factor and every column y of ``block``.

    This is the screen's hot loop. Only one supernode's solution is kept, in ``solved``. The rows with updates pending
    are all ancestors of the current column, so their depth in the tree indexes a scratch that stays in cache.
    """
    first, row_start, _, value_start, _, slots = pattern
    for s in range(len(first) - 1):
        left, width, top = first[s], first[s + 1] - first[s], row_start[s]
        stop, stride = row_start[s + 1], width * GROUP
        for lane in range(GROUP):
            at = value_start[s] * GROUP + lane
            # Solve the supernode's own triangle.
            for i in range(width):
                slot = (slots[np.uintp(top + i)] * GROUP + lane) * LANES
                total = load_wide(pending, slot)
                for k in range(i):
                    total = fma(fill_wide(values[np.uintp(at + k * GROUP)]), load_wide(solved, k * LANES), total)
                x = (load_wide(block, (left + i) * LANES) - total) * fill_wide(values[np.uintp(at + i * GROUP)])
                store(solved, i * LANES, x)
                store(norms, lane * LANES, fma(x, x, load_wide(norms, lane * LANES)))
                store(pending, slot, fill_wide(0.0))
                at += stride
            # Update the rows below it, two for each load of the solution. An odd last row is done twice over.
            for row in range(top + width, stop, 2):
                other = min(row + 1, stop - 1)
                a = (slots[np.uintp(row)] * GROUP + lane) * LANES
                b = (slots[np.uintp(other)] * GROUP + lane) * LANES
                upper, lower, below = load_wide(pending, a), load_wide(pending, b), at + (other - row) * stride
                for k in range(width):
                    x = load_wide(solved, k * LANES)
                    upper = fma(fill_wide(values[np.uintp(at + k * GROUP)]), x, upper)
                    lower = fma(fill_wide(values[np.uintp(below + k * GROUP)]), x, lower)
                store(pending, a, upper)
                store(pending, b, lower)
                at += 2 * stride


@kernel
def solve_in_place(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """Overwrite ``x``, whose rows are COLUMNS groups of lanes, with ``(LL')⁻¹x``, lane by lane."""
    first, row_start, rows, value_start, _, _ = pattern
    minus = fill_wide(-1.0)
    for s in range(len(first) - 1):
        left, width, top = first[s], first[s + 1] - first[s], row_start[s]
        for i in range(row_start[s + 1] - top):
            at, row = (value_start[s] + i * width) * GROUP, rows[top + i] * LANES
            total = load_wide(x, row)
            for k in range(min(i, width)):
                entry = tile(load_group(values, at + k * GROUP)) * minus
                total = fma(entry, load_wide(x, (left + k) * LANES), total)
            if i < width:
                total = total * tile(load_group(values, at + i * GROUP))
            store(x, row, total)
    for s in range(len(first) - 2, -1, -1):
        left, width, top = first[s], first[s + 1] - first[s], row_start[s]
        for k in range(width - 1, -1, -1):
            at = (value_start[s] + k) * GROUP
            total = load_wide(x, (left + k) * LANES)
            for i in range(k + 1, row_start[s + 1] - top):
                entry = tile(load_group(values, at + i * width * GROUP)) * minus
                total = fma(entry, load_wide(x, rows[top + i] * LANES), total)
            store(x, (left + k) * LANES, total * tile(load_group(values, at + k * width * GROUP)))


@kernel
def add_solutions(
    pattern: Pattern, values: np.ndarray, block: np.ndarray, mix: np.ndarray, start: int, x: np.ndarray, out: np.ndarray
) -> None:
    """Solve COLUMNS columns of ``block`` from ``start`` at every lane, and add the lanes to ``out`` by ``mix``."""
    for i in range(len(block)):
        for c in range(COLUMNS):
            store(x, i * LANES + c * GROUP, fill_group(block[i, np.uintp(start + c)]))
    solve_in_place(pattern, values, x)
    for i in range(len(block)):
        for c in range(COLUMNS):
            g, total = np.uintp(start + c), 0.0
            for lane in range(GROUP):
                total += mix[lane, g] * x[i, c * GROUP + lane]
            out[i, g] += total


@kernel
def solve_each(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """Overwrite ``x`` (units, GROUP) with ``(LL')⁻¹x``, where each lane has a right-hand side of its own."""
    first, row_start, rows, value_start, _, _ = pattern
    for s in range(len(first) - 1):
        left, width, top = first[s], first[s + 1] - first[s], row_start[s]
        for i in range(row_start[s + 1] - top):
            at, row, total = (value_start[s] + i * width) * GROUP, rows[top + i] * GROUP, fill_group(0.0)
            for k in range(min(i, width)):
                total = fma(load_group(values, at + k * GROUP), load_group(x, (left + k) * GROUP), total)
            total = load_group(x, row) - total
            store(x, row, total * load_group(values, at + i * GROUP) if i < width else total)
    for s in range(len(first) - 2, -1, -1):
        left, width, top = first[s], first[s + 1] - first[s], row_start[s]
        for i in range(row_start[s + 1] - top - 1, -1, -1):
            at, row = (value_start[s] + i * width) * GROUP, rows[top + i] * GROUP
            solved = load_group(x, row)
            if i < width:
                solved = solved * load_group(values, at + i * GROUP)
                store(x, row, solved)
            for k in range(min(i, width)):
                column = (left + k) * GROUP
                store(x, column, load_group(x, column) - load_group(values, at + k * GROUP) * solved)
