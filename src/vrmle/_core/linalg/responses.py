"""Dense blocks of responses from a sparse matrix of genes. Arrays only."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vrmle._core.linalg.blocks import project
from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import AHEAD, LANES, aligned_zeros, fill_wide, fma, load_wide, prefetch_entries, store

#: Squares of values beyond this could overflow in the test's sixth powers.
_LARGEST_SQUARES = 1e80


@kernel
def _gather(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    n_genes: int,
    rows: np.ndarray,
    first: int,
    lane_of: np.ndarray,
    divisor: np.ndarray,
    log: bool,
    block: np.ndarray,
    totals: np.ndarray,
) -> None:
    for i in range(len(rows)):
        later = rows[min(i + AHEAD, len(rows) - 1)]
        guess = indptr[later] + np.int64((indptr[later + 1] - indptr[later]) * (first / n_genes))
        prefetch_entries(indices, data, guess - 8)
        p, stop = np.int64(indptr[rows[i]]), np.int64(indptr[rows[i] + 1])
        span = stop - p
        while span > 0:  # the first entry at or after column `first`
            half = span >> 1
            p += (span - half) * (indices[np.uintp(p + half)] < first)
            span = half
        while p < stop and indices[p] - first < len(lane_of) and divisor[i] > 0:
            lane = lane_of[indices[p] - first]
            if lane >= 0:
                value = data[p] / divisor[i]
                block[i, lane] = math.log1p(value) if log else value
                totals[lane] += data[p]
            p += 1


@kernel
def _centre(block: np.ndarray, means: np.ndarray, weights: np.ndarray, squares: np.ndarray) -> None:
    total = fill_wide(0.0)
    for i in range(len(block)):
        centred = load_wide(block, i * LANES) - load_wide(means, 0)
        store(block, i * LANES, centred)
        total = fma(centred * fill_wide(weights[i]), centred, total)
    store(squares, 0, total)


@dataclass(frozen=True)
class Responses:
    """How a gene's column becomes a response: ``matrix[rows] / divisor``, then perhaps log1p and standardised."""

    rows: np.ndarray
    divisor: np.ndarray
    weights: np.ndarray
    log: bool
    standardise: bool
    #: Whether the values are counts, of which a single one leaves nothing to fit.
    counts: bool

    def block(self, matrix: sparse.csr_matrix, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Up to LANES genes, and which of them could not be used. Those, and constant genes, come back as zeros."""
        first = int(genes.min())
        lane_of = np.full(int(genes.max()) - first + 1, -1)
        lane_of[genes - first] = np.arange(len(genes))
        block, totals, squares = aligned_zeros(len(self.rows), LANES), np.zeros(LANES), np.zeros(LANES)
        stored = matrix.indptr, matrix.indices, matrix.data, matrix.shape[1]
        _gather(*stored, self.rows, first, lane_of, self.divisor, self.log, block, totals)
        means = project(self.weights[None] / self.weights.sum(), block)[0]
        _centre(block, means, self.weights, squares)
        failed = ~(squares < _LARGEST_SQUARES) | ~(np.abs(means) < _LARGEST_SQUARES)
        means[failed] = squares[failed] = 0
        flat = squares <= 1e-22 * means**2 * self.weights.sum()
        if self.counts:
            flat |= totals <= 1
        if self.standardise:
            block *= np.sqrt((np.count_nonzero(self.weights) - 1) / np.where(flat, 1, squares))
        else:
            block += means
        if flat[: len(genes)].any():
            block[:, flat] = 0
        return block, failed[: len(genes)]
