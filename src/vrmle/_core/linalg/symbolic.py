"""Ordering and symbolic analysis: done once per graph."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from vrmle._core.linalg.kernels import kernel

#: Widest supernode. Its solved rows, for one block of genes, must stay in the first-level cache.
MAX_WIDTH = 24
#: Most entries in a factor: 5 GB for a group of four.
MAX_FILL = 160_000_000


class Pattern(NamedTuple):
    """The supernodal pattern of a Cholesky factor L.

    Supernode ``s`` owns columns ``first[s]:first[s + 1]``. Its rows are ``rows[row_start[s]:row_start[s + 1]]``,
    its own columns first. Its values are a dense row-major panel that starts at ``value_start[s]``.
    """

    first: np.ndarray
    row_start: np.ndarray
    rows: np.ndarray
    value_start: np.ndarray
    owner: np.ndarray  # supernode of each column
    slots: np.ndarray  # depth in the elimination tree of each entry of `rows`


def most_work(n_units: int) -> float:
    """The multiplications allowed for one factor. Near neighbours in a plane need a small multiple of n^1.5."""
    return max(3e10, 2000 * n_units**1.5)


def analyse(adjacency: sparse.csr_matrix) -> tuple[np.ndarray, Pattern]:
    """A fill-reducing order of the graph's units, and the factor's pattern in that order."""
    order = _minimum_degree(adjacency)
    parent = _elimination_tree(*_structure(adjacency, order))
    post = _postorder(parent)
    order = order[post]
    parent = np.where(parent[post] < 0, -1, np.argsort(post)[parent[post]])
    indptr, indices = _structure(adjacency, order)
    counts = _column_counts(indptr, indices, parent, MAX_FILL)
    if counts.sum() > MAX_FILL or (counts.astype(np.float64) ** 2).sum() > most_work(len(order)):
        raise ValueError(
            f"The graph's Cholesky factor would fill in to {counts.sum():,} entries or more: it has too many units or "
            "too many long-range edges. Use larger bins, or a graph that joins near neighbours only."
        )
    first = _supernodes(parent, counts)
    widths, heights = np.diff(first), counts[first[:-1]]
    row_start = np.concatenate([[0], np.cumsum(heights)])
    value_start = np.concatenate([[0], np.cumsum(widths * heights)])
    owner = np.repeat(np.arange(len(widths)), widths)
    rows, slots = _supernode_rows(indptr, indices, parent, first, owner, row_start)
    return order, Pattern(first, row_start, rows, value_start, owner, slots)


def _minimum_degree(adjacency: sparse.csr_matrix) -> np.ndarray:
    # SciPy exposes SuperLU's multiple minimum degree ordering only through a factorisation.
    # An incomplete one that drops everything costs almost nothing.
    links = sparse.csc_matrix((np.full(adjacency.nnz, -1.0), adjacency.indices, adjacency.indptr), adjacency.shape)
    dominant = links + sparse.diags(2.0 * np.diff(adjacency.indptr) + 1, format="csc")
    incomplete = spilu(
        dominant,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        panel_size=1,
        relax=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(incomplete.perm_c)


def _structure(adjacency: sparse.csr_matrix, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = adjacency[order]
    return rows.indptr.astype(np.int64), np.argsort(order)[rows.indices]


@kernel
def _elimination_tree(indptr: np.ndarray, indices: np.ndarray) -> np.ndarray:
    n = len(indptr) - 1
    parent, ancestor = np.full(n, -1), np.full(n, -1)
    for i in range(n):
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            while 0 <= j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above < 0:
                    parent[j] = i
                j = above
    return parent


@kernel
def _postorder(parent: np.ndarray) -> np.ndarray:
    n = len(parent)
    size = np.full(n, 1)
    for j in range(n):
        if parent[j] >= 0:
            size[parent[j]] += size[j]
    # Parents come after children, so walking backwards hands each subtree its range from the top.
    post, free = np.full(n, 0), np.full(n + 1, n)
    for j in range(n - 1, -1, -1):
        above = parent[j] if parent[j] >= 0 else n
        free[j] = free[above] - 1
        post[free[j]] = j
        free[above] -= size[j]
    return post


@kernel
def _column_counts(indptr: np.ndarray, indices: np.ndarray, parent: np.ndarray, limit: int) -> np.ndarray:
    n = len(parent)
    counts, seen = np.full(n, 1), np.full(n, -1)
    total = 0
    for i in range(n):
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            while j < i and seen[j] != i:
                seen[j] = i
                counts[j] += 1
                total += 1
                j = parent[j]
        if total > limit:
            break
    return counts


@kernel
def _supernodes(parent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    n = len(parent)
    first = np.full(n + 1, 0)
    s = 0
    for j in range(1, n):
        if parent[j - 1] != j or counts[j - 1] != counts[j] + 1 or j - first[s] == MAX_WIDTH:
            s += 1
            first[s] = j
    first[s + 1] = n
    return first[: s + 2]


@kernel
def _supernode_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    parent: np.ndarray,
    first: np.ndarray,
    owner: np.ndarray,
    row_start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    n = len(parent)
    depth = np.full(n, 0)
    for j in range(n - 1, -1, -1):
        if parent[j] >= 0:
            depth[j] = depth[parent[j]] + 1
    rows, slots = np.empty(row_start[-1], np.int32), np.empty(row_start[-1], np.int32)
    filled, seen = row_start.copy(), np.full(len(first), -1)
    for i in range(n):
        for p in range(indptr[i] - 1, indptr[i + 1]):
            j = i if p < indptr[i] else indices[p]  # the diagonal entry first
            while 0 <= j <= i and seen[owner[j]] != i:
                s = owner[j]
                seen[s] = i
                rows[filled[s]], slots[filled[s]] = i, depth[i]
                filled[s] += 1
                j = parent[first[s + 1] - 1]
    return rows, slots
