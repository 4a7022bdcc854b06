"""φ: how much more a gene's counts vary than Poisson's, apart from its pattern. It is at least one."""

import copy

import numpy as np
from scipy import sparse

from vrmle._core.linalg.margins import margins, squares_over_depth


def within_bins(
    cell_squares: np.ndarray, sums: sparse.csr_matrix, library: np.ndarray, n_cells: np.ndarray
) -> np.ndarray:
    """From how cells differ from their own bin's share p. ``n_cells`` counts those with any depth.

    ``Σ (count - depth·p)² / depth`` over a bin's cells has the mean ``φ p (n_cells - 1)``.
    """
    spare = np.divide(n_cells - 1, library, out=np.zeros(len(library)), where=library > 0)
    expected = margins(sums, spare, np.ones(sums.shape[1]))[1][0]
    return _ratio(cell_squares - squares_over_depth(sums, library, np.ones(sums.shape[1]))[1], expected)


def _ratio(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.maximum(np.divide(observed, expected, out=np.ones(len(expected)), where=expected > 0), 1)


class BetweenNeighbours:
    """For spots, and bins that do not know their cells: from how units differ from those around them.

    The pattern adds to that difference, and more so at two steps than at one. So it is extrapolated to no distance.
    """

    def __init__(self, graph: sparse.csr_matrix, xy: np.ndarray, library: np.ndarray) -> None:
        self._library = library
        first = graph.sign()
        if first.nnz > 16 * len(xy):  # two steps on so dense a graph are too many pairs
            first = sparse.csr_matrix(first.multiply(_shortest(first, xy)))
        second = (first @ first).sign()
        second = second - second.multiply(first)
        self._pairs = [_pairs_among(pairs, library > 0) for pairs in (first, second)]
        self._distances = [_typical_length(pairs, xy) for pairs in self._pairs]
        self._rings = [_Ring(pairs, library) for pairs in self._pairs]

    def at(self, library: np.ndarray) -> "BetweenNeighbours":
        """The same pairs of units, with other library sizes, which are positive wherever these are."""
        other = copy.copy(self)
        other._library = library
        other._rings = [_Ring(pairs, library) for pairs in self._pairs]
        return other

    def dispersion(self, counts: np.ndarray) -> np.ndarray:
        """``counts`` is (units, genes)."""
        rates = np.divide(counts, self._library[:, None], out=np.zeros(counts.shape), where=self._library[:, None] > 0)
        one_step, two_steps = (ring.dispersion(rates) for ring in self._rings)
        near, far = self._distances
        if not far > 1.1 * near:
            return one_step
        slope = np.maximum(two_steps - one_step, 0) / (far - near)
        return np.maximum(one_step - slope * near, 1)


def _shortest(graph: sparse.csr_matrix, xy: np.ndarray) -> sparse.coo_matrix:
    """A mask of the shortest edges, about eight for each unit."""
    edges = graph.tocoo()
    lengths = np.hypot(*(xy[edges.row] - xy[edges.col]).T)
    keep = lengths <= np.quantile(lengths, 8 * len(xy) / edges.nnz)
    return sparse.coo_matrix((np.ones(keep.sum()), (edges.row[keep], edges.col[keep])), graph.shape)


def _pairs_among(graph: sparse.csr_matrix, is_used: np.ndarray) -> sparse.coo_matrix:
    pairs = sparse.triu(graph, 1, format="coo")
    keep = is_used[pairs.row] & is_used[pairs.col]
    return sparse.coo_matrix((pairs.data[keep], (pairs.row[keep], pairs.col[keep])), graph.shape)


def _typical_length(pairs: sparse.coo_matrix, xy: np.ndarray) -> float:
    return float(np.median(np.hypot(*(xy[pairs.row] - xy[pairs.col]).T))) if pairs.nnz else np.nan


class _Ring:
    """Pairs of units. ``(r₁ - r₂)² L₁L₂ / (L₁ + L₂)`` has the mean φp if both rates r have the share p."""

    def __init__(self, pairs: sparse.coo_matrix, library: np.ndarray) -> None:
        i, j = pairs.coords
        n = len(library)
        both = library[i] + library[j]
        links = library[i] * library[j] / both
        self._links = sparse.csr_matrix((links, (i, j)), (n, n))
        self._degree = np.bincount(i, links, n) + np.bincount(j, links, n)
        self._to_shares = library * (np.bincount(i, 1 / both, n) + np.bincount(j, 1 / both, n))

    def dispersion(self, rates: np.ndarray) -> np.ndarray:
        differences = np.einsum("i,ij,ij->j", self._degree, rates, rates) - 2 * np.einsum(
            "ij,ij->j", rates, self._links @ rates
        )
        return _ratio(differences, np.einsum("i,ij->j", self._to_shares, rates))
