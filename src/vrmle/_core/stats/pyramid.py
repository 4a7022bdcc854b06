"""Sums over pairs of units that are neighbours, or share a square block, at each scale."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.scratch import Scratch
from vrmle._core.linalg.simd import (
    AHEAD,
    LANES,
    PART,
    aligned_zeros,
    fill_part,
    fill_wide,
    fma,
    load_part,
    load_wide,
    prefetch_wide,
    store,
)

#: The units of a stretch, whose rows fill a megabyte, and the partitions that go stretch by stretch.
_STRETCH = 4096
_FINE = 4


class Pyramid:
    """Blocks of side 2, 4, 8, … up to a third of the extent, each at two offsets.

    Both sets of blocks at one scale are unions of the unshifted blocks of the scale below, so all scales
    together cost a few passes over the units. Those passes take turns on one stretch of units after another, so that
    each finds its numbers still in the cache.
    """

    def __init__(self, adjacency: sparse.csr_matrix, cells: np.ndarray, sample: np.ndarray, spacing: float) -> None:
        self._edges = sparse.tril(adjacency, -1, format="csr").tocoo()  # in order of their later unit
        self._scratch = Scratch()
        self._partitions: list[tuple[np.ndarray, np.ndarray]] = []
        sides = [1]
        extent = cells.max() + 1
        while sides[-1] == 1 or 2 * sides[-1] <= extent / 3:
            sides += [2 * sides[-1]] * 2
            for shift in (1, 0):
                merged = (cells + shift) // 2
                size = int(merged.max()) + 1
                block, _ = pd.factorize((sample * size + merged[:, 0]) * size + merged[:, 1])
                block = _in_order_of_last_child(block)
                children = np.argsort(block, kind="stable")
                starts = np.concatenate([[0], np.cumsum(np.bincount(block))])
                self._partitions.append((starts, children))
            cells = merged[children[starts[:-1]]]
            sample = sample[children[starts[:-1]]]
        #: The side of each kernel's blocks, in the unit of `spacing`. The first kernel is the adjacency.
        self.scales = np.array(sides) * spacing
        self._stops = _stops(adjacency.shape[0], self._edges.row, self._partitions)

    def moments(self, block: np.ndarray) -> np.ndarray:
        """``T = Σ_{i≠j} K_ij e_i e_j`` with its variance and third cumulant under sign flips: (3, kernels, LANES).

        The adjacency's third cumulant, a sum over triangles, is left at zero.
        """
        return self.moments_and_squares(block)[0]

    def moments_and_squares(self, block: np.ndarray, with_spread: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The same, and ``Σe²``, which the blocks gather on the way. The statistic alone takes half the time."""
        out = aligned_zeros(len(self.scales), 3, LANES)
        merge = _block_moments if with_spread else _block_sums
        parts = 4 if with_spread else 2
        levels = [block.reshape(-1, 1, LANES)]
        for k, (starts, _) in enumerate(self._partitions[1::2]):
            room = self._scratch.get(k, len(starts) - 1, 4, LANES)
            levels.append(room.reshape(-1)[: len(room) * parts * LANES].reshape(len(room), parts, LANES))
        edges = self._edges
        for begin, end in pairwise(self._stops):
            _neighbour_sums(edges.row, edges.col, edges.data, begin[0], end[0], block, out[0])
            for k, (starts, children) in enumerate(self._partitions, 1):
                if end[k] > begin[k]:
                    is_shifted = k % 2  # nothing is built on those blocks
                    above = levels[(k + 1) // 2][begin[k] : begin[k] if is_shifted else end[k]]
                    merge(starts[begin[k] : end[k] + 1], children, levels[(k - 1) // 2], above, out[k])
        return out.transpose(1, 0, 2), levels[-1][:, 1].sum(axis=0)

    def triangles(self, variances: np.ndarray) -> float:
        """The adjacency's third cumulant for residuals of the given variances."""
        weighted = self._edges @ sparse.diags(variances)
        return 48 * float(variances @ np.asarray((weighted @ weighted).multiply(self._edges).sum(axis=1)).ravel())


def _in_order_of_last_child(block: np.ndarray) -> np.ndarray:
    backwards, _ = pd.factorize(block[::-1])
    return backwards.max() - backwards[::-1]


def _stops(n_units: int, later: np.ndarray, partitions: list[tuple[np.ndarray, np.ndarray]]) -> list[list[int]]:
    """After each stretch: how many edges, by their ``later`` units, and how many blocks of each partition are whole."""
    ready = np.append(np.arange(0, n_units, _STRETCH), n_units)
    columns = [np.searchsorted(later, ready)]
    for k, (starts, children) in enumerate(partitions, 1):
        whole = np.searchsorted(children[starts[1:] - 1], ready)
        if k > _FINE:  # too few to be worth a call for each stretch
            whole[:-1] = 0
        columns.append(whole)
        ready = ready if k % 2 else whole
    return np.column_stack(columns).tolist()


@kernel
def _neighbour_sums(
    later: np.ndarray, earlier: np.ndarray, data: np.ndarray, begin: int, end: int, e: np.ndarray, out: np.ndarray
) -> None:
    total = load_wide(out, 0)
    squares = load_wide(out, LANES)
    for p in range(np.uintp(begin), np.uintp(end)):
        soon = np.uintp(np.minimum(np.intp(p) + 2 * AHEAD, len(data) - 1))
        prefetch_wide(e, later[soon] * LANES)
        prefetch_wide(e, earlier[soon] * LANES)
        term = load_wide(e, later[p] * LANES) * load_wide(e, earlier[p] * LANES) * fill_wide(2 * data[p])
        total = total + term
        squares = fma(term, term, squares)
    store(out, 0, total)
    store(out, LANES, squares)


@kernel
def _block_sums(
    starts: np.ndarray, children: np.ndarray, below: np.ndarray, above: np.ndarray, out: np.ndarray
) -> None:
    """Merge each block's children into Σe and Σe²."""
    stride = below.shape[1] * LANES
    for b in range(len(starts) - 1):
        total = singles = fill_wide(0.0)
        for p in range(starts[b], starts[b + 1]):
            prefetch_wide(below, children[min(p + AHEAD, len(children) - 1)] * stride)
            value = load_wide(below, children[p] * stride)
            total = total + value
            singles = (
                fma(value, value, singles)
                if stride == LANES
                else singles + load_wide(below, children[p] * stride + LANES)
            )
        store(out, 0, load_wide(out, 0) + (total * total - singles))
        if len(above):
            store(above, 2 * b * LANES, total)
            store(above, (2 * b + 1) * LANES, singles)


@kernel
def _block_moments(
    starts: np.ndarray, children: np.ndarray, below: np.ndarray, above: np.ndarray, out: np.ndarray
) -> None:
    """Merge each block's children into Σe and the symmetric polynomials of e² of degree one to three.

    Power sums would do on paper, but they cancel when one residual dominates a block.
    """
    stride = below.shape[1] * LANES
    for b in range(len(starts) - 1):
        own = range(starts[b], starts[b + 1])
        for p in own:
            prefetch_wide(below, children[min(p + AHEAD, len(children) - 1)] * stride)
        for part in range(0, LANES, PART):
            total = singles = pairs = triples = fill_part(0.0)
            for p in own:
                at = children[p] * stride + part
                value = load_part(below, at)
                if stride == LANES:
                    square = value * value
                    triples = fma(pairs, square, triples)
                    pairs = fma(singles, square, pairs)
                else:
                    square = load_part(below, at + LANES)
                    inner = load_part(below, at + 2 * LANES)
                    triples = fma(pairs, square, fma(singles, inner, triples + load_part(below, at + 3 * LANES)))
                    pairs = fma(singles, square, pairs + inner)
                total = total + value
                singles = singles + square
            store(out, part, load_part(out, part) + (total * total - singles))
            store(out, LANES + part, fma(pairs, fill_part(4.0), load_part(out, LANES + part)))
            store(out, 2 * LANES + part, fma(triples, fill_part(48.0), load_part(out, 2 * LANES + part)))
            if len(above):
                store(above, 4 * b * LANES + part, total)
                store(above, (4 * b + 1) * LANES + part, singles)
                store(above, (4 * b + 2) * LANES + part, pairs)
                store(above, (4 * b + 3) * LANES + part, triples)
