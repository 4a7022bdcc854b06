"""A neighbourhood graph, analysed once and shared by every model on it."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from vrmle._core.linalg.cholesky import Cholesky
from vrmle._core.linalg.forward import FactorPanels, cut_panels
from vrmle._core.linalg.simd import COLUMNS, GROUP
from vrmle._core.linalg.symbolic import analyse
from vrmle._core.options import option

#: Most units in one model. A square grid of this size needs about 12 GB.
MAX_UNITS = 2_000_000


def check_size(n_units: int) -> None:
    if n_units > MAX_UNITS:
        raise ValueError(
            f"There are {n_units:,} bins or units, and the limit is {MAX_UNITS:,}. "
            f"Use a larger {option('bin_size')}, or analyse the samples one at a time."
        )


def as_adjacency(adjacency: Any) -> sparse.csr_matrix:
    """A checked, canonical copy without self-loops."""
    shape = np.shape(adjacency)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"The adjacency has shape {shape}. Pass a square matrix with one row for each unit.")
    check_size(shape[0])
    matrix = sparse.csr_matrix(adjacency, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all() or (matrix.data < 0).any():
        raise ValueError("The adjacency has negative or non-finite entries. Pass edge weights, not the Laplacian.")
    matrix.data[matrix.indices == np.repeat(np.arange(shape[0]), np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    if matrix.nnz == 0:
        raise ValueError("The graph has no edges, so there is no spatial effect to fit. Join neighbouring units.")
    if abs(matrix - matrix.T).max() > 1e-12 * matrix.data.max():
        raise ValueError("The adjacency is not symmetric. Symmetrise it, for example with A.maximum(A.T).")
    return (matrix + matrix.T) / 2  # within the tolerance, an edge may still lack its mirror


class Graph:
    """The graph behind the Laplacian R. All its arrays are in elimination order: unit ``i`` is input ``order[i]``.

    The ordering breaks ties by position. ``canonical`` is a permutation to start from instead, which makes
    every later rounding error independent of the input's order.
    """

    def __init__(self, adjacency: Any, canonical: np.ndarray | None = None) -> None:
        matrix = as_adjacency(adjacency)
        self.n_units: int = matrix.shape[0]
        if canonical is None:
            canonical = np.arange(self.n_units)
        order, self.pattern = analyse(matrix[canonical][:, canonical].sorted_indices())
        self.order: np.ndarray = canonical[order]
        self.position = np.argsort(self.order)
        self.adjacency = matrix[self.order][:, self.order].sorted_indices()
        self.degree = self.adjacency @ np.ones(self.n_units)
        self.n_pieces, self.piece = connected_components(self.adjacency, directed=False)
        self.piece_size = np.bincount(self.piece)
        self._members = sparse.csr_matrix((np.ones(self.n_units), (self.piece, np.arange(self.n_units))))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_grounded"}

    def laplacian(self, columns: np.ndarray) -> np.ndarray:
        """``R @ columns``."""
        return self.degree[:, None] * columns - self.adjacency @ columns

    def piece_sums(self, columns: np.ndarray) -> np.ndarray:
        """A row for each piece."""
        return self._members @ columns

    def piece_means(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each column's weighted mean over each unit's piece."""
        means = self._members @ (weights[:, None] * columns) / (self._members @ weights)[:, None]
        return means[self.piece]

    def anchored(self, weights: np.ndarray, order: np.ndarray | None = None) -> np.ndarray:
        """A piece with no weight at all gets one observation, which its free level absorbs exactly.

        ``order`` is that of ``weights``, as the graph's places, if it is not the graph's own.
        """
        weights = weights.astype(np.float64)
        piece = self.piece if order is None else self.piece[order]
        empty = np.flatnonzero(np.bincount(piece, weights)[piece] == 0)
        weights[empty[np.unique(piece[empty], return_index=True)[1]]] = weights[weights > 0].mean()
        return weights

    def factor(self, diagonal: np.ndarray, ratios: np.ndarray) -> Cholesky:
        """Factor ``diag(diagonal) + λR`` for a group of ratios λ."""
        return Cholesky(self.pattern, self.adjacency, diagonal[:, None] + self.degree[:, None] * ratios, ratios)

    @cached_property
    def panels(self) -> FactorPanels:
        return cut_panels(self.pattern)

    @cached_property
    def _grounded(self) -> Cholesky:
        # Pinning one unit of each piece makes R invertible; the inverse is a generalised inverse of R.
        pins = np.zeros(self.n_units)
        last = np.zeros(self.n_pieces, dtype=int)
        last[self.piece] = np.arange(self.n_units)
        pins[last] = self.degree.mean()
        return self.factor(pins, np.ones(GROUP))

    @cached_property
    def log_pseudo_determinant(self) -> float:
        """``log|R|₊``, by the matrix-tree theorem."""
        pins = self.n_pieces * np.log(self.degree.mean())
        return float(self._grounded.log_determinant()[0] - pins + np.log(self.piece_size).sum())

    @cached_property
    def typical_variance(self) -> float:
        """The geometric mean of diag R⁺ over units that have a neighbour."""
        ones = np.ones(self.n_units)
        size = self.piece_size[self.piece]
        row_means = self._grounded.solve(ones[None])[0, 0] / size
        grand_means = self.piece_means(row_means[:, None], ones)[:, 0]
        variance = self._grounded.inverse_diagonal()[0] - 2 * row_means + grand_means
        return float(np.exp(np.log(variance[size > 1]).mean()))

    def spectrum(self, weights: np.ndarray) -> tuple[float, float]:
        """Rough bounds ``(1/s_max, 1/s_min)`` from the non-zero finite eigenvalues s of (R, W)."""
        usable = (weights > 0) & (self.degree > 0)
        shortest = float((weights[usable] / (2 * self.degree[usable])).min())  # Gershgorin
        vectors = np.random.default_rng(0).standard_normal((self.n_units, COLUMNS))
        vectors -= self.piece_means(vectors, weights)
        for _ in range(2):  # inverse iteration: the spectrum falls off so fast that two steps come close
            before = weights @ vectors**2
            vectors = self._grounded.solve(vectors.T * weights)[0].T
            vectors -= self.piece_means(vectors, weights)
        longest = 1.25 * float(np.sqrt(weights @ vectors**2 / before).max())
        return shortest, max(longest, 4 * shortest)
