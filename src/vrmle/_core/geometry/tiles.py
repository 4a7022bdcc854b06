"""Cut a tissue into tiles of equal weight."""

import numpy as np


class Tiler:
    """Halves the units again and again: between samples while there are several, and then across the longer side."""

    def __init__(self, xy: np.ndarray, sample: np.ndarray) -> None:
        self._x, self._y = np.ascontiguousarray(xy.T)
        self._sorted = np.lexsort((self._y, self._x, sample)), np.lexsort((self._x, self._y, sample))

    def cut(self, weights: np.ndarray, n_tiles: int) -> np.ndarray:
        """Each unit's tile. ``n_tiles`` is a power of two, and some tiles are empty if a few units hold the weight."""
        parts = [self._sorted]
        is_first = np.zeros(len(weights), dtype=bool)
        while len(parts) < n_tiles:
            halves = []
            for by_x, by_y in parts:
                along = by_x if self._spread(self._x, by_x, weights) >= self._spread(self._y, by_y, weights) else by_y
                own = weights[along]
                is_first[along] = np.cumsum(own) - own / 2 < own.sum() * 0.5
                in_x = is_first[by_x]
                in_y = is_first[by_y]
                halves += [(by_x[in_x], by_y[in_y]), (by_x[~in_x], by_y[~in_y])]
            parts = halves
        tile = np.empty(len(weights), dtype=np.intp)
        for number, (units, _) in enumerate(parts):
            tile[units] = number
        return tile

    @staticmethod
    def _spread(axis: np.ndarray, units: np.ndarray, weights: np.ndarray) -> float:
        """The sides are those of where the weight lies, which may be a thin border."""
        places = axis[units]
        own = weights[units]
        return float(own @ (places - own @ places / max(own.sum(), 1e-300)) ** 2)
