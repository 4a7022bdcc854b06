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
#: A gene may leak up to this many times as readily as those do.
_MOST_SCALE = 2.5
#: A gene is foreign to a type if its share there is under this part of its share in some other type.
FOREIGN_RATIO = 0.25
#: Genes under this ratio measure how much of their home's RNA a bin holds.
_COMPANION_RATIO = 0.5
#: The spatial correlation that their pooled counts must have with what the neighbours are expected to leak.
_LEAST_AGREEMENT = 0.5
_CELLS = 20_000  # whose neighbours are held at once


class Surroundings:
    """Finds each cell's nearest cells within its own sample."""

    def __init__(self, xy: np.ndarray, sample: np.ndarray, n_threads: int) -> None:
        apart = 100 * (np.ptp(xy) + 1)
        self._points, self._limit, self._workers = np.column_stack([xy, apart * sample]), apart / 2, n_threads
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
            weights, starts = np.exp(-((distance / reach) ** 2) / 2).ravel(), np.arange(len(cells) + 1) * index.shape[1]
            parts.append(sparse.csr_matrix((weights, index.ravel(), starts), (len(cells), len(self._points))))
        return sparse.vstack(parts, format="csr")


@dataclass(frozen=True)
class Leak:
    """What the cells of other types gave to one type's bins."""

    #: Expected counts, (bins, genes), and their sum over the whole library in each bin.
    counts: sparse.csr_matrix
    library: np.ndarray
    #: Expected counts, (types, genes).
    by_source: np.ndarray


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
    given = np.asarray(routes[len(routes) // 2].sum(axis=0)).ravel()
    offered, held = margins(counts, given, np.ones(counts.shape[1]))[1][0], column_sums(own)[0]
    offered *= library.sum() / max(given @ depth, 1e-300)
    foreign = np.sort(np.argsort(-offered / (held + 20), kind="stable")[: min(_FOREIGN, max(3, counts.shape[1] // 4))])

    def standardised(values: np.ndarray) -> np.ndarray:
        noise = np.sqrt(np.outer(library + library.mean() / 10, held[foreign] + 20))
        return (without_levels(values, library, level) / noise).ravel()

    sources = counts[:, foreign]
    columns = np.column_stack([standardised((route @ sources).toarray()) for route in routes])
    scales = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    weights = optimize.nnls(columns / scales, standardised(own[:, foreign].toarray()))[0] / scales
    mixed = sparse.csr_matrix(sum(weight * route for weight, route in zip(weights, routes, strict=True)))
    by_source = margins(counts, np.asarray(mixed.sum(axis=0)).ravel(), np.ones(counts.shape[1]), kind)[1]
    return Leak((mixed.astype(np.float32) @ counts).sorted_indices(), mixed @ depth, by_source)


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


@dataclass(frozen=True)
class Homes:
    """Where each gene is at home: the other type in which its share is highest."""

    kind: np.ndarray
    #: Its share in the type at hand, over its share there.
    ratio: np.ndarray
    #: The pooled counts of the genes that are much commoner elsewhere, by their home: (bins, types).
    load: np.ndarray
    #: What the neighbours are expected to have leaked of them.
    leaked: np.ndarray

    @classmethod
    def of(cls, shares: np.ndarray, number: int, own: sparse.csr_matrix, leak: Leak) -> "Homes":
        """``shares`` is (types, genes), and ``own`` holds the bins of type ``number``."""
        others = np.where(np.arange(len(shares))[:, None] == number, 0, shares)
        kind, ratio = others.argmax(axis=0), shares[number] / np.maximum(others.max(axis=0), 1e-300)
        foreign = np.flatnonzero(ratio < _COMPANION_RATIO)
        pooling = sparse.csr_matrix((np.ones(len(foreign)), (foreign, kind[foreign])), shares.shape[::-1])
        return cls(kind, ratio, (own @ pooling).toarray(), (leak.counts @ pooling).toarray())


class Judge:
    """How much of each gene leaked into one type's bins, and how much of its pattern is left without that."""

    def __init__(
        self, leak: Leak, homes: Homes, library: np.ndarray, level: np.ndarray, graph: sparse.csr_matrix
    ) -> None:
        self._leak, self._homes, self._library, self._level, self._graph = leak, homes, library, level, graph
        # A load counts as a leak only if it rises near the cells that it would come from. Otherwise it may be a
        # program.
        load, leaked = self._centred(homes.load), self._centred(homes.leaked)
        sizes = np.maximum(self._products(load, load), 0) * np.maximum(self._products(leaked, leaked), 0)
        self._is_leak = (sizes > 0) & (self._products(load, leaked) > _LEAST_AGREEMENT * np.sqrt(sizes))

    def columns(self, genes: np.ndarray, own: np.ndarray, leaked: np.ndarray) -> dict[str, np.ndarray]:
        """``own`` and ``leaked`` are the counts and the expected leaks of ``genes``, as (bins, genes)."""
        library, total, leaked_total = self._library, own.sum(axis=0), leaked.sum(axis=0)
        own_share = np.maximum(total - leaked_total, 0) / max(
            library.sum() - self._leak.library.sum(), library.sum() / 10
        )
        pattern = self._centred(own)
        with np.errstate(invalid="ignore", divide="ignore"):
            # A leak adds the neighbours' counts of a gene, and thins out the cell's own.
            seen = leaked - np.outer(self._leak.library, own_share)
            # Cells above and below the section leak too. They show in the other genes that have the same home.
            homes, ratio = self._homes, self._homes.ratio[genes]
            companions = (homes.load[:, homes.kind[genes]] - own * (ratio < _COMPANION_RATIO)) * (ratio < 1)
            companions *= self._is_leak[homes.kind[genes]]
            unseen = np.nan_to_num(companions * total / companions.sum(axis=0), posinf=0, neginf=0)
            left, scales = self._without(pattern, [self._centred(seen), self._centred(unseen)])
            whole, variance = self._products(pattern, pattern), self._products(left, left)
            # Where a leak explains the pattern, the pattern also tells how large the leak is.
            fitted = np.where(variance < whole / 2, scales[0] * leaked_total / total + scales[1], 0)
            return {
                "spillover": np.minimum(np.maximum(leaked_total / total, fitted), 1),
                "pattern_left": np.clip(variance / whole, 0, 1),
                "cv_left": np.sqrt(np.maximum(variance, 0) / (library @ self._graph @ library)) * library.sum() / total,
                "z_left": variance / np.sqrt(2 * (left**2 * (self._graph @ left**2)).sum(axis=0)),
            }

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return without_levels(values, self._library, self._level)

    def _products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * (self._graph @ b)).sum(axis=0)

    def _without(self, pattern: np.ndarray, effects: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """``pattern`` less the bounded multiples of ``effects`` that leave least, and those multiples."""
        gram = np.array([[self._products(a, b) for b in effects] for a in effects])
        gradient, scales = np.array([self._products(a, pattern) for a in effects]), np.zeros(gram.shape[1:])
        for k in list(range(len(effects))) * 20:  # coordinate descent
            best = scales[k] + (gradient[k] - (gram[k] * scales).sum(axis=0)) / gram[k, k]
            scales[k] = np.where(gram[k, k] > 0, np.clip(best, 0, _MOST_SCALE), 0)
        return pattern - sum(scale * effect for scale, effect in zip(scales, effects, strict=True)), scales
