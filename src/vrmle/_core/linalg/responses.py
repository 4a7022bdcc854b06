"""From genes' counts to the responses that are fitted or tested. A zero stays zero, so the work follows the counts."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vrmle._core.linalg.gather import by_gene, scatter
from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import LANES, aligned_empty

#: Squares of values beyond this could overflow in the test's sixth powers.
_LARGEST_SQUARES = 1e80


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
        columns, means, failed = self.of(by_gene(matrix, self.rows, genes))
        block = scatter([(columns, number) for number in range(len(genes))], aligned_empty(len(self.rows), LANES))
        if self.standardise:
            block[:, : len(genes)] -= means
        return block, failed

    @cached_property
    def _reciprocal(self) -> np.ndarray:
        """Zero for a unit with nothing to divide by."""
        return np.divide(1.0, self.divisor, out=np.zeros(len(self.divisor)), where=self.divisor > 0)

    def quotients(self, values: sparse.csc_matrix) -> sparse.csc_matrix:
        """Of the matrix's own ``values``. That is all that the test needs."""
        data = np.empty(len(values.data))
        _divide(values.indices, values.data, self._reciprocal, data)
        return sparse.csc_matrix((data, values.indices, values.indptr), values.shape)

    def of(self, values: sparse.csc_matrix) -> tuple[sparse.csc_matrix, np.ndarray, np.ndarray]:
        """The responses before they are centred, which any design's intercept does; their means; and which failed."""
        found = self.quotients(values)
        moments = np.empty((3, values.shape[1]))
        if self.log:
            np.log1p(found.data, out=found.data)
        weight = self.weights.sum()
        n_weighted = np.count_nonzero(self.weights)
        _moments(
            found.indptr,
            found.indices,
            found.data,
            values.data,
            self._reciprocal,
            self.weights,
            weight,
            n_weighted,
            moments,
        )
        means, squares, totals = moments
        failed = ~(squares < _LARGEST_SQUARES) | ~(np.abs(means) < _LARGEST_SQUARES)
        means[failed] = squares[failed] = 0
        flat = (squares <= 1e-22 * means**2 * weight) | (self.counts & (totals <= 1))
        scales = np.sqrt((n_weighted - 1) / np.where(flat, 1, squares)) if self.standardise else np.ones(len(flat))
        for gene, (start, stop) in enumerate(itertools.pairwise(found.indptr)):
            found.data[start:stop] = 0 if flat[gene] else found.data[start:stop] * scales[gene]
        return found, np.where(flat, 0, means * scales), failed


@kernel
def _divide(units: np.ndarray, values: np.ndarray, reciprocal: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(units)):
        out[p] = values[p] * reciprocal[np.uintp(units[p])]


@kernel
def _moments(
    indptr: np.ndarray,
    units: np.ndarray,
    y: np.ndarray,
    counts: np.ndarray,
    reciprocal: np.ndarray,
    weights: np.ndarray,
    weight: float,
    n_weighted: int,
    out: np.ndarray,
) -> None:
    """Each gene's weighted mean, its squares about that, and its total count in the units that can be divided."""
    for gene in range(len(indptr) - 1):
        entries = range(np.uintp(indptr[gene]), np.uintp(indptr[gene + 1]))
        mean = covered = total = squares = 0.0
        n_covered = 0
        for p in entries:
            own = weights[np.uintp(units[p])]
            mean = mean + own * y[p]
            covered = covered + own
            n_covered = n_covered + (own > 0)
            total += counts[p] * (reciprocal[np.uintp(units[p])] > 0)
        mean /= weight
        for p in entries:
            squares += weights[np.uintp(units[p])] * (y[p] - mean) ** 2
        of_zeros = mean**2 * (weight - covered) if n_covered < n_weighted else 0.0
        out[0, gene] = mean
        out[1, gene] = squares + of_zeros
        out[2, gene] = total
