"""Sum a matrix of cells into bins, a tile at a time."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vrmle._core.linalg.binning import DenseSums, SparseSums
from vrmle._core.linalg.margins import squares_over_depth
from vrmle._data.reading.matrix import tiles
from vrmle._parallel.threads import progress

#: Bins are summed in a dense array if it has at most this many places for each stored entry of the cells.
_DENSE_ENOUGH = 3


@dataclass(frozen=True)
class BinSums:
    matrix: sparse.csr_matrix
    #: Each cell's total over the genes.
    totals: np.ndarray
    #: For each gene, the sum over the cells of its squared count over the cell's depth.
    squares: np.ndarray


def sum_cells(
    matrix: Any,
    bin_of_cell: np.ndarray,
    is_gene: np.ndarray,
    depth: np.ndarray | None,
    check: Callable[[sparse.csr_matrix], bool],
) -> BinSums:
    """``check`` sees each tile, and says whether it is whole counts.

    ``depth`` is the cells' library size, if it is not their totals. Sums are kept in single precision only while that
    is exact. One tile is added while the next is read.
    """
    n_cells, n_genes = matrix.shape
    n_bins = int(bin_of_cell.max()) + 1
    totals = np.zeros(n_cells)
    ceiling = np.zeros(n_bins)
    single = True
    squares = np.zeros(n_genes)
    by_gene = False
    sums: DenseSums | SparseSums | None = None
    with progress(n_cells, "Binning", "cell") as bar, ThreadPoolExecutor(1) as helper:
        adding: Future[Any] = helper.submit(int)
        for first_row, first_gene, tile in tiles(matrix):
            single &= check(tile)
            rows = np.s_[first_row : first_row + tile.shape[0]]
            columns = np.s_[first_gene : first_gene + tile.shape[1]]
            ceiling += np.bincount(bin_of_cell[rows], minlength=n_bins) * float(tile.data.max(initial=0))
            single = single and ceiling.max() < 2**24
            if sums is None:
                dense = n_bins <= _DENSE_ENOUGH * n_cells * tile.nnz / (tile.shape[0] * tile.shape[1])
                sums = (DenseSums if dense else SparseSums)((n_bins, n_genes))
            adding.result()
            adding = helper.submit(sums.add, tile, bin_of_cell[rows], first_gene, single)
            part, own = squares_over_depth(tile, None if depth is None else depth[rows], is_gene[columns])
            totals[rows] = totals[rows] + part
            squares[columns] = squares[columns] + own
            by_gene = tile.shape[1] < n_genes
            bar.update(tile.shape[0] * tile.shape[1] // n_genes)
        adding.result()
    if by_gene and depth is None:  # storage that is read by gene gives the totals only at the end
        squares = np.concatenate(
            [squares_over_depth(tile, totals, np.ones(tile.shape[1]))[1] for *_, tile in tiles(matrix)]
        )
    assert sums is not None
    return BinSums(sums.finish(), totals, squares)
