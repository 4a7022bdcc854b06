"""Factor four matrices ``diag(d) - c·adjacency`` at once, one to a SIMD lane."""

import numpy as np
from scipy import sparse

from vrmle._core.linalg.selected_inverse import selected_inverse
from vrmle._core.linalg.simd import (
    COLUMNS,
    GROUP,
    LANES,
    aligned_zeros,
    fill_group,
    fma,
    kernel,
    load_group,
    sqrt,
    store,
)
from vrmle._core.linalg.substitution import add_solutions, forward_norms, solve_in_place
from vrmle._core.linalg.symbolic import Pattern


class Cholesky:
    """The factors of ``diag(diagonal[:, k]) - coupling[k] * adjacency`` for the four lanes ``k``.

    ``adjacency`` is already in the order of ``pattern``. A stored diagonal entry is the reciprocal of L's.
    """

    def __init__(
        self, pattern: Pattern, adjacency: sparse.csr_matrix, diagonal: np.ndarray, coupling: np.ndarray
    ) -> None:
        self.pattern = pattern
        self.values = aligned_zeros(int(pattern.value_start[-1]), GROUP)
        _factor(pattern, adjacency.indptr, adjacency.indices, adjacency.data, diagonal, coupling, self.values)
        offset = np.arange(len(pattern.owner)) - pattern.first[pattern.owner]
        self._diagonal = pattern.value_start[pattern.owner] + offset * (np.diff(pattern.first)[pattern.owner] + 1)
        self._depth = int(pattern.slots.max()) + 1

    def log_determinant(self) -> np.ndarray:
        return -2 * np.log(np.ascontiguousarray(self.values[self._diagonal].T)).sum(axis=1)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """``A⁻¹b`` for each row b of ``rhs`` (k, units), as (lanes, k, units)."""
        k, n = rhs.shape
        out, work = np.empty((GROUP, k, n)), aligned_zeros(n, COLUMNS, GROUP)
        for start in range(0, k, COLUMNS):
            part = rhs[start : start + COLUMNS]
            used = work[:, : len(part)].T
            used[...] = part
            solve_in_place(self.pattern, self.values, work)
            out[:, start : start + COLUMNS] = used
        return out

    def add_solutions(self, block: np.ndarray, mix: np.ndarray, out: np.ndarray) -> None:
        """Add ``Σₖ mix[k, g] Aₖ⁻¹ block[:, g]`` to ``out[:, g]``, for each of the LANES columns g."""
        add_solutions(self.pattern, self.values, block, mix, aligned_zeros(len(block), COLUMNS, GROUP), out)

    def inverse_forms(self, block: np.ndarray) -> np.ndarray:
        """``y' A⁻¹ y`` for each column of ``block`` (units, LANES), as (lanes, LANES)."""
        norms = aligned_zeros(GROUP, LANES)
        forward_norms(self.pattern, self.values, block, aligned_zeros(self._depth, GROUP, LANES), norms)
        return norms

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of each inverse, as (lanes, units)."""
        inverse = aligned_zeros(*self.values.shape)
        selected_inverse(self.pattern, self.values, inverse)
        return inverse[self._diagonal].T


@kernel
def _factor(
    pattern: Pattern,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    diagonal: np.ndarray,
    coupling: np.ndarray,
    values: np.ndarray,
) -> None:
    """Left-looking supernodal Cholesky."""
    first, row_start, rows, value_start, owner, _ = pattern
    count = len(first) - 1
    position = np.full(len(owner), 0)
    # Each finished supernode waits in the list of the next supernode that it updates.
    head, link, cursor = np.full(count, -1), np.full(count, -1), np.full(count, 0)
    for s in range(count):
        left, width = first[s], first[s + 1] - first[s]
        height, panel = row_start[s + 1] - row_start[s], value_start[s] * GROUP
        for i in range(height):
            position[rows[row_start[s] + i]] = panel + i * width * GROUP
        for k in range(width):
            j = left + k
            store(values, position[j] + k * GROUP, load_group(diagonal, j * GROUP))
            for p in range(indptr[j], indptr[j + 1]):
                if indices[p] > j:
                    store(values, position[indices[p]] + k * GROUP, load_group(coupling, 0) * fill_group(-data[p]))
        d = head[s]
        while d >= 0:
            following, start, stop = link[d], cursor[d], row_start[d + 1]
            end = start
            while end < stop and rows[end] < left + width:
                end += 1
            stride = (first[d + 1] - first[d]) * GROUP
            source = value_start[d] * GROUP - row_start[d] * stride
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
                    for step, total in ((0, t0), (1, t1), (2, t2), (3, t3)):
                        at = target + rows[j + step] * GROUP
                        store(values, at, load_group(values, at) - total)
                    j += 4
                while j < last:
                    b, total = source + j * stride, fill_group(0.0)
                    for k in range(0, stride, GROUP):
                        total = fma(load_group(values, a + k), load_group(values, b + k), total)
                    at = target + rows[j] * GROUP
                    store(values, at, load_group(values, at) - total)
                    j += 1
            if end < stop:
                cursor[d], link[d], head[owner[rows[end]]] = end, head[owner[rows[end]]], d
            d = following
        _factor_panel(values, panel, height, width * GROUP)
        if height > width:
            end = row_start[s] + width
            cursor[s], link[s], head[owner[rows[end]]] = end, head[owner[rows[end]]], s


@kernel
def _factor_panel(values: np.ndarray, panel: int, height: int, stride: int) -> None:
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
