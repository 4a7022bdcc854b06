"""Columns of a sparse matrix of genes, whose indices are sorted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from vrmle._core.linalg.kernels import kernel, step
from vrmle._core.linalg.simd import AHEAD, LANES, aligned_zeros, prefetch_entries


def gather(matrix: sparse.csr_matrix, rows: np.ndarray, genes: np.ndarray) -> np.ndarray:
    """``matrix[rows][:, genes]`` for up to LANES genes, as a dense block padded with zeros."""
    first = int(genes.min())
    lane_of = np.full(int(genes.max()) - first + 1, -1)
    lane_of[genes - first] = np.arange(len(genes))
    block = aligned_zeros(len(rows), LANES)
    _gather(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1], rows, first, lane_of, block)
    return block


@step
def _first_from(indices: np.ndarray, p: int, stop: int, column: int) -> int:
    """The first entry of a row at or after ``column``, by a bisection that has no branch to mispredict."""
    span = stop - p
    while span > 0:
        half = span >> 1
        p += (span - half) * (indices[np.uintp(p + half)] < column)
        span = half
    return p


@kernel
def _gather(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    n_genes: int,
    rows: np.ndarray,
    first: int,
    lane_of: np.ndarray,
    block: np.ndarray,
) -> None:
    for i in range(len(rows)):
        later = rows[min(i + AHEAD, len(rows) - 1)]
        guess = indptr[later] + np.int64((indptr[later + 1] - indptr[later]) * (first / n_genes))
        prefetch_entries(indices, data, guess - 8)
        stop = np.int64(indptr[rows[i] + 1])
        p = _first_from(indices, np.int64(indptr[rows[i]]), stop, first)
        while p < stop and indices[p] - first < len(lane_of):
            lane = lane_of[indices[p] - first]
            if lane >= 0:
                block[i, lane] = data[p]
            p += 1


@kernel
def _seek(indptr: np.ndarray, indices: np.ndarray, column: int, places: np.ndarray) -> None:
    for row in range(len(places)):
        places[row] = _first_from(indices, np.int64(indptr[row]), np.int64(indptr[row + 1]), column)


def take_columns(matrix: sparse.csr_matrix, genes: np.ndarray) -> sparse.csr_matrix:
    """``matrix[:, genes]`` for sorted indices and genes. scipy would read the whole matrix for every task."""
    first = int(genes[0])
    end = int(genes[-1]) + 1
    starts, stops = np.empty((2, matrix.shape[0]), np.int64)
    _seek(matrix.indptr, matrix.indices, first, starts)
    _seek(matrix.indptr, matrix.indices, end, stops)
    indptr = np.concatenate([[0], np.cumsum(stops - starts)])
    entries = np.repeat(starts - indptr[:-1], stops - starts) + np.arange(indptr[-1])
    span = sparse.csr_matrix(
        (matrix.data[entries], matrix.indices[entries] - first, indptr), (len(starts), end - first)
    )
    return span if end - first == len(genes) else span[:, genes - first].sorted_indices()


def by_gene(
    matrix: sparse.csr_matrix, rows: np.ndarray, genes: np.ndarray, dtype: Any = np.float64
) -> sparse.csc_matrix:
    """``matrix[rows][:, genes]``, compressed by gene. One pass serves several blocks of genes."""
    first = int(genes.min())
    column_of = np.full(int(genes.max()) - first + 1, -1)
    column_of[genes - first] = np.arange(len(genes))
    starts, stops = np.empty((2, matrix.shape[0]), np.int64)
    _seek(matrix.indptr, matrix.indices, first, starts)
    _seek(matrix.indptr, matrix.indices, first + len(column_of), stops)
    entries = starts[rows], stops[rows], matrix.indices, matrix.data, first, column_of
    counts = np.zeros(len(genes), np.int64)
    _transpose(*entries, counts, np.empty(0, np.int32), np.empty(0, dtype))
    indptr = np.concatenate([[0], np.cumsum(counts)])
    units = np.empty(indptr[-1], np.int32)
    values = np.empty(indptr[-1], dtype)
    _transpose(*entries, indptr[:-1].copy(), units, values)
    return sparse.csc_matrix((values, units, indptr), (len(rows), len(genes)))


@kernel
def _transpose(
    starts: np.ndarray,
    stops: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    first: int,
    column_of: np.ndarray,
    cursor: np.ndarray,
    units: np.ndarray,
    values: np.ndarray,
) -> None:
    """Advance each column's ``cursor`` over its entries, and write them if there is room for any."""
    for i in range(len(starts)):
        prefetch_entries(indices, data, starts[min(i + AHEAD, len(starts) - 1)])
        for p in range(np.uintp(starts[i]), np.uintp(stops[i])):
            column = column_of[np.uintp(indices[p] - first)]
            if column >= 0:
                at = np.uintp(cursor[np.uintp(column)])
                cursor[np.uintp(column)] += 1
                if len(units):
                    units[at] = i
                    values[at] = data[p]


def scatter(columns: Sequence[tuple[sparse.csc_matrix, int]], block: np.ndarray) -> np.ndarray:
    """Overwrite ``block`` with up to LANES columns, each given as a matrix and a number in it."""
    block.fill(0)
    for lane, (matrix, number) in enumerate(columns):
        _scatter(matrix.indices, matrix.data, matrix.indptr[number], matrix.indptr[number + 1], lane, block)
    return block


@kernel
def _scatter(units: np.ndarray, values: np.ndarray, start: int, stop: int, lane: int, block: np.ndarray) -> None:
    for p in range(np.uintp(start), np.uintp(stop)):
        block[np.uintp(units[p]), np.uintp(lane)] = values[p]
