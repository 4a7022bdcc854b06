"""Build the neighbourhood graph, or read the one that is stored."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from vrmle._core.geometry.edges import delaunay_edges, island_links, knn_edges, lattice_edges
from vrmle._core.geometry.layout import Layout
from vrmle._core.linalg.symbolic import most_work
from vrmle._core.log import logger, warn
from vrmle._data import keys
from vrmle._data.keeping.ownership import KINDS, graph_recipe, own_edges
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.matrix import load_csr

_INTERIOR_DEGREE = {"rook": 4, "queen": 8, "hex": 6}
LINK = 2


def _symmetric(edges: np.ndarray, n: int) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix((np.ones(2 * len(edges)), (edges.ravel(), edges[:, ::-1].ravel())), shape=(n, n))
    return matrix.sign()


def build_graph(sources: Sources, update: Update, kind: str, islands: str, n_neighbors: int) -> sparse.csr_matrix:
    layout = sources.layout
    assert layout is not None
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
        _note_islands(layout, piece)
        marked = marked + LINK * _symmetric(links, n)
    graph = marked.sign()
    update.obsp |= {keys.GRAPH: graph, keys.EDGES: marked.astype(np.int32)}
    update.setup["graph"] = {"kind": kind, "islands": islands, "n_neighbors": n_neighbors}
    update.setup["graph"]["stamp"] = sources.geometry
    return marked


def _renumber(piece: np.ndarray) -> np.ndarray:
    """Number pieces by their first unit, so that ties do not depend on the order of the input."""
    _, first, inverse = np.unique(piece, return_index=True, return_inverse=True)
    return first[inverse]


def _note_islands(layout: Layout, piece: np.ndarray) -> None:
    on_islands = sum(len(rows) - np.bincount(piece[rows]).max() for rows in layout.members) / len(piece)
    if on_islands > 0.1:
        logger.info(
            f"{on_islands:.0%} of the bins lie on islands, which are joined by their shortest links. Differences "
            "between islands then count as spatial, and spatial_fraction depends on the links. To give each island its "
            "own level, run pp.adjacency(islands='separate')."
        )


@dataclass(frozen=True)
class Neighbours:
    #: The graph that the model is fitted on.
    adjacency: sparse.csr_matrix
    #: The same without the links to islands, whose ends are not neighbours.
    touching: sparse.csr_matrix
    #: Units that share a free level: the samples, or the pieces if islands are kept separate.
    level: np.ndarray

    def only(self, rows: np.ndarray) -> "Neighbours":
        level = np.unique(self.level[rows], return_inverse=True)[1]
        return Neighbours(self.adjacency[rows][:, rows], self.touching[rows][:, rows], level)


def current_graph(sources: Sources, update: Update, advise: bool = True) -> Neighbours:
    """The graph to fit on. One that is missing, or was built here from other sources, is rebuilt into ``update``."""
    bins, layout = sources.adata, sources.layout
    assert layout is not None
    recipe, marked = graph_recipe(bins, layout.shape), own_edges(bins)
    if keys.GRAPH in bins.obsp and marked is None:
        graph = _usable(load_csr(bins.obsp[keys.GRAPH]).astype(np.float64), layout)
        _check_near(graph, layout, advise)
        return Neighbours(graph, graph, layout.sample)

    kind, islands = recipe["kind"], recipe["islands"]
    verdict = sources.judge("graph", recipe.get("stamp"))
    if marked is None or not verdict.usable:
        if marked is not None and "stamp" in recipe:
            logger.info(f"Building the {kind} graph again, since {verdict.reason}.")
        marked = build_graph(sources, update, kind, islands, recipe["n_neighbors"])
    adjacency = marked.sign().astype(np.float64)
    level = connected_components(adjacency, directed=False)[1] if islands == "separate" else layout.sample
    return Neighbours(adjacency, (marked == 1).astype(np.float64), level)


def _check_near(graph: sparse.csr_matrix, layout: Layout, advise: bool) -> None:
    """A user's graph may be one of expression, or may have lost its units' neighbours to a subset."""
    edges = sparse.triu(graph, 1, format="coo")
    if edges.nnz == 0:  # the model refuses it
        return
    degree, remedy = np.diff(graph.indptr), "Delete it to get the default graph, or run vrmle.pp.adjacency with kind=."
    # A disc of this radius holds several times as many units as the typical unit has neighbours.
    reach = 3 * layout.spacing * np.sqrt(max(np.median(degree), 4))
    far = np.hypot(*(layout.xy[edges.row] - layout.xy[edges.col]).T) > reach
    if far.mean() > 0.2:
        found = f"{far.mean():.0%} of the edges in obsp[{keys.GRAPH!r}] join units that are far apart"
        # Units that long edges join end up in one dense block of the factor. A third of them is a low guess.
        if (len(np.union1d(edges.row[far], edges.col[far])) / 3) ** 3 / 3 > most_work(len(degree)):
            raise ValueError(f"{found}. Its factor would fill in, and the fit would not finish. {remedy}")
        found += ", so it is not a graph of near neighbours at these coordinates"
    elif np.mean(degree == 0) > 0.1:
        found = (
            f"{np.mean(degree == 0):.0%} of the units have no neighbour in obsp[{keys.GRAPH!r}], as after subsetting"
        )
    elif np.median(degree) < 3 and connected_components(graph, directed=False)[0] > len(degree) / 20:
        found = f"The graph in obsp[{keys.GRAPH!r}] has fallen into many small pieces, as after subsetting"
    else:
        return
    if advise:
        warn(f"{found}. The fit would be misleading. {remedy}")


def _usable(graph: sparse.csr_matrix, layout: Layout) -> sparse.csr_matrix:
    """A user's graph as the model needs it. What is stored stays as it is."""
    between_samples = layout.sample[graph.indices] != np.repeat(layout.sample, np.diff(graph.indptr))
    if graph.data[between_samples].any():
        warn(f"obsp[{keys.GRAPH!r}] has edges between samples, which are ignored.")
        graph.data[between_samples] = 0
    mutual = graph.maximum(graph.T) if (graph.data >= 0).all() else graph  # the model refuses the latter
    if (mutual != graph).nnz:
        logger.info(f"obsp[{keys.GRAPH!r}] is not symmetric: each edge is taken in both directions.")
    mutual.eliminate_zeros()
    return mutual
