"""Left-looking supernodal Cholesky factorisation of a group of matrices, one to a SIMD lane.

Offsets into ``values`` count numbers, so one entry of the factor, with all its lanes, is GROUP wide.
"""

from typing import Any

import numpy as np

from vrmle._core.linalg.kernels import kernel, step
from vrmle._core.linalg.simd import GROUP, fill_group, fma, load_group, sqrt, store
from vrmle._core.linalg.symbolic import Pattern


@kernel
def factor(
    pattern: Pattern,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    diagonal: np.ndarray,
    coupling: np.ndarray,
    values: np.ndarray,
    position: np.ndarray,
    head: np.ndarray,
    link: np.ndarray,
    cursor: np.ndarray,
) -> None:
    """Fill the zeroed ``values`` with the factors of ``diag(diagonal[:, lane]) - coupling[lane] * adjacency``.

    The rest is scratch, filled with -1. ``position`` says where each row of the supernode in hand starts in ``values``.
    A finished supernode waits in a list, through ``head`` and ``link``, for the next supernode that it updates. Its
    ``cursor`` is the first of its rows that has not been used yet.
    """
    first, row_start, rows, value_start, owner, _ = pattern
    for s in range(len(first) - 1):
        left = first[s]
        width = first[s + 1] - first[s]
        height = row_start[s + 1] - row_start[s]
        panel = value_start[s] * GROUP
        for i in range(height):
            position[rows[row_start[s] + i]] = panel + i * width * GROUP

        # Copy the matrix's own entries into the panel.
        for k in range(width):
            j = left + k
            store(values, position[j] + k * GROUP, load_group(diagonal, j * GROUP))
            for p in range(indptr[j], indptr[j + 1]):
                if indices[p] > j:
                    store(values, position[indices[p]] + k * GROUP, load_group(coupling, 0) * fill_group(-data[p]))

        # Take off what each waiting supernode contributes, and move it on to the next list.
        earlier = head[s]
        while earlier >= 0:
            following = link[earlier]
            start = cursor[earlier]
            stop = row_start[earlier + 1]
            end = start
            while end < stop and rows[end] < left + width:
                end += 1
            stride = (first[earlier + 1] - first[earlier]) * GROUP
            source = value_start[earlier] * GROUP - row_start[earlier] * stride
            _subtract_products(values, rows, position, source, stride, left, start, end, stop)
            if end < stop:
                cursor[earlier] = end
                link[earlier] = head[owner[rows[end]]]
                head[owner[rows[end]]] = earlier
            earlier = following

        _factor_panel(values, panel, height, width * GROUP)
        if height > width:
            end = row_start[s] + width
            cursor[s] = end
            link[s] = head[owner[rows[end]]]
            head[owner[rows[end]]] = s


@step
def _subtract_products(
    values: np.ndarray,
    rows: np.ndarray,
    position: np.ndarray,
    source: int,
    stride: int,
    left: int,
    start: int,
    end: int,
    stop: int,
) -> None:
    """Subtract the products of an earlier panel's rows ``start:stop`` with its rows ``start:end``.

    The latter are columns of the panel in hand, which starts at column ``left``. Two rows meet four columns at a time,
    so that eight products share six loads. What falls above the diagonal is never read.
    """
    for i in range(start, stop, 2):
        other = min(i + 1, stop - 1)
        upper = source + i * stride
        lower = source + other * stride
        to_upper = position[rows[i]] - left * GROUP
        to_lower = position[rows[other]] - left * GROUP
        j = start
        last = min(end, other + 1)
        while j + 4 <= last:
            b = source + j * stride
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = fill_group(0.0)
            for k in range(0, stride, GROUP):
                x = load_group(values, upper + k)
                y = load_group(values, lower + k)
                c0 = load_group(values, b + k)
                c1 = load_group(values, b + stride + k)
                c2 = load_group(values, b + 2 * stride + k)
                c3 = load_group(values, b + 3 * stride + k)
                s0 = fma(x, c0, s0)
                s1 = fma(x, c1, s1)
                s2 = fma(x, c2, s2)
                s3 = fma(x, c3, s3)
                t0 = fma(y, c0, t0)
                t1 = fma(y, c1, t1)
                t2 = fma(y, c2, t2)
                t3 = fma(y, c3, t3)
            _take_off(values, to_upper, to_lower, rows[j] * GROUP, s0, t0)
            _take_off(values, to_upper, to_lower, rows[j + 1] * GROUP, s1, t1)
            _take_off(values, to_upper, to_lower, rows[j + 2] * GROUP, s2, t2)
            _take_off(values, to_upper, to_lower, rows[j + 3] * GROUP, s3, t3)
            j += 4
        while j < last:
            b = source + j * stride
            s0 = fill_group(0.0)
            t0 = fill_group(0.0)
            for k in range(0, stride, GROUP):
                c0 = load_group(values, b + k)
                s0 = fma(load_group(values, upper + k), c0, s0)
                t0 = fma(load_group(values, lower + k), c0, t0)
            _take_off(values, to_upper, to_lower, rows[j] * GROUP, s0, t0)
            j += 1


@step
def _take_off(values: np.ndarray, upper: int, lower: int, column: int, of_upper: Any, of_lower: Any) -> None:
    """Both are loaded first, so an odd last row that stands for both is changed once."""
    a = load_group(values, upper + column)
    b = load_group(values, lower + column)
    store(values, upper + column, a - of_upper)
    store(values, lower + column, b - of_lower)


@step
def _factor_panel(values: np.ndarray, panel: int, height: int, stride: int) -> None:
    """Dense Cholesky of one panel, a column at a time. The diagonal is stored as its reciprocal."""
    for j in range(stride // GROUP):
        b = panel + j * stride
        column = j * GROUP
        reciprocal = fill_group(1.0)
        for i in range(j, height):
            a = panel + i * stride
            total = fill_group(0.0)
            for k in range(0, column, GROUP):
                total = fma(load_group(values, a + k), load_group(values, b + k), total)
            entry = load_group(values, a + column) - total
            if i == j:
                reciprocal = reciprocal / sqrt(entry)
                store(values, a + column, reciprocal)
            else:
                store(values, a + column, entry * reciprocal)
