"""Sum a matrix of cells into bins, a tile at a time."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from vrmle._core.linalg.simd import AHEAD, kernel, prefetch_entries
from vrmle._data.matrix import tiles
from vrmle._run.threads import progress


@kernel
def _group(bin_of_cell: np.ndarray, n_bins: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: where each bin starts, and the cells in order of their bins."""
    starts, cells = np.cumsum(np.bincount(bin_of_cell, minlength=n_bins + 1)), np.empty(len(bin_of_cell), np.intp)
    for cell in range(len(bin_of_cell) - 1, -1, -1):
        starts[bin_of_cell[cell]] -= 1
        cells[starts[bin_of_cell[cell]]] = cell
    return starts, cells


@kernel
def _sum_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    bin_of_cell: np.ndarray,
    n_genes: int,
    out_indptr: np.ndarray,
    out_indices: np.ndarray,
    out_data: np.ndarray,
    cell_totals: np.ndarray,
) -> None:
    n_bins = len(out_indptr) - 1
    starts, cells = _group(bin_of_cell, n_bins)
    firsts, stops = indptr[cells], indptr[cells + 1]
    sums, filled = np.zeros(n_genes), 0
    for b in range(n_bins):
        for k in range(starts[b], starts[b + 1]):
            prefetch_entries(indices, data, firsts[min(k + AHEAD, len(cells) - 1)])
            total = 0.0
            for p in range(np.uintp(firsts[k]), np.uintp(stops[k])):
                sums[np.uintp(indices[p])] += data[p]
                total += data[p]
            cell_totals[cells[k]] += total
        if starts[b] < starts[b + 1]:
            for gene in range(n_genes):  # written always and kept if non-zero: no branch to mispredict
                out_indices[np.uintp(filled)], out_data[np.uintp(filled)] = gene, sums[gene]
                filled += sums[gene] != 0
                sums[gene] = 0
        out_indptr[b + 1] = filled


def sum_cells(
    matrix: Any, bin_of_cell: np.ndarray, n_bins: int, check: Callable[[sparse.csr_matrix], bool]
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The bins' sums and each cell's total. ``check`` sees each tile and says whether it is whole counts.

    Sums are kept in single precision only while that is exact.
    """
    n_cells, n_genes = matrix.shape
    cell_totals, exact = np.zeros(n_cells), True
    shape = (n_bins, n_genes)
    partial_sums: list[sparse.csr_matrix] = []
    with progress(n_cells, "Binning", "cell") as bar:
        for first_row, first_gene, tile in tiles(matrix):
            exact &= check(tile)
            rows = slice(first_row, first_row + tile.shape[0])
            room = min(tile.nnz, n_bins * tile.shape[1]) + 1
            indptr, indices, data = np.zeros(n_bins + 1, np.int64), np.empty(room, np.int32), np.empty(room)
            _sum_rows(
                tile.indptr,
                tile.indices,
                tile.data,
                bin_of_cell[rows],
                tile.shape[1],
                indptr,
                indices,
                data,
                cell_totals[rows],
            )
            exact = exact and np.bincount(bin_of_cell, cell_totals).max() < 2**24
            data = data[: indptr[-1]].astype(np.float32 if exact else np.float64)
            part = sparse.csr_matrix((data, indices[: indptr[-1]] + np.int32(first_gene), indptr), shape=shape)
            # Adding only sums of like size keeps the cost from growing with the square of the number of tiles.
            while partial_sums and partial_sums[-1].nnz <= 4 * part.nnz:
                part = partial_sums.pop() + part
            partial_sums.append(part)
            bar.update(tile.shape[0] * tile.shape[1] // n_genes)
    return reduce(operator.add, reversed(partial_sums)), cell_totals
