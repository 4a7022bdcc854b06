"""The pattern of a graph's Cholesky factor, which is worked out once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.ordering import minimum_degree, nested_dissection

#: Widest supernode, so that its rows stay in the first-level cache while it is factored.
MAX_WIDTH = 24
#: Most entries in a factor: 5 GB for a group of four.
MAX_FILL = 160_000_000
#: With more work than this for one factor, it pays to look for a better order.
_MUCH_WORK = 1e8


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


class _Elimination:
    """The elimination tree of an order, and each column's entries. The order becomes the tree's postorder."""

    def __init__(self, adjacency: sparse.csr_matrix, order: np.ndarray) -> None:
        n = len(order)
        parent = np.full(n, -1)
        post = np.empty(n, np.int64)
        _postordered_tree(*_structure(adjacency, order), parent, post, np.full(n, -1), np.full(n, 1), np.full(n + 1, n))
        self.order = order[post]
        self.parent = np.where(parent[post] < 0, -1, np.argsort(post)[parent[post]])
        self.structure = _structure(adjacency, self.order)
        self.counts = np.full(n, 1)
        self.depth = np.full(n, 0)
        _count_columns(*self.structure, self.parent, MAX_FILL, self.counts, self.depth, np.full(n, -1))
        self.fill = int(self.counts.sum())
        self.work = (self.counts.astype(np.float64) ** 2).sum()


def _eliminate(adjacency: sparse.csr_matrix) -> _Elimination:
    found = _Elimination(adjacency, minimum_degree(adjacency))
    if found.fill > MAX_FILL or found.work > most_work(adjacency.shape[0]):
        raise ValueError(
            f"The graph's Cholesky factor would fill in to {found.fill:,} entries or more: it has too many units or "
            "too many long-range edges. Use larger bins, or a graph that joins near neighbours only."
        )
    if found.work < _MUCH_WORK:
        return found
    dissected = _Elimination(adjacency, nested_dissection(adjacency))
    return dissected if dissected.fill < found.fill else found


def analyse(adjacency: sparse.csr_matrix) -> tuple[np.ndarray, Pattern]:
    """A fill-reducing order of the graph's units, and the factor's pattern in that order."""
    tree = _eliminate(adjacency)
    first = _supernodes(tree.parent, tree.counts)
    widths = np.diff(first)
    heights = tree.counts[first[:-1]]
    row_start = np.concatenate([[0], np.cumsum(heights)])
    value_start = np.concatenate([[0], np.cumsum(widths * heights)])
    owner = np.repeat(np.arange(len(widths)), widths)
    rows = np.empty(row_start[-1], np.int32)
    _list_rows(*tree.structure, tree.parent[first[1:] - 1], owner, rows, row_start.copy(), np.full(len(first), -1))
    return tree.order, Pattern(first, row_start, rows, value_start, owner, tree.depth.astype(np.int32)[rows])


def _structure(adjacency: sparse.csr_matrix, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = adjacency[order]
    return rows.indptr.astype(np.int64), np.argsort(order)[rows.indices]


@kernel
def _postordered_tree(
    indptr: np.ndarray,
    indices: np.ndarray,
    parent: np.ndarray,
    post: np.ndarray,
    ancestor: np.ndarray,
    size: np.ndarray,
    free: np.ndarray,
) -> None:
    """Fill ``parent`` with the elimination tree, and ``post`` with its postorder. The rest is scratch."""
    n = len(parent)
    for i in range(n):
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            while 0 <= j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above < 0:
                    parent[j] = i
                    size[i] += size[j]
                j = above
    # Parents come after children, so walking backwards hands each subtree its range from the top. The roots' parent,
    # -1, is the last entry of `free`.
    for j in range(n - 1, -1, -1):
        free[j] = free[parent[j]] - 1
        post[free[j]] = j
        free[parent[j]] -= size[j]


@kernel
def _count_columns(
    indptr: np.ndarray,
    indices: np.ndarray,
    parent: np.ndarray,
    limit: int,
    counts: np.ndarray,
    depth: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Add each column's entries below the diagonal to ``counts``, up to ``limit`` in all, and fill in its ``depth``."""
    n = len(parent)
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
    for j in range(n - 1, -1, -1):
        if parent[j] >= 0:
            depth[j] = depth[parent[j]] + 1


def _supernodes(parent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The first column of each, then the number of columns. A run of columns with one pattern is cut at MAX_WIDTH."""
    column = np.arange(len(parent))
    starts_run = np.append(True, (parent[:-1] != column[1:]) | (counts[:-1] != counts[1:] + 1))
    place_in_run = column - np.maximum.accumulate(np.where(starts_run, column, 0))
    return np.append(np.flatnonzero(place_in_run % MAX_WIDTH == 0), len(parent))


@kernel
def _list_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    above: np.ndarray,
    owner: np.ndarray,
    rows: np.ndarray,
    filled: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Fill in each supernode's ``rows``. ``above`` is the parent of its last column."""
    for i in range(len(owner)):
        for p in range(indptr[i] - 1, indptr[i + 1]):
            j = i if p < indptr[i] else indices[p]  # the diagonal entry first
            while 0 <= j <= i and seen[owner[j]] != i:
                s = owner[j]
                seen[s] = i
                rows[filled[s]] = i
                filled[s] += 1
                j = above[s]
