"""Cheap fingerprints of what a step reads.

They ignore what cannot matter: the order and names of the units, the order of the genes, the storage of the matrix, and
moving, turning, flipping or rescaling the coordinates.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._data import keys
from vrmle._data.reading.fields import read_labels


def hashes(names: Iterable[Any]) -> np.ndarray:
    return pd.util.hash_array(np.asarray(names, dtype=object), categorize=False)


def digest(*arrays: np.ndarray) -> str:
    """A fingerprint of numbers in their order. They are rounded, since logarithms differ between machines."""
    found = hashlib.sha256()
    for array in arrays:
        found.update((np.round(array.astype(np.float64), 5) + 0.0).astype("<f8").tobytes())
    return found.hexdigest()[:16]


def stored_identities(adata: AnnData) -> np.ndarray | None:
    """Concatenation can repeat them or leave gaps, and they then identify nothing."""
    if keys.IDENTITY not in adata.obsm:
        return None
    stored = np.asarray(adata.obsm[keys.IDENTITY])[:, 0]
    return stored.view(np.uint64) if stored.dtype == np.int64 and pd.Index(stored).is_unique else None


def identities(adata: AnnData) -> np.ndarray:
    """A number for each unit, made from its name when a step first saw it. It stays with the unit if it is renamed."""
    if (stored := stored_identities(adata)) is not None:
        return stored
    found = hashes(adata.obs_names)
    if not adata.obs_names.is_unique:
        found = found + pd.Series(found).groupby(found).cumcount().to_numpy(np.uint64)
    return found


def _paired(identity: np.ndarray, values: np.ndarray) -> str:
    """Which unit has which hash. Sums of whole numbers wrap around, and so do not depend on their order."""
    return f"{pd.util.hash_array(identity ^ values).sum():016x}"


def of_labels(identity: np.ndarray, values: pd.Series) -> str:
    codes, names = read_labels(values)
    return _paired(identity, np.append(hashes(names), np.uint64(0))[codes])


def of_numbers(identity: np.ndarray, values: Any) -> str:
    """Of one column or several. Single precision is enough, and a change of dtype is then no change."""
    table = values.toarray() if sparse.issparse(values) else pd.DataFrame(values).to_numpy(np.float64, na_value=np.nan)
    with np.errstate(over="ignore"):
        single = np.where(np.isnan(table), np.nan, table + 0.0).astype(np.float32)
    return _paired(identity, pd.util.hash_pandas_object(pd.DataFrame(single), index=False).to_numpy())


def of_graph(identity: np.ndarray, graph: sparse.csr_matrix) -> str:
    edges = graph.tocoo()
    pairs = pd.util.hash_array(identity[edges.row]) + identity[edges.col]
    return of_numbers(pairs[edges.data != 0], edges.data[edges.data != 0])
