"""The neighbourhood graph."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from vrmle import _storage
from vrmle._icar.graph import check_size
from vrmle._input.layout import Layout, read_layout
from vrmle._input.matrix import load_csr
from vrmle._log import logger
from vrmle.pp._edges import delaunay_edges, island_links, knn_edges, lattice_edges

#: The kinds of graph for each shape of unit, the default first.
_KINDS = {
    "square": ("rook", "queen", "knn", "delaunay"),
    "hex": ("hex", "knn", "delaunay"),
    "points": ("knn", "delaunay"),
}
_INTERIOR_DEGREE = {"rook": 4, "queen": 8, "hex": 6}
LINK = 2


def adjacency(
    bins: AnnData,
    *,
    kind: str | None = None,
    islands: str = "connect",
    n_neighbors: int = 6,
    library_key: str | None = None,
    spatial_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Join neighbouring bins, spots or cells. Samples are never joined.

    Parameters
    ----------
    bins
        Bins from :func:`bin_cells`, or spots or cells with coordinates.
    kind
        ``"rook"`` (the default for squares), ``"queen"``, ``"hex"`` (for hexagons), ``"knn"`` (the default for
        spots and cells) or ``"delaunay"``. Without it, a graph of your own in ``obsp`` is kept as it is.
    islands
        ``"connect"`` joins the pieces of a sample by their shortest links, as the paper's theory assumes.
        ``"separate"`` gives each piece a free level.
    n_neighbors
        For ``"knn"``. Points tied with the last neighbour are included, and edges are made mutual.
    library_key, spatial_key
        The obs column of samples and the obsm key of coordinates. By default, those used before.
    copy
        Return a changed copy and leave ``bins`` alone.

    Returns
    -------
    Writes ``obsp["spatial_connectivities"]``, as squidpy expects it, and ``obsp["vrmle_edges"]``, which marks
    the links to islands. The choices go to ``uns["vrmle_setup"]``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.pp.adjacency(bins, kind="queen", islands="separate")
    >>> int(bins.obsp["spatial_connectivities"].sum(axis=1).max())
    8
    """
    layout, update = read_layout(bins, library_key, spatial_key), _storage.Update()
    check_size(bins.n_obs)
    if islands not in ("connect", "separate"):
        raise ValueError(f"Unknown islands={islands!r}. Choose 'connect' or 'separate'.")
    if not (isinstance(n_neighbors, Integral) and n_neighbors > 0):
        raise ValueError(f"n_neighbors={n_neighbors!r} is not allowed. Pass a positive integer.")
    if kind is None and _storage.GRAPH in bins.obsp and own_edges(bins) is None:
        logger.info(f"Keeping your graph in obsp[{_storage.GRAPH!r}]. Pass kind= to replace it.")
    else:
        _build(layout, update, kind or _KINDS[layout.shape][0], islands, int(n_neighbors))
    update.setup |= {"library_key": layout.library_key, "spatial_key": layout.spatial_key}
    return update.apply(bins, copy)


def own_edges(bins: AnnData) -> sparse.csr_matrix | None:
    """The stored graph with its links to islands marked, or ``None`` if it is not the one that was built here."""
    if _storage.EDGES not in bins.obsp or _storage.GRAPH not in bins.obsp:
        return None
    edges = load_csr(bins.obsp[_storage.EDGES])
    return None if (load_csr(bins.obsp[_storage.GRAPH]) != edges.sign()).nnz else edges


def _symmetric(edges: np.ndarray, n: int) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix((np.ones(2 * len(edges)), (edges.ravel(), edges[:, ::-1].ravel())), shape=(n, n))
    return matrix.sign()


def _build(layout: Layout, update: _storage.Update, kind: str, islands: str, n_neighbors: int) -> sparse.csr_matrix:
    if kind not in _KINDS[layout.shape]:
        units = {"square": "square bins", "hex": "hexagons", "points": "spots or cells that were never binned"}
        raise ValueError(f"kind={kind!r} does not apply to {units[layout.shape]}. Choose from {_KINDS[layout.shape]}.")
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
    update.obsp |= {_storage.GRAPH: graph, _storage.EDGES: marked.astype(np.int32)}
    update.setup["graph"] = {"kind": kind, "islands": islands, "n_neighbors": n_neighbors} | _built_for(layout)
    return graph


def _renumber(piece: np.ndarray) -> np.ndarray:
    """Number pieces by their first unit, so that ties do not depend on the order of the input."""
    _, first, inverse = np.unique(piece, return_index=True, return_inverse=True)
    return first[inverse]


def _built_for(layout: Layout) -> dict[str, Any]:
    return {"n_units": len(layout.xy), "n_samples": len(layout.sample_names), "coordinates": layout.spatial_key}


def current_graph(bins: AnnData, layout: Layout, update: _storage.Update) -> sparse.csr_matrix:
    """The graph to fit on. One that is missing, or was built here for other units, is rebuilt into ``update``."""
    recipe = _storage.read_setup(bins).get("graph", {})
    ours = own_edges(bins) is not None
    if _storage.GRAPH in bins.obsp:
        graph = load_csr(bins.obsp[_storage.GRAPH]).astype(np.float64)
        between = layout.sample[graph.indices] != np.repeat(layout.sample, np.diff(graph.indptr))
        if not ours:
            return _usable(graph, between)
        if _built_for(layout).items() <= recipe.items() and not between.any():
            return graph
    kind, islands = recipe.get("kind", _KINDS[layout.shape][0]), recipe.get("islands", "connect")
    reason = "The graph no longer fits these bins" if ours else "There is no graph yet"
    logger.info(f"{reason}: running pp.adjacency(kind={kind!r}, islands={islands!r}).")
    return _build(layout, update, kind, islands, recipe.get("n_neighbors", 6))


def _usable(graph: sparse.csr_matrix, between_samples: np.ndarray) -> sparse.csr_matrix:
    """A user's graph as the model needs it. What is stored stays as it is."""
    if graph.data[between_samples].any():
        warnings.warn(f"obsp[{_storage.GRAPH!r}] has edges between samples, which are ignored.", stacklevel=2)
        graph.data[between_samples] = 0
    mutual = graph.maximum(graph.T) if (graph.data >= 0).all() else graph  # the model refuses the latter
    if (mutual != graph).nnz:
        logger.info(f"obsp[{_storage.GRAPH!r}] is not symmetric: each edge is taken in both directions.")
    mutual.eliminate_zeros()
    return mutual
