"""Carry what is known of the cells over to their bins."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._data import keys
from vrmle._data.reading.fields import column, in_memory, read_labels
from vrmle._data.reading.samples import GLOBAL_COORDINATES

#: Each label's share is kept for a column with at most this many.
MAX_LABELS = 200
UNLABELLED = "(unlabelled)"
_QUANTITY = re.compile(r"count|area|total|size|volume|^n_?[A-Z_]|^num|width|height|^(array|grid)_|^m(ax|ean|in)", re.I)
_NOT_PROPORTIONS = re.compile(rf"vrmle_|X_|(spatial|{'|'.join(GLOBAL_COORDINATES)})")


def is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "biuf"


def is_whole(values: pd.Series) -> bool:
    return values.dtype.kind != "f" or bool((values.dropna() % 1 == 0).all())


def are_numbered_labels(name: str, values: pd.Series) -> bool:
    """A few whole numbers, which are not counts of anything: clusters, say, or samples."""
    if _QUANTITY.search(str(name)) or not is_whole(values[:200]):
        return False
    return 1 < values.nunique() <= MAX_LABELS and is_whole(values)


def carry_annotations(
    obs: pd.DataFrame, bin_of_cell: np.ndarray, cell_library: np.ndarray, names: pd.Index, regions: Sequence[str] = ()
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """obs columns (means of numbers, commonest labels), and obsm tables of each label's share of the library.

    In the columns of ``regions``, no label is a place too: a bin is in none if most of its cells are.
    """
    columns: dict[str, Any] = {}
    shares: dict[str, pd.DataFrame] = {}
    for name, values in obs.items():
        if is_numeric(values):
            columns[keys.safe_key(name)] = _means(values.to_numpy(np.float64, na_value=np.nan), bin_of_cell)
            if not are_numbered_labels(name, values):
                continue
        elif name not in regions and _are_ids(values):
            continue
        codes, labels = read_labels(values)
        if labels or name in regions:
            commonest = _commonest(bin_of_cell, codes, counts_unlabelled=name in regions)
            columns.setdefault(
                keys.safe_key(name), pd.Categorical.from_codes(commonest, pd.Index(labels, dtype=object))
            )
        if not 0 < len(labels) <= MAX_LABELS:
            continue
        codes = np.where(codes < 0, len(labels), codes)
        cells = _tally(bin_of_cell, codes, np.ones(len(codes)))
        library = _tally(bin_of_cell, codes, cell_library)
        library = np.where(library.any(axis=1, keepdims=True), library, cells)
        headers = [keys.safe_key(label) or "(blank)" for label in [*labels, UNLABELLED]][: cells.shape[1]]
        shares[keys.composition_key(name)] = pd.DataFrame(library / library.sum(axis=1, keepdims=True), names, headers)
    return columns, shares


def _are_ids(values: pd.Series) -> bool:
    """Hardly two cells share one. A few thousand cells tell, which spares sorting a million ids."""
    some = values[:5000].dropna().astype(str)
    return bool(some.nunique() > max(MAX_LABELS, 0.8 * len(some)))


def _commonest(bin_of_cell: np.ndarray, codes: np.ndarray, counts_unlabelled: bool) -> np.ndarray:
    """Each bin's code, or -1. Of two that tie the first wins, and no label comes last."""
    none = codes.max(initial=0) + 1
    votes = np.where(codes < 0, float(counts_unlabelled), 1)
    table = sparse.csr_matrix((votes, (bin_of_cell, np.where(codes < 0, none, codes))))
    row = np.repeat(np.arange(table.shape[0]), np.diff(table.indptr))
    winners = table.indices[np.lexsort((-table.data, row))[table.indptr[:-1]]]
    return np.where(winners == none, -1, winners)


def carry_proportions(
    cells: AnnData, bin_of_cell: np.ndarray, cell_library: np.ndarray, names: pd.Index
) -> dict[str, pd.DataFrame]:
    """The obsm tables that can be each type's share of a spot, as means weighted by library size."""
    weights = np.where(np.bincount(bin_of_cell, cell_library)[bin_of_cell] > 0, cell_library, 1.0)
    carried = {}
    for key in cells.obsm:
        stored = cells.obsm[key]
        if (
            _NOT_PROPORTIONS.match(key)
            or len(stored.shape) != 2
            or stored.shape[1] > MAX_LABELS
            or sparse.issparse(stored)
        ):
            continue
        named = hasattr(stored, "columns")
        table = in_memory(stored) if named else pd.DataFrame(np.asarray(stored))
        if not all(dtype.kind in "biuf" for dtype in table.dtypes):
            continue
        values = table.to_numpy(np.float64, na_value=np.nan)
        totals = values.sum(axis=1, keepdims=True)
        if not (values >= 0).all() or (totals.max() > 1.05 and not (named and values.shape[1] > 2)):
            continue
        if totals.max() > 1.05:  # percentages, or numbers of cells
            values = values / np.where(totals > 0, totals, 1)
        sums = sparse.csr_matrix((weights, (bin_of_cell, np.arange(len(weights))))) @ values
        headers = [keys.safe_key(name) for name in table.columns]
        carried[key] = pd.DataFrame(sums / np.bincount(bin_of_cell, weights)[:, None], names, headers)
    return carried


def _means(numbers: np.ndarray, bin_of_cell: np.ndarray) -> np.ndarray:
    known = ~np.isnan(numbers)
    count = np.bincount(bin_of_cell, None if known.all() else known)
    return np.bincount(bin_of_cell, np.where(known, numbers, 0)) / np.where(count > 0, count, np.nan)


def _tally(bin_of_cell: np.ndarray, codes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    return sparse.coo_matrix((amounts, (bin_of_cell, codes))).toarray()


def read_types(obs: pd.DataFrame, name: str, argument: str) -> tuple[np.ndarray, list[str]]:
    """Each cell's type, or -1, and the types' names."""
    labels = column(obs, name, argument)
    kind, names = read_labels(labels)
    if (is_numeric(labels) and not is_whole(labels)) or not 0 < len(names) <= 5 * MAX_LABELS:
        raise ValueError(f"obs[{name!r}] has {len(names):,} distinct values. Pass a column of cell types or clusters.")
    return kind, names
