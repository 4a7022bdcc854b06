"""Edges between neighbouring units, and the links that join islands. Each edge is listed once, as a row (i, j)."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import Delaunay, QhullError, cKDTree

_NO_EDGES = np.empty((0, 2), dtype=np.intp)
#: (column, row) steps to half of the neighbours. For hexagons the columns are skewed first.
_STEPS = {"rook": [(1, 0), (0, 1)], "queen": [(1, 0), (0, 1), (1, 1), (-1, 1)], "hex": [(1, 0), (0, 1), (-1, 1)]}


def lattice_edges(grid: np.ndarray, kind: str) -> np.ndarray:
    """From the integer indices of one sample's bins, which are sorted by row and then column."""
    column, row = grid.T
    if kind == "hex":
        column = column - row // 2
    column = column - column.min() + 1
    width = int(column.max()) + 2
    keys = row * width + column
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    edges = []
    for across, down in _STEPS[kind]:
        wanted = keys + down * width + across
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        edges.append(np.column_stack([order, order[found]])[keys[found] == wanted])
    return np.concatenate(edges)


def knn_edges(points: np.ndarray, k: int) -> np.ndarray:
    """Each point's k nearest, and any tied with the k-th: on a lattice, picking among those would be arbitrary."""
    if len(points) < 2:
        return _NO_EDGES
    distance, index = cKDTree(points).query(points, k=min(k + 9, len(points)))
    near = distance <= distance[:, [min(k, len(points) - 1)]] * (1 + 1e-5)
    edges = np.column_stack([np.nonzero(near)[0], index[near]])
    return edges[edges[:, 0] != edges[:, 1]]


def delaunay_edges(points: np.ndarray) -> np.ndarray:
    try:
        triangles = Delaunay(points).simplices
    except QhullError:  # fewer than three points, or all on one line, along which they are sorted
        return np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))])
    return np.concatenate([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])


def island_links(points: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """The shortest links that join all pieces: Borůvka's spanning tree, with pieces for vertices."""
    links: list[tuple[int, int]] = []
    piece = np.unique(piece, return_inverse=True)[1]
    tree = cKDTree(points) if piece.any() else None
    while piece.any():
        source, target, length = _shortest_exits(tree, points, piece)
        joined = DisjointSet(range(piece.max() + 1))
        for e in np.argsort(length, kind="stable"):
            if joined.merge(piece[source[e]], piece[target[e]]):
                links.append((source[e], target[e]))
        piece = np.unique([joined[p] for p in range(piece.max() + 1)], return_inverse=True)[1][piece]
    return np.array(links) if links else _NO_EDGES


def _shortest_exits(tree: cKDTree, points: np.ndarray, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each piece but the largest, its shortest link to another."""
    asked = np.flatnonzero(piece != np.bincount(piece).argmax())
    distance, index = tree.query(points[asked], k=min(16, len(points)))
    foreign = piece[index] != piece[asked, None]
    settled = foreign.any(axis=1)
    # Where all near neighbours are the point's own kind, the last one's distance is a lower bound.
    first = np.where(settled, foreign.argmax(axis=1), -1)
    length = distance[np.arange(len(asked)), first]
    target = index[np.arange(len(asked)), first]
    order = np.lexsort((~settled, length, piece[asked]))
    best = order[np.unique(piece[asked][order], return_index=True)[1]]
    source = asked[best]
    target = target[best]
    length = length[best]
    for e in np.flatnonzero(~settled[best]):
        own = piece == piece[source[e]]
        inside = np.flatnonzero(own)
        outside = np.flatnonzero(~own)
        gaps, nearest = cKDTree(points[outside]).query(points[inside])
        source[e] = inside[gaps.argmin()]
        target[e] = outside[nearest[gaps.argmin()]]
        length[e] = gaps.min()
    return source, target, length
