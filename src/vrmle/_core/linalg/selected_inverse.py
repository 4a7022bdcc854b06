"""Takahashi's recurrence: the entries of an inverse on its factor's pattern."""

import numpy as np

from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import GROUP, fill_group, fma, load_group, store
from vrmle._core.linalg.symbolic import Pattern


@kernel
def selected_inverse(
    pattern: Pattern,
    values: np.ndarray,
    inverse: np.ndarray,
    front: np.ndarray,
    columns: np.ndarray,
    position: np.ndarray,
) -> None:
    """Fill ``inverse``, laid out as ``values``, from ``Z L = L⁻ᵀ``, last supernode first. The rest is scratch."""
    first, row_start, rows, value_start, owner, _ = pattern
    for s in range(len(first) - 2, -1, -1):
        width, top = first[s + 1] - first[s], row_start[s]
        height, panel = row_start[s + 1] - top, value_start[s]

        # Gather the known entries among the rows below this supernode into a dense symmetric front.
        current = -1
        for j in range(width, height):
            t = owner[rows[top + j]]
            if t != current:
                current, p = t, row_start[t]
                for i in range(j, height):
                    while rows[p] != rows[top + i]:
                        p += 1
                    position[i] = value_start[t] + (p - row_start[t]) * (first[t + 1] - first[t]) - first[t]
            for i in range(j, height):
                entry = load_group(inverse, (position[i] + rows[top + j]) * GROUP)
                store(front, (i * height + j) * GROUP, entry)
                store(front, (j * height + i) * GROUP, entry)

        span = (height | 1) * GROUP  # odd, so that the columns fall in different cache sets
        for i in range(height):
            for k in range(width):
                store(columns, k * span + i * GROUP, load_group(values, (panel + i * width + k) * GROUP))
        # Row i of Z needs only itself and, within the supernode, the finished rows after it.
        for i in range(height - 1, -1, -1):
            row, stop = i * height * GROUP, height * GROUP
            for k in range(min(i, width - 1), -1, -1):
                column, j = k * span, (k + 1) * GROUP
                t0 = t1 = t2 = t3 = fill_group(0.0)
                while j + 4 * GROUP <= stop:
                    a, b = row + j, column + j
                    t0 = fma(load_group(front, a), load_group(columns, b), t0)
                    t1 = fma(load_group(front, a + GROUP), load_group(columns, b + GROUP), t1)
                    t2 = fma(load_group(front, a + 2 * GROUP), load_group(columns, b + 2 * GROUP), t2)
                    t3 = fma(load_group(front, a + 3 * GROUP), load_group(columns, b + 3 * GROUP), t3)
                    j += 4 * GROUP
                while j < stop:
                    t0 = fma(load_group(front, row + j), load_group(columns, column + j), t0)
                    j += GROUP
                reciprocal = load_group(columns, column + k * GROUP)
                entry = ((reciprocal if i == k else fill_group(0.0)) - (t0 + t1 + t2 + t3)) * reciprocal
                store(inverse, (panel + i * width + k) * GROUP, entry)
                store(front, row + k * GROUP, entry)
                store(front, (k * height + i) * GROUP, entry)
