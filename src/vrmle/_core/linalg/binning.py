"""Add tiles of a sparse matrix of cells to their bins' sums."""

import operator
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
from scipy import sparse

from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import AHEAD, prefetch_entries


class DenseSums:
    """For bins that hold most genes. The cells are read once, in whatever order they come, and nothing is merged."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._sums = np.zeros(shape, np.float32)

    def add(self, tile: sparse.csr_matrix, bin_of_cell: np.ndarray, first_gene: int, single: bool) -> None:
        """``single`` says that single precision is still exact."""
        if not single:
            self._sums = self._sums.astype(np.float64, copy=False)
        _scatter(tile.indptr, tile.indices, tile.data, bin_of_cell, first_gene, self._sums)

    def finish(self) -> sparse.csr_matrix:
        """The upper and lower halves are compressed side by side."""
        halves = np.array_split(self._sums, 2)
        n_upper, n_lower = (np.count_nonzero(half.view(f"i{half.itemsize}")) for half in halves)
        lengths = np.zeros(len(self._sums) + 1, np.int64)
        indices = np.empty(n_upper + n_lower, np.int32)
        data = np.empty(n_upper + n_lower, self._sums.dtype)
        outputs = np.array_split(lengths[1:], 2), np.split(indices, [n_upper]), np.split(data, [n_upper])
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(_compress, halves, *outputs))
        return sparse.csr_matrix((data, indices, np.cumsum(lengths)), shape=self._sums.shape)


class SparseSums:
    """For bins that lack most genes, with the interface of :class:`DenseSums`."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._partial: list[sparse.csr_matrix] = []

    def add(self, tile: sparse.csr_matrix, bin_of_cell: np.ndarray, first_gene: int, single: bool) -> None:
        room = min(tile.nnz, self._shape[0] * tile.shape[1]) + 1
        indptr = np.zeros(self._shape[0] + 1, np.int64)
        indices = np.empty(room, np.int32)
        data = np.empty(room)
        cells = np.argsort(bin_of_cell, kind="stable")
        starts = np.searchsorted(bin_of_cell[cells], np.arange(self._shape[0] + 1))
        entries = tile.indptr[cells], tile.indptr[cells + 1], tile.indices, tile.data
        _sum_rows(*entries, starts, np.zeros(tile.shape[1]), indptr, indices, data)
        data = data[: indptr[-1]].astype(np.float32 if single else np.float64)
        part = sparse.csr_matrix((data, indices[: indptr[-1]] + np.int32(first_gene), indptr), shape=self._shape)
        # Adding only sums of like size keeps the cost from growing with the square of the number of tiles.
        while self._partial and self._partial[-1].nnz <= 4 * part.nnz:
            part = self._partial.pop() + part
        self._partial.append(part)

    def finish(self) -> sparse.csr_matrix:
        return reduce(operator.add, reversed(self._partial))


@kernel
def _scatter(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    bin_of_cell: np.ndarray,
    first_gene: int,
    sums: np.ndarray,
) -> None:
    for cell in range(len(bin_of_cell)):
        row = np.uintp(bin_of_cell[cell])
        for p in range(np.uintp(indptr[cell]), np.uintp(indptr[cell + 1])):
            sums[row, np.uintp(indices[p] + first_gene)] += data[p]


@kernel
def _compress(sums: np.ndarray, lengths: np.ndarray, indices: np.ndarray, data: np.ndarray) -> None:
    filled = 0
    for row in range(sums.shape[0]):
        before = filled
        for gene in range(sums.shape[1]):  # written always and kept if non-zero: no branch to mispredict
            if filled == len(data):
                break
            indices[np.uintp(filled)] = gene
            data[np.uintp(filled)] = sums[row, gene]
            filled += sums[row, gene] != 0
        lengths[row] = filled - before


@kernel
def _sum_rows(
    firsts: np.ndarray,
    stops: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
    out_indptr: np.ndarray,
    out_indices: np.ndarray,
    out_data: np.ndarray,
) -> None:
    """The cells' entries run from ``firsts`` to ``stops``, in order of their bins, which begin at ``starts``."""
    filled = 0
    for b in range(len(starts) - 1):
        for k in range(starts[b], starts[b + 1]):
            prefetch_entries(indices, data, firsts[min(k + AHEAD, len(firsts) - 1)])
            for p in range(np.uintp(firsts[k]), np.uintp(stops[k])):
                sums[np.uintp(indices[p])] += data[p]
        if starts[b] < starts[b + 1]:
            for gene in range(len(sums)):
                out_indices[np.uintp(filled)] = gene
                out_data[np.uintp(filled)] = sums[gene]
                filled += sums[gene] != 0
                sums[gene] = 0
        out_indptr[b + 1] = filled
