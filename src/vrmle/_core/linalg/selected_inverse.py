"""Takahashi's recurrence: the entries of an inverse on its factor's pattern."""

import numpy as np

from vrmle._core.linalg.kernels import kernel, step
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
        width = first[s + 1] - first[s]
        top = row_start[s]
        height = row_start[s + 1] - top
        panel = value_start[s]

        # Gather the known entries among the rows below this supernode into a dense symmetric front.
        current = -1
        for j in range(width, height):
            t = owner[rows[top + j]]
            if t != current:
                current = t
                p = row_start[t]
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
        # Row i of Z needs only itself and, within the supernode, the finished rows after it. The part of its sums that
        # runs over the rows below the supernode is most of the work, and comes first.
        for i in range(height - 1, width - 1, -4):
            _sums_below(front, columns, inverse, panel, i, width, height, span)
        for i in range(height - 1, -1, -1):
            row = i * height * GROUP
            for k in range(min(i, width - 1), -1, -1):
                column = k * span
                at = (panel + i * width + k) * GROUP
                stop = width if i >= width else height
                t0 = load_group(inverse, at) if i >= width else fill_group(0.0)
                t1 = fill_group(0.0)
                j = (k + 1) * GROUP
                while j + GROUP < stop * GROUP:
                    t0 = fma(load_group(front, row + j), load_group(columns, column + j), t0)
                    t1 = fma(load_group(front, row + j + GROUP), load_group(columns, column + j + GROUP), t1)
                    j += 2 * GROUP
                if j < stop * GROUP:
                    t0 = fma(load_group(front, row + j), load_group(columns, column + j), t0)
                reciprocal = load_group(columns, column + k * GROUP)
                entry = ((reciprocal if i == k else fill_group(0.0)) - (t0 + t1)) * reciprocal
                store(inverse, at, entry)
                store(front, row + k * GROUP, entry)
                store(front, (k * height + i) * GROUP, entry)


@step
def _sums_below(
    front: np.ndarray, columns: np.ndarray, out: np.ndarray, panel: int, last: int, width: int, height: int, span: int
) -> None:
    """``front[i, width:] @ columns[k, width:]`` for four rows i up to ``last``, and two k at a time.

    Rows and columns that are left over are done twice.
    """
    i0 = last
    i1 = max(last - 1, width)
    i2 = max(last - 2, width)
    i3 = max(last - 3, width)
    r0 = i0 * height * GROUP
    r1 = i1 * height * GROUP
    r2 = i2 * height * GROUP
    r3 = i3 * height * GROUP
    for k in range(0, width, 2):
        other = min(k + 1, width - 1)
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = fill_group(0.0)
        for j in range(width * GROUP, height * GROUP, GROUP):
            x = load_group(columns, k * span + j)
            y = load_group(columns, other * span + j)
            a0 = load_group(front, r0 + j)
            a1 = load_group(front, r1 + j)
            a2 = load_group(front, r2 + j)
            a3 = load_group(front, r3 + j)
            s0 = fma(a0, x, s0)
            s1 = fma(a1, x, s1)
            s2 = fma(a2, x, s2)
            s3 = fma(a3, x, s3)
            t0 = fma(a0, y, t0)
            t1 = fma(a1, y, t1)
            t2 = fma(a2, y, t2)
            t3 = fma(a3, y, t3)
        for i, first, second in ((i0, s0, t0), (i1, s1, t1), (i2, s2, t2), (i3, s3, t3)):
            store(out, (panel + i * width + k) * GROUP, first)
            store(out, (panel + i * width + other) * GROUP, second)
