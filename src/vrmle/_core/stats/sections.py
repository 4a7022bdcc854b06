"""A gene's strength of pattern in each of several sections, on terms that depth and area do not change."""

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.geometry.layout import members
from vrmle._core.stats.conditions import Sections

#: A window has about as many units as a small section, but no fewer than this.
_LEAST_UNITS = 40


class WindowStrength:
    """As ``spatial_cv`` squared, with two corrections that matter only when sections are compared.

    A larger section has room for broader patterns, so each is cut into windows about as large as a small one, and each
    window is measured alone. And fitting a share takes a little off the products of neighbours, the more so the fewer
    the counts; that is put back.
    """

    def __init__(
        self, graph: sparse.csr_matrix, xy: np.ndarray, sample: np.ndarray, level: np.ndarray, library: np.ndarray
    ) -> None:
        window = pd.factorize(_windows(xy, sample) * (level.max() + 1) + level)[0]
        edges = graph.tocoo()
        inside = window[edges.row] == window[edges.col]
        self._graph = sparse.csr_matrix((edges.data[inside], (edges.row[inside], edges.col[inside])), graph.shape)
        self._library = library
        self._window = window
        self._pool = sparse.csr_matrix((np.ones(len(window)), (window, np.arange(len(window)))))
        #: Each window's sample and library size.
        self.sample = sample[np.unique(window, return_index=True)[1]]
        self.depth = np.maximum(self._pool @ library, 1e-100)
        # Relative to the library: the weight of the pairs of neighbours, and the s.d. of their products' sum.
        self._pairs = (self._pool @ (library * (self._graph @ library)) / self.depth**2)[:, None]
        squared = self._graph.multiply(self._graph)
        self._spread = (np.sqrt(2 * self._pool @ (library * (squared @ library))) / self.depth)[:, None]

    def measure(self, counts: np.ndarray, residuals: np.ndarray) -> Sections:
        """From blocks of counts, and of their residuals after any covariates."""
        e = residuals - self._library[:, None] * (self._pool @ residuals / self.depth[:, None])[self._window]
        squares = self._pool @ e**2
        total = self._pool @ counts
        products = self._pool @ (e * (self._graph @ e)) + squares * self._pairs
        expected = np.maximum(total**2 - squares, total**2 / 4) * self._pairs  # the squared total, less its own noise
        with np.errstate(invalid="ignore", divide="ignore"):
            return Sections((products / expected).T, (squares * self._spread / expected).T, total.T)


def _windows(xy: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Cut each section across its longer side, again and again, into parts of about the size of a small section."""
    sizes = np.bincount(sample)
    target = max(float(np.quantile(sizes, 0.25, method="lower")), _LEAST_UNITS)
    window = np.empty(len(sample), dtype=np.int64)
    pending = [(rows, max(1, round(len(rows) / target))) for rows in members(sample)]
    for number, (rows, count) in enumerate(pending):
        window[rows] = number
        if count > 1:
            longer = int(np.ptp(xy[rows], axis=0).argmax())
            ordered = rows[np.lexsort((xy[rows, 1 - longer], xy[rows, longer]))]
            cut = len(rows) * (count // 2) // count
            pending += [(ordered[:cut], count // 2), (ordered[cut:], count - count // 2)]
    return window
