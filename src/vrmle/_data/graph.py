"""Build the neighbourhood graph, or read the one that is stored."""

import warnings
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from vrmle._core.geometry.edges import delaunay_edges, island_links, knn_edges, lattice_edges
from vrmle._core.geometry.layout import Layout
from vrmle._core.log import logger
from vrmle._data import entries, keys
from vrmle._data.matrix import load_csr
from vrmle._data.update import Update

#: The kinds of graph for each shape of unit, the default first.
KINDS = {
    "square": ("rook", "queen", "knn", "delaunay"),
    "hex": ("hex", "knn", "delaunay"),
    "points": ("knn", "delaunay"),
}
_INTERIOR_DEGREE = {"rook": 4, "queen": 8, "hex": 6}
LINK = 2


def own_edges(bins: AnnData) -> sparse.csr_matrix | None:
    """The stored graph with its links to islands marked, or ``None`` if it is not the one that was built here."""
    if keys.EDGES not in bins.obsp or keys.GRAPH not in bins.obsp:
        return None
    edges = load_csr(bins.obsp[keys.EDGES])
    return None if (load_csr(bins.obsp[keys.GRAPH]) != edges.sign()).nnz else edges


def _symmetric(edges: np.ndarray, n: int) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix((np.ones(2 * len(edges)), (edges.ravel(), edges[:, ::-1].ravel())), shape=(n, n))
    return matrix.sign()


def build_graph(layout: Layout, update: Update, kind: str, islands: str, n_neighbors: int) -> sparse.csr_matrix:
    if kind not in KINDS[layout.shape]:
        units = {"square": "square bins", "hex": "hexagons", "points": "spots or cells that were never binned"}
        raise ValueError(f"kind={kind!r} does not apply to {units[layout.shape]}. Choose from {KINDS[layout.shape]}.")
    n = len(layout.xy)
    samples = np.split(layout.canonical, np.cumsum(np.bincount(layout.sample))[:-1])

    def edges_of(rows: np.ndarray) -> np.ndarray:
        if kind in _INTERIOR_DEGREE:
            return lattice_edges(layout.grid[rows], kind)
        return knn_edges(layout.local[rows], n_neighbors) if kind == "knn" else delaunay_edges(layout.local[rows])

    marked = _symmetric(np.concatenate([rows[edges_of(rows)] for rows in samples]), n)
    n_pieces, piece = connected_components(marked, directed=False)
    if islands == "connect" and n_pieces > len(samples):
        on_shore = np.diff(marked.indptr) < _INTERIOR_DEGREE.get(kind, n)  # no shortest link starts inland
        shores = [rows[on_shore[rows]] for rows in samples]
        links = np.concatenate([rows[island_links(layout.local[rows], _renumber(piece[rows]))] for rows in shores])
        marked = marked + LINK * _symmetric(links, n)
    graph = marked.sign()
    update.obsp |= {keys.GRAPH: graph, keys.EDGES: marked.astype(np.int32)}
    update.setup["graph"] = {"kind": kind, "islands": islands, "n_neighbors": n_neighbors} | _built_for(layout)
    return graph


def _renumber(piece: np.ndarray) -> np.ndarray:
    """Number pieces by their first unit, so that ties do not depend on the order of the input."""
    _, first, inverse = np.unique(piece, return_index=True, return_inverse=True)
    return first[inverse]


def _built_for(layout: Layout) -> dict[str, Any]:
    return {"n_units": len(layout.xy), "n_samples": len(layout.sample_names), "coordinates": layout.spatial_key}


def current_graph(bins: AnnData, layout: Layout, update: Update) -> sparse.csr_matrix:
    """The graph to fit on. One that is missing, or was built here for other units, is rebuilt into ``update``."""
    recipe = entries.read_setup(bins).get("graph", {})
    ours = own_edges(bins) is not None
    if keys.GRAPH in bins.obsp:
        graph = load_csr(bins.obsp[keys.GRAPH]).astype(np.float64)
        between = layout.sample[graph.indices] != np.repeat(layout.sample, np.diff(graph.indptr))
        if not ours:
            return _usable(graph, between)
        if _built_for(layout).items() <= recipe.items() and not between.any():
            return graph
    kind, islands = recipe.get("kind", KINDS[layout.shape][0]), recipe.get("islands", "connect")
    reason = "The graph no longer fits these bins" if ours else "There is no graph yet"
    logger.info(f"{reason}: running pp.adjacency(kind={kind!r}, islands={islands!r}).")
    return build_graph(layout, update, kind, islands, recipe.get("n_neighbors", 6))


def _usable(graph: sparse.csr_matrix, between_samples: np.ndarray) -> sparse.csr_matrix:
    """A user's graph as the model needs it. What is stored stays as it is."""
    if graph.data[between_samples].any():
        warnings.warn(f"obsp[{keys.GRAPH!r}] has edges between samples, which are ignored.", stacklevel=2)
        graph.data[between_samples] = 0
    mutual = graph.maximum(graph.T) if (graph.data >= 0).all() else graph  # the model refuses the latter
    if (mutual != graph).nnz:
        logger.info(f"obsp[{keys.GRAPH!r}] is not symmetric: each edge is taken in both directions.")
    mutual.eliminate_zeros()
    return mutual
