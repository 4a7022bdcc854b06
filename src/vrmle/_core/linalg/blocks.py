"""Dense blocks of genes, (units, LANES), and the products that keep their lanes independent of each other."""

import numpy as np

from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import LANES, aligned_zeros, fill_wide, fma, load_wide, store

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
    project_runs(vectors, np.array([0, len(block)]), np.arange(len(vectors))[None], block, out)
    return out


def add_combination(block: np.ndarray, vectors: np.ndarray, coefficients: np.ndarray) -> None:
    """``block += vectors.T @ coefficients``."""
    add_runs(vectors, np.array([0, len(block)]), np.arange(len(vectors))[None], block, coefficients)


@kernel
def project_runs(vectors: np.ndarray, runs: np.ndarray, index: np.ndarray, block: np.ndarray, out: np.ndarray) -> None:
    """Over the units of each run, add ``vectors[slot] @ block`` to ``out[index[run, slot]]``."""
    for run in range(len(runs) - 1):
        for start in range(runs[run], runs[run + 1], _TILE):
            for slot in range(0, len(vectors), 2):  # two for each load of the block; an odd last one is done twice over
                other = min(slot + 1, len(vectors) - 1)
                a, b = load_wide(out, index[run, slot] * LANES), load_wide(out, index[run, other] * LANES)
                for i in range(start, min(start + _TILE, runs[run + 1])):
                    row = load_wide(block, i * LANES)
                    a = fma(fill_wide(vectors[slot, np.uintp(i)]), row, a)
                    b = fma(fill_wide(vectors[other, np.uintp(i)]), row, b)
                store(out, index[run, slot] * LANES, a)
                store(out, index[run, other] * LANES, b)


@kernel
def add_runs(vectors: np.ndarray, runs: np.ndarray, index: np.ndarray, block: np.ndarray, amounts: np.ndarray) -> None:
    """Over the units of each run, add ``vectors[slot]`` times ``amounts[index[run, slot]]`` to ``block``."""
    for run in range(len(runs) - 1):
        for i in range(runs[run], runs[run + 1]):
            total = load_wide(block, i * LANES)
            for slot in range(len(vectors)):
                total = fma(fill_wide(vectors[slot, np.uintp(i)]), load_wide(amounts, index[run, slot] * LANES), total)
            store(block, i * LANES, total)


def weigh(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multiply each row by its weight. Returns the weighted sums of squares of the rows as they were."""
    squares = aligned_zeros(LANES)
    _weigh(block, weights, squares)
    return squares


@kernel
def _weigh(block: np.ndarray, weights: np.ndarray, squares: np.ndarray) -> None:
    total = fill_wide(0.0)
    for i in range(len(weights)):
        value = load_wide(block, i * LANES)
        weighted = value * fill_wide(weights[i])
        store(block, i * LANES, weighted)
        total = fma(value, weighted, total)
    store(squares, 0, total)


def as_rows(columns: np.ndarray, position: np.ndarray) -> np.ndarray:
    """``columns[position].T``, contiguous. numpy's own transposed copy is several times slower."""
    rows = np.empty((columns.shape[1], len(position)))
    _transpose(columns, position, rows)
    return rows


@kernel
def _transpose(columns: np.ndarray, position: np.ndarray, rows: np.ndarray) -> None:
    for start in range(0, len(position), _TILE):
        for g in range(len(rows)):
            for i in range(start, min(start + _TILE, len(position))):
                rows[g, i] = columns[position[i], g]
