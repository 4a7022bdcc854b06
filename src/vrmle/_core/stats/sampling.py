"""Sparse random counts, at a cost that follows the counts rather than cells × genes."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

Column = tuple[np.ndarray, np.ndarray]


class CountSampler:
    """Draws one gene at a time, with mean ``depth × share × pattern`` in each cell."""

    def __init__(self, depth: np.ndarray, rng: np.random.Generator) -> None:
        self._depth = depth
        self._cumulative = np.cumsum(depth)
        self._rng = rng

    def draw(
        self,
        share: float,
        size: float = np.inf,
        pattern: Callable[[np.ndarray], np.ndarray] | None = None,
        peak: float = 1,
    ) -> Column:
        """Cells and their counts: negative binomial of the given size, or Poisson. ``pattern`` never exceeds ``peak``.

        A negative binomial is a Poisson number of bursts, of rate ``size·log(1 + mean/size)``, whose sizes follow
        the logarithmic series. Candidate bursts are laid down in proportion to depth, and then thinned.
        """
        rng = self._rng
        total = self._cumulative[-1]
        places = np.sort(rng.uniform(0, total, rng.poisson(total * share * peak)))
        cells = np.searchsorted(self._cumulative, places, side="right")
        base = self._depth[cells] * share
        mean = base if pattern is None else base * pattern(cells)
        rate = mean if np.isinf(size) else size * np.log1p(mean / size)
        keep = rng.random(len(cells)) * base * peak < rate
        cells = cells[keep]
        mean = mean[keep]
        bursts = np.ones(len(cells), dtype=int) if np.isinf(size) else rng.logseries(mean / (mean + size))
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        return cells[starts].astype(np.int32), np.add.reduceat(bursts, starts).astype(np.int32)

    def draw_flat(self, share: float, size: float = np.inf) -> Column:
        """A gene with no pattern, at a cost that follows the counts or the cells, whichever are fewer."""
        if self._cumulative[-1] * share <= len(self._depth):
            return self.draw(share, size)
        mean = self._depth * share
        counts = self._rng.poisson(mean if np.isinf(size) else mean * self._rng.gamma(size, 1 / size, len(mean)))
        cells = np.flatnonzero(counts)
        return cells.astype(np.int32), counts[cells].astype(np.int32)

    def matrix(self, columns: Iterable[Column]) -> sparse.csr_matrix:
        cells, counts = zip(*columns, strict=True)
        indptr = np.cumsum([0, *map(len, cells)])
        arrays = np.concatenate(counts), np.concatenate(cells), indptr
        del cells, counts
        return sparse.csc_matrix(arrays, shape=(len(self._depth), len(indptr) - 1)).tocsr()
