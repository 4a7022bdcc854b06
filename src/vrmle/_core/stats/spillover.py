"""Transcripts that segmentation gave to the wrong cell. docs/within.md has the method."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import cKDTree

from vrmle._core.geometry.layout import members
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.margins import column_sums, margins

_NEIGHBOURS = 48
#: The widths of the Gaussians through which cells leak, in units of the typical distance to the nearest cell.
_REACHES = (0.6, 1.2, 2.4, 4.8)
#: The leak is fitted on this many genes, those most foreign to the type.
_FOREIGN = 25
#: Added to a gene's counts in the type, so that a rare gene does not pass for a foreign one by chance.
_PRIOR_COUNTS = 20
_CELLS = 20_000  # whose neighbours are held at once


class Surroundings:
    """Finds each cell's nearest cells within its own sample."""

    def __init__(self, xy: np.ndarray, sample: np.ndarray, n_threads: int) -> None:
        apart = 100 * (np.ptp(xy) + 1)
        self._points = np.column_stack([xy, apart * sample])
        self._limit = apart / 2
        self._workers = n_threads
        self._tree = cKDTree(self._points, balanced_tree=False)
        gaps = self.nearest(np.arange(0, len(xy), max(1, len(xy) // 5000)), 1)[0]
        gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
        self.spacing = float(np.median(gaps)) if len(gaps) else 1.0

    def nearest(self, cells: np.ndarray, k: int = _NEIGHBOURS) -> tuple[np.ndarray, np.ndarray]:
        """Distances and numbers, (cells, k + 1). The distance to a cell itself, or to none, is infinite."""
        distance, index = self._tree.query(
            self._points[cells], k + 1, distance_upper_bound=self._limit, workers=self._workers
        )
        distance[index == cells[:, None]] = np.inf
        return distance, np.minimum(index, len(self._points) - 1)

    def closeness(self, reach: float) -> sparse.csr_matrix:
        """A Gaussian of the distance from each cell to its neighbours."""
        parts = []
        for cells in split(np.arange(len(self._points)), _CELLS):
            distance, index = self.nearest(cells)
            weights = np.exp(-((distance / reach) ** 2) / 2).ravel()
            starts = np.arange(len(cells) + 1) * index.shape[1]
            parts.append(sparse.csr_matrix((weights, index.ravel(), starts), (len(cells), len(self._points))))
        return sparse.vstack(parts, format="csr")


@dataclass(frozen=True)
class Leak:
    """What the cells of other types gave to one type's bins, and what they had to give."""

    #: Expected counts, (bins, genes), and their sum over the whole library in each bin.
    counts: sparse.csr_matrix
    library: np.ndarray
    #: Expected counts, (types, genes).
    by_source: np.ndarray
    #: The counts of the cells that are within reach of the type, (types, genes).
    supply: np.ndarray
    #: The library of the cells that are within reach of each bin, (bins, types).
    around: np.ndarray


def estimate_leak(
    surroundings: Surroundings,
    counts: sparse.csr_matrix,
    depth: np.ndarray,
    kind: np.ndarray,
    cells: np.ndarray,
    bin_of_cell: np.ndarray,
    own: sparse.csr_matrix,
    level: np.ndarray,
) -> Leak:
    """For the ``cells`` of one ``kind``, whose bins hold ``own``. One set of weights serves all genes.

    A regression for each gene would remove real patterns, since a niche changes a cell and its neighbours together.
    """
    routes = _routes(surroundings, depth, kind, cells, bin_of_cell)
    library = np.bincount(bin_of_cell, depth[cells])
    foreign = _most_foreign(routes[len(routes) // 2], counts, depth, own, library.sum())
    weights = _route_weights(routes, counts[:, foreign], own[:, foreign].toarray(), library, level)
    mixed = sparse.csr_matrix(sum(weight * route for weight, route in zip(weights, routes, strict=True)))

    widest = routes[-2]
    within_reach = np.minimum(_given_by_cell(widest), 1)
    depth_by_kind = sparse.csr_matrix((depth, (np.arange(len(kind)), kind)))
    every_gene = np.ones(counts.shape[1])
    return Leak(
        counts=(mixed.astype(np.float32) @ counts).sorted_indices(),
        library=mixed @ depth,
        by_source=margins(counts, _given_by_cell(mixed), every_gene, kind)[1],
        supply=margins(counts, within_reach, every_gene, kind)[1],
        around=(widest @ depth_by_kind).toarray(),
    )


def _given_by_cell(route: sparse.csr_matrix) -> np.ndarray:
    return np.asarray(route.sum(axis=0)).ravel()


def _most_foreign(
    route: sparse.csr_matrix, counts: sparse.csr_matrix, depth: np.ndarray, own: sparse.csr_matrix, library: float
) -> np.ndarray:
    """The genes of which the neighbours are richest, compared with the type itself."""
    given = _given_by_cell(route)
    offered = margins(counts, given, np.ones(counts.shape[1]))[1][0] * library / max(given @ depth, 1e-300)
    excess = offered / (column_sums(own)[0] + _PRIOR_COUNTS)
    count = min(_FOREIGN, max(3, counts.shape[1] // 4))
    return np.sort(np.argsort(-excess, kind="stable")[:count])


def _route_weights(
    routes: list[sparse.csr_matrix], sources: sparse.csr_matrix, own: np.ndarray, library: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Non-negative least squares of the bins' ``own`` counts of some genes on what each route brings of them."""
    noise = np.sqrt(np.outer(library + library.mean() / 10, own.sum(axis=0) + _PRIOR_COUNTS))

    def standardised(values: np.ndarray) -> np.ndarray:
        return (without_levels(values, library, level) / noise).ravel()

    columns = np.column_stack([standardised((route @ sources).toarray()) for route in routes])
    norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    return optimize.nnls(columns / norms, standardised(own))[0] / norms


def _routes(
    surroundings: Surroundings, depth: np.ndarray, kind: np.ndarray, cells: np.ndarray, bin_of_cell: np.ndarray
) -> list[sparse.csr_matrix]:
    """The ways in which cells of other kinds may leak into each bin, each as (bins, all cells).

    At each reach a cell either gains in proportion to what is around it, or has a fixed share of its counts from there.
    """
    parts = []
    by_bin = members(bin_of_cell)
    for bins in split(np.arange(len(by_bin)), max(1, _CELLS * len(by_bin) // len(cells))):
        rows = np.concatenate([by_bin[b] for b in bins])
        distance, index = surroundings.nearest(cells[rows])
        other = (kind[index] != kind[cells[0]]) & np.isfinite(distance)
        # The pairs of a bin and a source cell, in the order of a CSR matrix.
        pairs, pair = np.unique(((bin_of_cell[rows, None] - bins[0]) * len(depth) + index)[other], return_inverse=True)
        layout = pairs % len(depth), np.searchsorted(pairs, np.arange(len(bins) + 1) * len(depth))
        found = []
        for reach in _REACHES:
            closeness = np.exp(-((distance / (reach * surroundings.spacing)) ** 2) / 2)
            in_proportion = depth[cells[rows], None] / np.maximum(
                (closeness * depth[index]).sum(axis=1, keepdims=True), 1e-30
            )
            for weights in (closeness, closeness * in_proportion):
                summed = np.bincount(pair, weights[other], len(pairs)).astype(np.float32)
                found.append(sparse.csr_matrix((summed, *layout), (len(bins), len(depth))))
        parts.append(found)
    return [sparse.vstack(each, format="csr") for each in zip(*parts, strict=True)]


def without_levels(values: np.ndarray, library: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Each column of counts, less what its share at each level predicts."""
    pooling = sparse.csr_matrix((np.ones(len(level)), (level, np.arange(len(level)))))
    return values - library[:, None] * (pooling @ values / np.maximum(pooling @ library, 1e-300)[:, None])[level]
