"""Dense blocks of genes, (units, LANES), and the products that keep their lanes independent of each other."""

import numpy as np

from vrmle._core.linalg.simd import LANES, aligned_zeros, fill_wide, fma, kernel, load_wide, store

_TILE = 64  # rows of a block that stay in the first-level cache


def split(indices: np.ndarray, size: int) -> list[np.ndarray]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def as_block(columns: np.ndarray) -> np.ndarray:
    """Pad up to LANES columns with zeros."""
    block = aligned_zeros(len(columns), LANES)
    block[:, : columns.shape[1]] = columns
    return block


def project(vectors: np.ndarray, block: np.ndarray) -> np.ndarray:
    """``vectors @ block`` for C-contiguous ``vectors`` of shape (k, units)."""
    out = aligned_zeros(len(vectors), LANES)
    _project(vectors, block, out)
    return out


@kernel
def _project(vectors: np.ndarray, block: np.ndarray, out: np.ndarray) -> None:
    k, n = vectors.shape
    for start in range(0, n, _TILE):
        for c in range(k):
            total = load_wide(out, c * LANES)
            for i in range(start, min(start + _TILE, n)):
                total = fma(fill_wide(vectors[c, np.uintp(i)]), load_wide(block, i * LANES), total)
            store(out, c * LANES, total)


def weighted_residuals(block: np.ndarray, basis: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite ``block`` with ``W(y - Qc)``, for a W-orthonormal ``basis`` Q' of shape (k, units).

    Returns the coefficients c and the weighted residual sums of squares.
    """
    coefficients, squares = project(basis * weights, block), aligned_zeros(LANES)
    _residuals(block, basis, coefficients, weights, squares)
    return coefficients, squares


@kernel
def _residuals(
    block: np.ndarray, basis: np.ndarray, coefficients: np.ndarray, weights: np.ndarray, squares: np.ndarray
) -> None:
    for i in range(len(weights)):
        residual = load_wide(block, i * LANES)
        for c in range(len(basis)):
            residual = fma(fill_wide(-basis[c, i]), load_wide(coefficients, c * LANES), residual)
        weighted = residual * fill_wide(weights[i])
        store(block, i * LANES, weighted)
        store(squares, 0, fma(residual, weighted, load_wide(squares, 0)))


@kernel
def add_combination(block: np.ndarray, vectors: np.ndarray, coefficients: np.ndarray) -> None:
    """``block += vectors.T @ coefficients``."""
    for i in range(len(block)):
        total = load_wide(block, i * LANES)
        for c in range(len(vectors)):
            total = fma(fill_wide(vectors[c, i]), load_wide(coefficients, c * LANES), total)
        store(block, i * LANES, total)


@kernel
def as_rows(columns: np.ndarray, position: np.ndarray) -> np.ndarray:
    """``columns[position].T``, contiguous. numpy's own transposed copy is several times slower."""
    rows = np.empty((columns.shape[1], len(position)))
    for start in range(0, len(position), _TILE):
        for g in range(len(rows)):
            for i in range(start, min(start + _TILE, len(position))):
                rows[g, i] = columns[position[i], g]
    return rows
