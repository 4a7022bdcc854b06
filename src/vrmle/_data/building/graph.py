"""Build the neighbourhood graph, or read the one that is stored."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from vrmle._core.geometry.edges import delaunay_edges, island_links, knn_edges, lattice_edges
from vrmle._core.geometry.layout import Layout
from vrmle._core.icar.graph import Graph
from vrmle._core.linalg.symbolic import most_work
from vrmle._core.log import Doubt, Note, Notice
from vrmle._data import keys
from vrmle._data.keeping.ownership import KINDS, graph_recipe, own_edges
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.matrix import load_csr

_INTERIOR_DEGREE = {"rook": 4, "queen": 8, "hex": 6}
#: In ``obsp[keys.EDGES]``, this marks a link to an island. Neighbours have a one.
_LINK = 2


@dataclass(frozen=True)
class Neighbours:
    layout: Layout
    #: The graph that the model is fitted on.
    adjacency: sparse.csr_matrix
    #: The same without the links to islands, whose ends are not neighbours.
    touching: sparse.csr_matrix
    #: Units that share a free level: the samples, or the pieces if islands are kept separate.
    level: np.ndarray
    #: How it was built, if it was built now and is not stored yet.
    recipe: dict[str, Any] | None = None
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def of_marked(cls, layout: Layout, marked: sparse.csr_matrix, islands: str) -> "Neighbours":
        adjacency = marked.sign().astype(np.float64)
        level = connected_components(adjacency, directed=False)[1] if islands == "separate" else layout.sample
        return cls(layout, adjacency, (marked == 1).astype(np.float64), level)

    @property
    def links(self) -> sparse.csr_matrix:
        return self.adjacency - self.touching

    @cached_property
    def graph(self) -> Graph:
        """Ordered and analysed, once for all steps."""
        return Graph(self.adjacency, self.layout.canonical)

    def only(self, rows: np.ndarray) -> "Neighbours":
        """The given rows, which are all of one sample."""
        level = np.unique(self.level[rows], return_inverse=True)[1]
        return Neighbours(self.layout.only(rows), self.adjacency[rows][:, rows], self.touching[rows][:, rows], level)


def _symmetric(edges: np.ndarray, n: int) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix((np.ones(2 * len(edges)), (edges.ravel(), edges[:, ::-1].ravel())), shape=(n, n))
    return matrix.sign()


def build_graph(layout: Layout, kind: str, islands: str, n_neighbors: int) -> Neighbours:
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
    notices: list[Notice] = []
    if islands == "connect" and n_pieces > len(samples):
        on_shore = np.diff(marked.indptr) < _INTERIOR_DEGREE.get(kind, n)  # no shortest link starts inland
        shores = [rows[on_shore[rows]] for rows in samples]
        links = np.concatenate([rows[island_links(layout.local[rows], _renumber(piece[rows]))] for rows in shores])
        notices = list(_about_islands(layout, piece))
        marked = marked + _LINK * _symmetric(links, n)
    recipe = {"kind": kind, "islands": islands, "n_neighbors": n_neighbors}
    return replace(Neighbours.of_marked(layout, marked, islands), recipe=recipe, notices=notices)


def keep_graph(update: Update, sources: Sources, built: Neighbours) -> None:
    assert built.recipe is not None
    update.obsp[keys.GRAPH] = built.adjacency.copy()
    update.obsp[keys.EDGES] = (built.touching + _LINK * built.links).astype(np.int32)
    update.setup["graph"] = built.recipe | {"stamp": sources.geometry}


def _renumber(piece: np.ndarray) -> np.ndarray:
    """Number pieces by their first unit, so that ties do not depend on the order of the input."""
    _, first, inverse = np.unique(piece, return_index=True, return_inverse=True)
    return first[inverse]


def _about_islands(layout: Layout, piece: np.ndarray) -> Iterator[Note]:
    on_islands = sum(len(rows) - np.bincount(piece[rows]).max() for rows in layout.members) / len(piece)
    if on_islands > 0.1:
        yield Note(
            f"{on_islands:.0%} of the bins lie on islands, which are joined by their shortest links. Differences "
            "between islands then count as spatial, and spatial_fraction depends on the links. To give each island its "
            "own level, run pp.adjacency(islands='separate')."
        )


def open_graph(sources: Sources) -> Neighbours:
    """The graph to fit on. One that is missing, or was built here from other sources, is built now."""
    bins = sources.adata
    layout = sources.layout
    assert layout is not None
    marked = own_edges(bins)
    if keys.GRAPH in bins.obsp and marked is None:
        return _users_graph(load_csr(bins.obsp[keys.GRAPH]).astype(np.float64), layout)

    recipe = graph_recipe(bins, layout.shape)
    verdict = sources.judge("graph", recipe.get("stamp"))
    if marked is not None and verdict.usable:
        return Neighbours.of_marked(layout, marked, recipe["islands"])
    built = build_graph(layout, recipe["kind"], recipe["islands"], recipe["n_neighbors"])
    if marked is not None and "stamp" in recipe:
        note = Note(f"Building the {recipe['kind']} graph again, since {verdict.reason}.")
        return replace(built, notices=[note, *built.notices])
    return built


def _check_near(graph: sparse.csr_matrix, layout: Layout) -> Iterator[Doubt]:
    """A user's graph may be one of expression, or may have lost its units' neighbours to a subset."""
    edges = sparse.triu(graph, 1, format="coo")
    if edges.nnz == 0:  # the model refuses it
        return
    degree = np.diff(graph.indptr)
    remedy = "Delete it to get the default graph, or run vrmle.pp.adjacency with kind=."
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
    yield Doubt(f"{found}. The fit would be misleading. {remedy}")


def _users_graph(graph: sparse.csr_matrix, layout: Layout) -> Neighbours:
    """As the model needs it. What is stored stays as it is."""
    notices: list[Notice] = []
    between_samples = layout.sample[graph.indices] != np.repeat(layout.sample, np.diff(graph.indptr))
    if graph.data[between_samples].any():
        notices.append(Doubt(f"obsp[{keys.GRAPH!r}] has edges between samples, which are ignored."))
        graph.data[between_samples] = 0
    mutual = graph.maximum(graph.T) if (graph.data >= 0).all() else graph  # the model refuses the latter
    if (mutual != graph).nnz:
        notices.append(Note(f"obsp[{keys.GRAPH!r}] is not symmetric: each edge is taken in both directions."))
    mutual.eliminate_zeros()
    notices += _check_near(mutual, layout)
    return Neighbours(layout, mutual, mutual, layout.sample, notices=notices)
