"""The few units that would outweigh all the rest of a sample, as debris does. docs/quality.md has the reasons."""

import numpy as np
from scipy import sparse, special

from vrmle._core.geometry.layout import members

#: A sample with fewer units has no usual range to go by.
_LEAST_UNITS = 20
#: The top of the usual range of depth. At least so many units lie above it, or in a small sample debris would set it.
_USUAL_QUANTILE = 0.95
_LEAST_ABOVE = 3
#: The deepest units of sound sections have been seen at up to 5.4 times the top of the usual range.
_TOO_DEEP = 6
#: From here on a unit weighs so much that it matters what it holds.
_DEEP = 1.5
#: Debris has under this part of the tissue's own divergence from an even spread over the genes.
_EVEN = 0.25


def outweighing(counts: sparse.csr_matrix, depth: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """A mask of the units that are far too deep for their sample, or deep and spread evenly over the genes."""
    found = np.zeros(len(depth), dtype=bool)
    for rows in members(sample):
        rows = rows[depth[rows] > 0]
        if len(rows) < _LEAST_UNITS:
            continue
        own = depth[rows]
        top = np.sort(own)[min(int(_USUAL_QUANTILE * len(rows)), len(rows) - 1 - _LEAST_ABOVE)]
        found[rows] = own > max(_TOO_DEEP * top, _deepest_likely(np.median(own), top, len(rows)))
        is_deep = own > _DEEP * top
        if is_deep.any():
            found[rows[is_deep]] |= _are_even(counts, rows[is_deep], rows[~is_deep])
    return found


def _deepest_likely(median: float, top: float, n_units: int) -> float:
    """Beads are so uneven that among many some are very deep. This is one s.d. beyond the most to expect of them."""
    spread = np.log(top / median) / special.ndtri(_USUAL_QUANTILE)
    return float(median * np.exp(spread * (special.ndtri(1 - 1 / n_units) + 1)))


def _are_even(counts: sparse.csr_matrix, suspects: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Any kind of cell has its abundant and its rare genes. Autofluorescence lights up all alike."""
    some_usual = counts[usual[:: max(1, len(usual) // 2000)]]
    tissue = sparse.csr_matrix(some_usual.sum(axis=0, dtype=np.float64))
    return _unevenness(counts[suspects]) < _EVEN * _unevenness(tissue)


def _unevenness(rows: sparse.csr_matrix) -> np.ndarray:
    """Each row's Kullback–Leibler divergence from equal shares."""
    terms = rows.astype(np.float64)
    totals = np.maximum(np.asarray(terms.sum(axis=1)).ravel(), 1e-300)
    terms.data = special.xlogy(terms.data, terms.data)
    return np.asarray(terms.sum(axis=1)).ravel() / totals + np.log(rows.shape[1] / totals)
