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
def forward_in_place(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """Overwrite ``x``, whose rows are COLUMNS groups of lanes, with ``L⁻¹x``, lane by lane."""
    first, row_start, rows, value_start, _, _ = pattern
    minus = fill_wide(-1.0)
    for s in range(len(first) - 1):
        left = first[s]
        width = first[s + 1] - first[s]
        top = row_start[s]
        for i in range(row_start[s + 1] - top):
            at = (value_start[s] + i * width) * GROUP
            row = rows[top + i] * LANES
            total = load_wide(x, row)
            for k in range(min(i, width)):
                entry = tile(load_group(values, at + k * GROUP)) * minus
                total = fma(entry, load_wide(x, (left + k) * LANES), total)
            if i < width:
                total = total * tile(load_group(values, at + i * GROUP))
            store(x, row, total)


@kernel
def solve_in_place(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """The same for ``(LL')⁻¹x``."""
    first, row_start, rows, value_start, _, _ = pattern
    minus = fill_wide(-1.0)
    forward_in_place(pattern, values, x)
    for s in range(len(first) - 2, -1, -1):
        left = first[s]
        width = first[s + 1] - first[s]
        top = row_start[s]
        for k in range(width - 1, -1, -1):
            at = (value_start[s] + k) * GROUP
            total = load_wide(x, (left + k) * LANES)
            for i in range(k + 1, row_start[s + 1] - top):
                entry = tile(load_group(values, at + i * width * GROUP)) * minus
                total = fma(entry, load_wide(x, rows[top + i] * LANES), total)
            store(x, (left + k) * LANES, total * tile(load_group(values, at + k * width * GROUP)))


@kernel
def solve_shared(
    pattern: Pattern, values: np.ndarray, rhs: np.ndarray, start: int, x: np.ndarray, out: np.ndarray
) -> None:
    """Solve up to COLUMNS rows of ``rhs`` at every lane, into ``out[lane, start:]``."""
    for i in range(len(x)):
        for c in range(COLUMNS):
            store(x, i * LANES + c * GROUP, fill_group(rhs[c, i] if c < len(rhs) else 0.0))
    solve_in_place(pattern, values, x)
    for c in range(len(rhs)):
        for i in range(len(x)):
            for lane in range(GROUP):
                out[lane, start + c, i] = x[i, c * GROUP + lane]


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
            g = np.uintp(start + c)
            total = 0.0
            for lane in range(GROUP):
                total += mix[lane, g] * x[i, c * GROUP + lane]
            out[i, g] += total


@kernel
def solve_each(pattern: Pattern, values: np.ndarray, x: np.ndarray) -> None:
    """Overwrite ``x`` (units, GROUP) with ``(LL')⁻¹x``, where each lane has a right-hand side of its own."""
    first, row_start, rows, value_start, _, _ = pattern
    for s in range(len(first) - 1):
        left = first[s]
        width = first[s + 1] - first[s]
        top = row_start[s]
        for i in range(row_start[s + 1] - top):
            at = (value_start[s] + i * width) * GROUP
            row = rows[top + i] * GROUP
            total = fill_group(0.0)
            for k in range(min(i, width)):
                total = fma(load_group(values, at + k * GROUP), load_group(x, (left + k) * GROUP), total)
            total = load_group(x, row) - total
            store(x, row, total * load_group(values, at + i * GROUP) if i < width else total)
    for s in range(len(first) - 2, -1, -1):
        left = first[s]
        width = first[s + 1] - first[s]
        top = row_start[s]
        for i in range(row_start[s + 1] - top - 1, -1, -1):
            at = (value_start[s] + i * width) * GROUP
            row = rows[top + i] * GROUP
            solved = load_group(x, row)
            if i < width:
                solved = solved * load_group(values, at + i * GROUP)
                store(x, row, solved)
            for k in range(min(i, width)):
                column = (left + k) * GROUP
                store(x, column, load_group(x, column) - load_group(values, at + k * GROUP) * solved)


@kernel
def probe_squares(
    pattern: Pattern, values: np.ndarray, roots: np.ndarray, signs: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """``|L⁻¹(roots · signs)|²`` for each lane of ``roots`` and each of the COLUMNS of ``signs``."""
    for i in range(len(x)):
        for c in range(COLUMNS):
            store(x, i * LANES + c * GROUP, load_group(roots, i * GROUP) * fill_group(signs[i, c]))
    forward_in_place(pattern, values, x)
    total = fill_wide(0.0)
    for i in range(len(x)):
        total = fma(load_wide(x, i * LANES), load_wide(x, i * LANES), total)
    store(out, 0, total)
