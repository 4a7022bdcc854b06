"""Tell counts, whole or fractional, from values that have been transformed."""

import numpy as np
from scipy import sparse

from vrmle._core.linalg.simd import kernel

_SAMPLE = 200  # rows or columns examined


@kernel
def _survey(data: np.ndarray) -> tuple[int, int, int]:
    not_finite = negative = fractional = 0
    for i in range(len(data)):
        value = np.float64(data[i])
        not_finite += not abs(value) < np.inf
        negative += int(value < 0)
        fractional += value != np.floor(value)
    return not_finite, negative, fractional


def check_counts(tile: sparse.csr_matrix, *, logged: bool, remedy: str) -> bool:
    """Raise unless ``tile`` can be raw counts, and return whether they are whole numbers.

    ``logged`` says that scanpy recorded a log1p. Fractional counts, as from Proseg, pass.
    """
    not_finite, negative, fractional = _survey(tile.data)
    if not_finite:
        found = "NaN or infinite values"
    elif negative:
        found = "negative values, as after scaling"
    elif not fractional:
        return True
    else:
        found = "log-transformed values (uns['log1p'] is set)" if logged else _transformation(tile)
    if found:
        raise ValueError(f"Expected raw counts, but found {found}. Pass the counts with layer=, {remedy}.")
    return False


def _transformation(tile: sparse.csr_matrix) -> str:
    rows = tile[:: max(1, tile.shape[0] // _SAMPLE)].astype(np.float64)
    rows.eliminate_zeros()
    if rows.nnz == 0:
        return ""
    if rows.data.max() < 25:
        for base in (np.e, 2, 10):
            undone = rows.copy()
            undone.data = np.expm1(rows.data * np.log(base))
            if (_whole(undone.data) and not _whole(rows.data)) or _rescaled(undone):
                return "log-transformed values"
    if _rescaled(rows):
        return "normalised values"
    return "values scaled by gene" if _rescaled(rows[:, :_SAMPLE].T.tocsr(), totals=False) else ""


def _whole(values: np.ndarray) -> bool:
    small = values[values < 500]  # beyond that, single precision hides the answer
    return len(small) > 0 and bool((np.abs(small - np.rint(small)) < 2e-3).all())


def _rescaled(rows: sparse.csr_matrix, totals: bool = True) -> bool:
    """Whether the rows share one total, or each is whole multiples of a unit of its own."""
    values = [row for row in np.split(rows.data, rows.indptr[1:-1]) if len(row) > 1 and np.ptp(row) > 0]
    if len(values) < 5:
        return False
    sums = np.array([row.sum() for row in values])
    if totals and np.ptp(sums) < 1e-4 * sums.max():
        return True
    units = np.array([row.min() for row in values if _whole(6 * row / row.min())])  # least count 1, 2, 3 or 6
    # Counts times one constant have few distinct units, all whole multiples of the least.
    return len(units) > len(values) / 2 and not _whole(6 * units / units.min())
