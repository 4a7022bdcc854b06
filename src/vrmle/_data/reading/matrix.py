"""Any storage of X, as a stream of CSR tiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle._core.options import option

#: Entries read at a time from a matrix that is dense or not in memory.
TILE_ENTRIES = 16_000_000


def pick_matrix(adata: AnnData, layer: str | None) -> Any:
    layers = [name for name in adata.layers if name is not None]
    if layer is not None and layer not in layers:
        raise KeyError(f"There is no layer {layer!r}. The layers are {layers}; leave {option('layer')} out to use X.")
    if 0 in adata.shape:
        raise ValueError(f"The AnnData is empty, with shape {adata.shape}. Check the filters applied to it.")
    matrix = adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise ValueError(f"The AnnData has no X. Pass {option('layer')} with one of {layers}.")
    if np.dtype(matrix.dtype).kind not in "biuf":
        raise ValueError(f"The matrix has dtype {matrix.dtype}. Convert it to real numbers.")
    return matrix


def _check_indices(tile: Any) -> None:
    """Neither scipy nor our kernels check bounds, so a damaged file would crash the interpreter."""
    limit = tile.shape[tile.format == "csr"]
    indptr = tile.indptr
    largest = tile.indices.view(f"u{tile.indices.itemsize}").max(initial=0)  # a negative index is huge when unsigned
    if (
        (len(tile.indices) and largest >= limit)
        or indptr[0]
        or (np.diff(indptr) < 0).any()
        or indptr[-1] > len(tile.data)
    ):
        raise ValueError(
            f"The sparse matrix of shape {tile.shape} is damaged: it has indices out of range. Copy or write its "
            "file again."
        )


def first_rows(matrix: Any, count: int) -> sparse.csr_matrix:
    """A piece to judge a matrix by. Storage that is read by column gives its first columns instead."""
    if getattr(matrix, "format", None) == "csc" and not sparse.issparse(matrix):
        return _csr(matrix[:, : min(count, matrix.shape[1])])
    return _csr(matrix[: min(count, matrix.shape[0])])


def every_nth_row(matrix: sparse.csr_matrix, step: int) -> sparse.csr_matrix:
    _check_indices(matrix)
    return _csr(matrix[::step])


def is_loaded(matrix: Any) -> bool:
    return sparse.issparse(matrix) or isinstance(matrix, np.ndarray)


def _csr(tile: Any) -> sparse.csr_matrix:
    if hasattr(tile, "compute"):
        tile = tile.compute()
    if not sparse.issparse(tile):
        tile = np.asarray(tile)
    elif tile.format in ("csr", "csc"):
        _check_indices(tile)
    if tile.dtype not in (np.int32, np.int64, np.float32, np.float64):  # each dtype compiles its own kernels
        tile = tile.astype(np.float64)
    return sparse.csr_matrix(tile)


def tiles(matrix: Any) -> Iterator[tuple[int, int, sparse.csr_matrix]]:
    """``(first row, first column, tile)``, cut along the axis that the storage reads quickly."""
    if sparse.issparse(matrix):
        yield 0, 0, _csr(matrix)
        return
    storage = getattr(getattr(matrix, "_meta", matrix), "format", "dense")  # dask keeps a sample in _meta
    axis = int(storage == "csc")
    length = matrix.shape[axis]
    cuts = np.cumsum(matrix.chunks[axis]) if hasattr(matrix, "compute") else None
    start = 0
    step = max(1, TILE_ENTRIES // matrix.shape[1 - axis])
    while start < length:
        stop = min(start + step, length)
        if cuts is not None:  # never compute a dask chunk twice
            stop = int(cuts[np.searchsorted(cuts, stop)])
        tile = _csr(matrix[:, start:stop] if axis else matrix[start:stop])
        yield (0, start, tile) if axis else (start, 0, tile)
        if storage != "dense":
            step = max(1, int((stop - start) * min(4, TILE_ENTRIES / max(tile.nnz, 1))))
        start = stop


def load_csr(matrix: Any) -> sparse.csr_matrix:
    """The whole matrix with sorted indices. CSR that is in memory is neither copied nor changed."""
    parts = list(tiles(matrix))
    stack = sparse.hstack if parts[-1][1] else sparse.vstack
    whole = parts[0][2] if len(parts) == 1 else stack([tile for _, _, tile in parts], format="csr")
    if not whole.has_canonical_format:
        whole = whole.copy()
        whole.sum_duplicates()
    return whole
