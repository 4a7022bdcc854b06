"""Sums along both axes of a sparse matrix, in double precision and without a copy of it."""

import numpy as np
from scipy import sparse

from vrmle._core.linalg.kernels import kernel


def margins(
    matrix: sparse.csr_matrix, row_weights: np.ndarray, column_weights: np.ndarray, group: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of each row, and that of each column within each group of rows, as (groups, columns)."""
    group = np.zeros(matrix.shape[0], dtype=np.intp) if group is None else np.ascontiguousarray(group, dtype=np.intp)
    by_row, by_column = np.empty(matrix.shape[0]), np.zeros((int(group.max()) + 1, matrix.shape[1]))
    weights = (np.array(each, dtype=np.float64) for each in (row_weights, column_weights))
    _add_up(matrix.indptr, matrix.indices, matrix.data, *weights, group, by_row, by_column)
    return by_row, by_column


def column_sums(matrix: sparse.csr_matrix, group: np.ndarray | None = None) -> np.ndarray:
    """As (groups, columns)."""
    return margins(matrix, np.ones(matrix.shape[0]), np.ones(matrix.shape[1]), group)[1]


@kernel
def _add_up(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    row_weights: np.ndarray,
    column_weights: np.ndarray,
    group: np.ndarray,
    by_row: np.ndarray,
    by_column: np.ndarray,
) -> None:
    for row in range(len(by_row)):
        total, weight, own = 0.0, row_weights[row], np.uintp(group[row])
        for p in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            column = np.uintp(indices[p])
            total += data[p] * column_weights[column]
            by_column[own, column] += data[p] * weight
        by_row[row] = total
