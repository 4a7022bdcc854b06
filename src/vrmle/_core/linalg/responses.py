"""Dense blocks of responses from a sparse matrix of genes. Arrays only."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vrmle._core.linalg.blocks import project
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import LANES, aligned_empty, fill_wide, fma, load_wide, store

#: Squares of values beyond this could overflow in the test's sixth powers.
_LARGEST_SQUARES = 1e80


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
        block, failed = self.of(gather(matrix, self.rows, genes))
        return block, failed[: len(genes)]

    @cached_property
    def _reciprocal(self) -> np.ndarray:
        """Zero for a unit with nothing to divide by."""
        return np.divide(1.0, self.divisor, out=np.zeros(len(self.divisor)), where=self.divisor > 0)

    def divide(self, values: np.ndarray) -> np.ndarray:
        """Overwrite a block of the matrix's own values with their quotients. That is all that the test needs."""
        values *= self._reciprocal[:, None]
        return values

    def of(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same from a block of the matrix's own values, which is left as it is."""
        block, squares = aligned_empty(*values.shape), np.zeros(LANES)
        with np.errstate(invalid="ignore", over="ignore"):
            np.multiply(values, self._reciprocal[:, None], out=block)
        if self.log:
            np.log1p(block, out=block)
        means = project(self.weights[None] / self.weights.sum(), block)[0]
        _centre(block, means, self.weights, squares)
        failed = ~(squares < _LARGEST_SQUARES) | ~(np.abs(means) < _LARGEST_SQUARES)
        means[failed] = squares[failed] = 0
        flat = squares <= 1e-22 * means**2 * self.weights.sum()
        if self.counts:
            flat |= project(np.sign(self._reciprocal)[None], values)[0] <= 1
        if self.standardise:
            block *= np.sqrt((np.count_nonzero(self.weights) - 1) / np.where(flat, 1, squares))
        else:
            block += means
        if flat.any():
            block[:, flat] = 0
        return block, failed
