"""The strength of a pattern: how much a gene's share varies over the tissue, as far as neighbours agree on it.

With e the counts less those expected from the gene's overall share, μ the latter, and G the graph, the squared
coefficient of variation is ``e'Ge / μ'Gμ``. No unit meets itself, so counting noise cancels at any depth.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.simd import AHEAD, LANES, aligned_zeros, fill_wide, fma, load_wide, prefetch_wide, store

#: The tissue is cut into about this many square tiles, whose disagreement gives the standard error.
_TILES = 48


@dataclass(frozen=True)
class Variation:
    """The squared coefficient of variation of each gene of a block. It can be negative."""

    estimate: np.ndarray
    error: np.ndarray
    #: Degrees of freedom of ``error``.
    df: int

    def columns(self) -> dict[str, np.ndarray]:
        reach = special.stdtrit(max(self.df, 1), 0.975) * self.error
        values = {"spatial_cv": self.estimate, "spatial_cv_low": self.estimate - reach}
        values["spatial_cv_high"] = np.maximum(self.estimate, 0) + reach
        return {name: np.sqrt(np.maximum(squared, 0)) for name, squared in values.items()}


class Strength:
    """For units with the graph ``touching``, grid places ``cells``, and a share of their own at each ``level``."""

    def __init__(self, touching: sparse.csr_matrix, cells: np.ndarray, level: np.ndarray, library: np.ndarray) -> None:
        self._graph = touching
        tiles = cells // max(2, round(np.sqrt(len(level) / _TILES)))
        size = int(tiles.max()) + 1
        self._tile, places = pd.factorize((level * size + tiles[:, 0]) * size + tiles[:, 1])
        self._level_of_tile = places // size**2
        self._pairs = np.bincount(self._tile, library * (touching @ library))
        self._depth = np.bincount(level, library)

    def measure(self, residuals: np.ndarray, shares: np.ndarray) -> Variation:
        """From a block of e, and each level's share of each gene, (levels, LANES)."""
        sums = aligned_zeros(len(self._pairs), 2, LANES)
        _tile_sums(self._graph.indptr, self._graph.indices, self._graph.data, self._tile, residuals, sums)
        products = sums[:, 0]
        excess = sums[:, 1]
        expected = self._pairs[:, None] * shares[self._level_of_tile] ** 2
        count = (self._depth[:, None] * shares).sum(axis=0)
        n_tiles = len(self._pairs)
        with np.errstate(invalid="ignore", divide="ignore"):
            estimate = products.sum(axis=0) / expected.sum(axis=0)
            # How far leaving out each tile would move the estimate, through the ratio and through the overall share.
            influence = (products - estimate * expected) / expected.sum(axis=0) - 2 * estimate * excess / count
            error = np.sqrt((influence**2).sum(axis=0) * n_tiles / np.float64(n_tiles - 1))
        return Variation(estimate, error, n_tiles - 1)


@kernel
def _tile_sums(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, tile: np.ndarray, e: np.ndarray, out: np.ndarray
) -> None:
    """Add ``e_i (Ge)_i`` and ``e_i`` to each unit's tile."""
    for i in range(len(e)):
        around = fill_wide(0.0)
        for p in range(indptr[i], indptr[i + 1]):
            prefetch_wide(e, indices[min(p + 4 * AHEAD, len(indices) - 1)] * LANES)
            around = fma(fill_wide(data[p]), load_wide(e, indices[p] * LANES), around)
        own = load_wide(e, i * LANES)
        at = 2 * tile[i] * LANES
        store(out, at, fma(own, around, load_wide(out, at)))
        store(out, at + LANES, own + load_wide(out, at + LANES))
