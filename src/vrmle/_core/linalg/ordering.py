"""Two orders of a graph's units that keep its Cholesky factor sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from vrmle._core.linalg.kernels import kernel, step

#: The units from which a piece is searched for its best cut.
_ROOTS = 8
#: A unit's level, unless the search in hand has reached it.
_FREE = -1
_PLACED = -2


def minimum_degree(adjacency: sparse.csr_matrix) -> np.ndarray:
    """Quick to find, and the better one for a small or a ragged graph."""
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


def nested_dissection(adjacency: sparse.csr_matrix) -> np.ndarray:
    """The units that cut a piece in two come after both halves. That halves the work for a large, full grid.

    A cut is one level of a breadth-first search. On a grid those are diagonals, which are its shortest cuts.
    """
    n_units = adjacency.shape[0]
    order, queue, nearest_root = np.empty((3, n_units), np.int64)
    indptr, indices = (each.astype(np.int64) for each in (adjacency.indptr, adjacency.indices))
    _dissect(indptr, indices, np.full(n_units, _FREE), queue, nearest_root, order)
    return order


@kernel
def _dissect(
    indptr: np.ndarray,
    indices: np.ndarray,
    level: np.ndarray,
    queue: np.ndarray,
    nearest_root: np.ndarray,
    order: np.ndarray,
) -> None:
    """Fill ``order`` from its end."""
    n_left = len(order)
    for seed in range(len(order)):
        while level[seed] == _FREE:
            root, cut = _best_cut(indptr, indices, seed, level, queue, nearest_root)
            size = _search(indptr, indices, root, level, queue)
            for unit in queue[:size]:
                is_in_cut = level[unit] == cut and (size == 1 or _leads_on(indptr, indices, unit, level))
                level[unit] = _PLACED if is_in_cut else _FREE
                if is_in_cut:
                    n_left -= 1
                    order[n_left] = unit


@step
def _best_cut(
    indptr: np.ndarray, indices: np.ndarray, seed: int, level: np.ndarray, queue: np.ndarray, nearest_root: np.ndarray
) -> tuple[int, int]:
    """The root and the level that part the most pairs in the piece of ``seed``, for each unit that they take."""
    root = best_root = seed
    best_level = 0
    most_pairs = 0.0
    for turn in range(_ROOTS):
        size = _search(indptr, indices, root, level, queue)
        n_taken = 0
        for at in range(size - 1):
            n_taken += _leads_on(indptr, indices, queue[at], level)
            if level[queue[at + 1]] > level[queue[at]]:
                pairs = (at + 1 - n_taken) * (size - at - 1) / n_taken
                if pairs > most_pairs:
                    most_pairs, best_root, best_level = pairs, root, level[queue[at]]
                n_taken = 0
        # The next root is the farthest from all before it.
        for unit in queue[:size]:
            if turn == 0 or level[unit] < nearest_root[unit]:
                nearest_root[unit] = level[unit]
            if nearest_root[unit] > nearest_root[root]:
                root = unit
            level[unit] = _FREE
    return best_root, best_level


@step
def _search(indptr: np.ndarray, indices: np.ndarray, root: int, level: np.ndarray, queue: np.ndarray) -> int:
    """Give a level to the free units that ``root`` reaches, and list them by it in ``queue``. Returns their number."""
    queue[0] = root
    level[root] = 0
    size = 1
    at = 0
    while at < size:
        unit = queue[at]
        for p in range(indptr[unit], indptr[unit + 1]):
            if level[indices[p]] == _FREE:
                level[indices[p]] = level[unit] + 1
                queue[size] = indices[p]
                size += 1
        at += 1
    return size


@step
def _leads_on(indptr: np.ndarray, indices: np.ndarray, unit: int, level: np.ndarray) -> bool:
    """Whether it has a neighbour on the next level."""
    found = False
    for p in range(indptr[unit], indptr[unit + 1]):
        found |= level[indices[p]] > level[unit]
    return found
