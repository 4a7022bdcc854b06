"""Left-looking supernodal Cholesky factorisation of a group of matrices, one to a SIMD lane.

Offsets into ``values`` count numbers, so one entry of the factor, with all its lanes, is GROUP wide.
"""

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
        left, width = first[s], first[s + 1] - first[s]
        height, panel = row_start[s + 1] - row_start[s], value_start[s] * GROUP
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
            following, start, stop = link[earlier], cursor[earlier], row_start[earlier + 1]
            end = start
            while end < stop and rows[end] < left + width:
                end += 1
            stride = (first[earlier + 1] - first[earlier]) * GROUP
            source = value_start[earlier] * GROUP - row_start[earlier] * stride
            _subtract_products(values, rows, position, source, stride, left, start, end, stop)
            if end < stop:
                cursor[earlier], link[earlier] = end, head[owner[rows[end]]]
                head[owner[rows[end]]] = earlier
            earlier = following

        _factor_panel(values, panel, height, width * GROUP)
        if height > width:
            end = row_start[s] + width
            cursor[s], link[s] = end, head[owner[rows[end]]]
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

    The latter are columns of the panel in hand, which starts at column ``left``. Four products share each load.
    """
    for i in range(start, stop):
        a, target = source + i * stride, position[rows[i]] - left * GROUP
        j, last = start, min(end, i + 1)
        while j + 4 <= last:
            b = source + j * stride
            t0 = t1 = t2 = t3 = fill_group(0.0)
            for k in range(0, stride, GROUP):
                x = load_group(values, a + k)
                t0 = fma(x, load_group(values, b + k), t0)
                t1 = fma(x, load_group(values, b + stride + k), t1)
                t2 = fma(x, load_group(values, b + 2 * stride + k), t2)
                t3 = fma(x, load_group(values, b + 3 * stride + k), t3)
            for later, total in ((0, t0), (1, t1), (2, t2), (3, t3)):
                at = target + rows[j + later] * GROUP
                store(values, at, load_group(values, at) - total)
            j += 4
        while j < last:
            b, total = source + j * stride, fill_group(0.0)
            for k in range(0, stride, GROUP):
                total = fma(load_group(values, a + k), load_group(values, b + k), total)
            at = target + rows[j] * GROUP
            store(values, at, load_group(values, at) - total)
            j += 1


@step
def _factor_panel(values: np.ndarray, panel: int, height: int, stride: int) -> None:
    """Dense Cholesky of one panel, a column at a time. The diagonal is stored as its reciprocal."""
    for j in range(stride // GROUP):
        b, column = panel + j * stride, j * GROUP
        reciprocal = fill_group(1.0)
        for i in range(j, height):
            a, total = panel + i * stride, fill_group(0.0)
            for k in range(0, column, GROUP):
                total = fma(load_group(values, a + k), load_group(values, b + k), total)
            entry = load_group(values, a + column) - total
            if i == j:
                reciprocal = reciprocal / sqrt(entry)
                store(values, a + column, reciprocal)
            else:
                store(values, a + column, entry * reciprocal)
