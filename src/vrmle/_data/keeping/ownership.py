"""Tell the graph and the library size that were made here from those that a user supplied."""

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.matrix import load_csr

#: The kinds of graph for each shape of unit, the default first.
KINDS = {
    "square": ("rook", "queen", "knn", "delaunay"),
    "hex": ("hex", "knn", "delaunay"),
    "points": ("knn", "delaunay"),
}


def own_edges(bins: AnnData) -> sparse.csr_matrix | None:
    """The stored graph with its links to islands marked, or ``None`` if it is not the one that was built here."""
    if keys.EDGES not in bins.obsp or keys.GRAPH not in bins.obsp:
        return None
    edges = load_csr(bins.obsp[keys.EDGES])
    return None if (load_csr(bins.obsp[keys.GRAPH]) != edges.sign()).nnz else edges


def has_users_graph(bins: AnnData) -> bool:
    return keys.GRAPH in bins.obsp and own_edges(bins) is None


def graph_recipe(bins: AnnData, shape: str) -> dict[str, Any]:
    """How the graph is built, unless there is a user's."""
    default = {"kind": KINDS[shape][0], "islands": "connect", "n_neighbors": 6}
    return default | entries.read_setup(bins).get("graph", {})


def is_own_library(adata: AnnData, library: Any) -> bool:
    return keys.OWN_LIBRARY in adata.obsm and np.array_equal(np.asarray(adata.obsm[keys.OWN_LIBRARY])[:, 0], library)
