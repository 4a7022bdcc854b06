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
            for slot in range(len(vectors)):
                total = load_wide(out, index[run, slot] * LANES)
                for i in range(start, min(start + _TILE, runs[run + 1])):
                    total = fma(fill_wide(vectors[slot, np.uintp(i)]), load_wide(block, i * LANES), total)
                store(out, index[run, slot] * LANES, total)


@kernel
def add_runs(vectors: np.ndarray, runs: np.ndarray, index: np.ndarray, block: np.ndarray, amounts: np.ndarray) -> None:
    """Over the units of each run, add ``vectors[slot]`` times ``amounts[index[run, slot]]`` to ``block``."""
    for run in range(len(runs) - 1):
        for i in range(runs[run], runs[run + 1]):
            total = load_wide(block, i * LANES)
            for slot in range(len(vectors)):
                total = fma(fill_wide(vectors[slot, np.uintp(i)]), load_wide(amounts, index[run, slot] * LANES), total)
            store(block, i * LANES, total)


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


@kernel
def subtract_and_weigh(
    vectors: np.ndarray,
    runs: np.ndarray,
    index: np.ndarray,
    block: np.ndarray,
    amounts: np.ndarray,
    weights: np.ndarray,
    squares: np.ndarray,
) -> None:
    """The opposite of :func:`add_runs`.

    Then add the weighted squares to ``squares``, and multiply each row by its weight.
    """
    for run in range(len(runs) - 1):
        for i in range(runs[run], runs[run + 1]):
            value = load_wide(block, i * LANES)
            for slot in range(len(vectors)):
                value = fma(fill_wide(-vectors[slot, np.uintp(i)]), load_wide(amounts, index[run, slot] * LANES), value)
            weighted = value * fill_wide(weights[np.uintp(i)])
            store(block, i * LANES, weighted)
            store(squares, 0, fma(value, weighted, load_wide(squares, 0)))
