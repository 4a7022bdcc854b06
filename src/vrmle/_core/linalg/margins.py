"""Sums along both axes of a sparse matrix, in double precision and without a copy of it."""

import numpy as np
from scipy import sparse

from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import LANES, aligned_zeros, fill_wide, fma, load_wide, store


def margins(
    matrix: sparse.csr_matrix, row_weights: np.ndarray, column_weights: np.ndarray, group: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of each row, and that of each column within each group of rows, as (groups, columns)."""
    return _sums(matrix, row_weights, column_weights, group, squared=False)


def column_sums(matrix: sparse.csr_matrix, group: np.ndarray | None = None) -> np.ndarray:
    """As (groups, columns)."""
    return margins(matrix, np.ones(matrix.shape[0]), np.ones(matrix.shape[1]), group)[1]


def squares_over_depth(
    matrix: sparse.csr_matrix, depth: np.ndarray | None, column_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of each row, and ``Σ value² / depth`` of each column. Without ``depth``, it is the row's sum."""
    by_row, by_column = _sums(matrix, np.empty(0) if depth is None else depth, column_weights, None, squared=True)
    return by_row, by_column[0]


def _sums(
    matrix: sparse.csr_matrix,
    row_weights: np.ndarray,
    column_weights: np.ndarray,
    group: np.ndarray | None,
    squared: bool,
) -> tuple[np.ndarray, np.ndarray]:
    group = np.zeros(matrix.shape[0], dtype=np.intp) if group is None else np.array(group, dtype=np.intp)
    by_row = np.empty(matrix.shape[0])
    by_column = np.zeros((int(group.max()) + 1, matrix.shape[1]))
    weights = (np.array(each, dtype=np.float64) for each in (row_weights, column_weights))
    _add_up(matrix.indptr, matrix.indices, matrix.data, *weights, group, squared, by_row, by_column)
    return by_row, by_column


@kernel
def _add_up(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    row_weights: np.ndarray,
    column_weights: np.ndarray,
    group: np.ndarray,
    squared: bool,
    by_row: np.ndarray,
    by_column: np.ndarray,
) -> None:
    for row in range(len(by_row)):
        total = 0.0
        own = np.uintp(group[row])
        entries = range(np.uintp(indptr[row]), np.uintp(indptr[row + 1]))
        if not squared:
            weight = row_weights[row]
            for p in entries:
                total += data[p] * column_weights[np.uintp(indices[p])]
                by_column[own, np.uintp(indices[p])] += data[p] * weight
        else:
            for p in entries:
                total += data[p] * column_weights[np.uintp(indices[p])]
            depth = row_weights[row] if len(row_weights) else total
            weight = 1 / depth if depth > 0 else 0.0
            for p in entries:
                by_column[own, np.uintp(indices[p])] += weight * data[p] * data[p]
        by_row[row] = total


def weighted_sums(matrix: sparse.csr_matrix, rows: np.ndarray, weights: np.ndarray, choice: np.ndarray) -> np.ndarray:
    """``matrix[rows, g] @ weights[:, choice[g]]`` for each column g, as (columns, LANES).

    ``weights`` is (rows, choices, LANES). A column whose choice is negative is skipped.
    """
    out = aligned_zeros(matrix.shape[1], LANES)
    _add_weighted(
        matrix.indptr, matrix.indices, matrix.data, rows, np.ascontiguousarray(weights), choice.astype(np.int8), out
    )
    return out


@kernel
def _add_weighted(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    choice: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(rows)):
        for p in range(np.uintp(indptr[rows[i]]), np.uintp(indptr[rows[i] + 1])):
            column = np.intp(indices[p])
            own = choice[np.uintp(column)]
            if own >= 0:
                weight = load_wide(weights, (i * weights.shape[1] + own) * LANES)
                store(out, column * LANES, fma(fill_wide(data[p]), weight, load_wide(out, column * LANES)))
