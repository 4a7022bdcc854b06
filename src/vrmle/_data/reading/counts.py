"""Tell counts, whole or fractional, from values that have been transformed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle._core.log import Doubt
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.reading.matrix import first_rows

_SAMPLE = 200  # rows or columns examined
_CHUNK = 1 << 16  # entries that stay in the cache
#: No log of a count, in any usual base, is this large.
_LARGEST_LOG = 25
#: A typical squared residual, in Poisson's variances, that counts hardly reach. Poisson's own is a half.
_INTENSE = 20
#: The same for values that are mostly fractions, which counts seldom are.
_INTENSE_IF_FRACTIONAL = 2


def check_counts(tile: sparse.csr_matrix, adata: AnnData, layer: str | None, remedy: str) -> bool:
    """Raise unless ``tile`` of that layer can be raw counts, and return whether they are whole numbers.

    Fractional counts, as from Proseg, pass.
    """
    whole, found = _inspect(tile)
    if not (found or whole) and layer is None and "log1p" in adata.uns and tile.data.max() < _LARGEST_LOG:
        found = "log-transformed values (uns['log1p'] is set; if X holds counts again, delete that entry)"
    if found:
        raise ValueError(f"Expected raw counts, but found {found}. {where_counts_are(adata, layer)}, {remedy}.")
    return whole


def doubts_about_counts(tile: sparse.csr_matrix, adata: AnnData, layer: str | None, remedy: str) -> Iterator[Doubt]:
    """For values that have passed :func:`check_counts`, but are probably not counts."""
    # The sums of many cells are as dense as intensities are.
    if keys.GRID_COLUMNS[0] not in adata.obs and _are_intensities(tile):
        yield Doubt(
            "These values may be intensities, and not raw counts: hardly any is zero, and they do not vary as counts "
            f"of molecules do. P-values that assume counts would be wrong. {where_counts_are(adata, layer)}, {remedy}."
        )
    elif doubt := _doubt(tile):
        yield Doubt(
            f"These values may be transformed, and not raw counts: {doubt}. Flat genes would then be called spatial. "
            f"{where_counts_are(adata, layer)}, {remedy}."
        )


def looks_like_counts(matrix: sparse.csr_matrix) -> bool:
    """A quick opinion, from some of the rows."""
    return not _inspect(matrix[:: max(1, matrix.shape[0] // _SAMPLE)])[1]


def holds_counts(stored: Any) -> bool:
    """Whether the first rows of a matrix in any storage are whole counts that raise no doubt."""
    if stored is None or np.dtype(stored.dtype).kind not in "iuf" or 0 in stored.shape:
        return False
    rows = first_rows(stored, 5 * _SAMPLE)
    return _inspect(rows) == (True, "") and not _doubt(rows)


def where_counts_are(adata: AnnData, layer: str | None) -> str:
    """The start of a remedy, which names what the object really has."""
    layers = [name for name in adata.layers if name not in (None, layer) and holds_counts(adata.layers[name])]
    if layers:
        return f"Pass the counts with {option('layer', layers[0])}"
    if layer is not None and holds_counts(adata.X):
        return f"X holds counts, so leave {option('layer')} out"
    if adata.raw is not None and holds_counts(adata.raw.X):
        return f"The counts are in .raw, not in a {option('layer')}. Use adata.raw.to_adata()"
    return f"No layer holds counts. Read them again and pass them in X or with {option('layer')}"


def _inspect(tile: sparse.csr_matrix) -> tuple[bool, str]:
    """Whether the values are whole, and what they are if they certainly are not counts."""
    data = tile.data
    least = data.min(initial=0)
    if data.dtype.kind == "f" and not np.isfinite([least, data.max(initial=0)]).all():
        return False, "NaN or infinite values"
    if least < 0:
        return False, "negative values, as after scaling"
    chunks = (data[start : start + _CHUNK] for start in range(0, len(data), _CHUNK))
    if data.dtype.kind != "f" or all(np.array_equal(chunk, np.rint(chunk)) for chunk in chunks):
        return True, ""
    return False, _transformation(tile)


def _doubt(tile: sparse.csr_matrix) -> str:
    """Signs of logs that have been rounded or scaled, which no longer undo exactly."""
    rows = tile[:: max(1, tile.shape[0] // (2 * _SAMPLE))].astype(np.float64)
    n = rows.shape[0]
    values = rows.data[rows.data > 0]
    whole = np.array_equal(values, np.rint(values))
    if n < _SAMPLE / 2 or len(values) < _SAMPLE or (whole and values.max() >= _LARGEST_LOG):
        return ""
    mean, square = (np.bincount(rows.indices, rows.data**power, rows.shape[1]) / n for power in (1, 2))
    abundant = np.argsort(-mean)[: min(20, np.count_nonzero(mean))]
    variance = (square - mean**2)[abundant]
    if not whole and len(abundant) >= 5 and np.abs(np.log(np.maximum(variance, 1e-300))).max() < 0.4:
        return "every gene has a variance near one"
    # A count's variance is at least its mean. Fractional counts are shrunk a little, by their share of each transcript.
    if np.median(variance / mean[abundant]) < (0.7 if whole else 0.5):
        return "the abundant genes vary less than counts can"
    if values.max() < _LARGEST_LOG and len(values) < 0.9 * n * rows.shape[1] and np.mean(values < 1.5) < 0.02:
        return "zeros are common, yet ones hardly occur"
    if whole or values.max() >= _LARGEST_LOG:
        return ""
    undone = np.asarray(rows.expm1().sum(axis=1)).ravel()
    if np.std(undone[undone > 0]) < 0.03 * np.mean(undone[undone > 0]):
        return "undoing a log1p gives every cell the same total"
    return ""


def _are_intensities(tile: sparse.csr_matrix) -> bool:
    """A stain has a background in every cell, whereas any cell lacks some transcripts. It may have been rounded."""
    rows = tile[:: max(1, tile.shape[0] // _SAMPLE)]
    if min(rows.shape) < 5 or np.count_nonzero(rows.data) < 0.95 * rows.shape[0] * rows.shape[1]:
        return False
    values = rows.toarray().astype(np.float64)
    if values.max() < _LARGEST_LOG:  # these are judged as logs
        return False
    expected = np.outer(values.sum(axis=1), values.sum(axis=0)) / values.sum()
    dispersion = np.median((values - expected) ** 2 / np.maximum(expected, 1e-9))
    if np.mean(values % 1 == 0) < 0.5:
        return bool(dispersion > _INTENSE_IF_FRACTIONAL)
    return bool(np.mean(values < 3) < 0.01 and dispersion > _INTENSE)


def _transformation(tile: sparse.csr_matrix) -> str:
    rows = tile[:: max(1, tile.shape[0] // _SAMPLE)].astype(np.float64)
    rows.eliminate_zeros()
    if rows.nnz == 0:
        return ""
    if rows.data.max() < _LARGEST_LOG:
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
