"""Carry the cells' obs columns over to their bins."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._data import keys
from vrmle._data.fields import read_labels

#: A text column with more labels than this is taken for identifiers, not for types.
MAX_LABELS = 200


def is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "biuf"


def carry_annotations(
    obs: pd.DataFrame, bin_of_cell: np.ndarray, cell_library: np.ndarray, names: pd.Index
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """obs columns (means of numbers, commonest labels), and obsm tables of each label's share of the library."""
    columns: dict[str, Any] = {}
    shares: dict[str, pd.DataFrame] = {}
    n_cells = np.bincount(bin_of_cell)
    for name, values in obs.items():
        if is_numeric(values):
            numbers = values.to_numpy(np.float64, na_value=np.nan)
            known = ~np.isnan(numbers)
            count = n_cells if known.all() else np.bincount(bin_of_cell, known)
            total = np.bincount(bin_of_cell, np.where(known, numbers, 0))
            columns[keys.safe_key(name)] = total / np.where(count > 0, count, np.nan)
            continue
        if not isinstance(values.dtype, pd.CategoricalDtype) and values[:5000].astype(str).nunique() > MAX_LABELS:
            continue  # spares sorting a million cell ids
        codes, labels = read_labels(values)
        if not 0 < len(labels) <= MAX_LABELS:
            continue
        codes = np.where(codes < 0, len(labels), codes)
        cells = _tally(bin_of_cell, codes, np.ones(len(codes)))
        commonest = np.where(cells[:, : len(labels)].any(axis=1), cells[:, : len(labels)].argmax(axis=1), -1)
        columns[keys.safe_key(name)] = pd.Categorical.from_codes(commonest, pd.Index(labels, dtype=object))
        library = _tally(bin_of_cell, codes, cell_library)
        library = np.where(library.any(axis=1, keepdims=True), library, cells)
        headers = [keys.safe_key(label) or "(blank)" for label in [*labels, "(unlabelled)"]][: cells.shape[1]]
        shares[keys.composition_key(name)] = pd.DataFrame(library / library.sum(axis=1, keepdims=True), names, headers)
    return columns, shares


def _tally(bin_of_cell: np.ndarray, codes: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    return sparse.coo_matrix((amounts, (bin_of_cell, codes))).toarray()
