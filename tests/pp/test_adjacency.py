import anndata as ad
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

import vrmle as vr

KEY = "spatial_connectivities"


@pytest.mark.parametrize(
    ("shape", "kind", "reach"), [("square", None, 1.01), ("square", "queen", 1.42), ("hex", None, 1.01)]
)
def test_grid_edges_join_exactly_the_neighbours(cells, shape, kind, reach):
    bins = vr.pp.bin_cells(cells[:600], 20, shape=shape)  # sparsely filled
    vr.pp.adjacency(bins, kind=kind, islands="separate")
    distance = cdist(bins.obsm["spatial"], bins.obsm["spatial"]) / 20
    assert type(bins.obsp[KEY]) is sparse.csr_matrix and bins.obsp[KEY].dtype == np.float64
    assert np.array_equal(bins.obsp[KEY].toarray(), (distance > 0) & (distance < reach))


@pytest.mark.parametrize(("n_cells", "size"), [(300, 20), (900, 15), (4000, 12)])
def test_islands_are_joined_by_the_shortest_links(cells, n_cells, size):
    bins = vr.pp.bin_cells(cells[:n_cells], size)
    apart = vr.pp.adjacency(bins, islands="separate", copy=True).obsp[KEY]
    vr.pp.adjacency(bins)
    links, distance = (bins.obsp[KEY] - apart).toarray() > 0, cdist(bins.obsm["spatial"], bins.obsm["spatial"])
    tree = minimum_spanning_tree(distance).data
    assert connected_components(bins.obsp[KEY])[0] == 1
    assert links.sum() / 2 == connected_components(apart)[0] - 1 > 0
    assert distance[links].sum() / 2 == pytest.approx(tree[tree > size * 1.01].sum())


def test_knn_is_squidpys_made_mutual(cells):
    import squidpy as sq

    theirs = sq.gr.spatial_neighbors_knn(cells, n_neighs=6, copy=True)[0]
    vr.pp.adjacency(cells, islands="separate")
    assert (theirs.maximum(theirs.T) != cells.obsp[KEY]).nnz <= 2  # ours also takes near ties


@pytest.mark.parametrize("kind", ["knn", "delaunay"])
@pytest.mark.parametrize("layout", ["line", "duplicates", "lattice"])
def test_awkward_points_get_a_connected_graph(kind, layout):
    lattice = np.argwhere(np.ones((6, 6))).astype(float)
    xy = {"line": np.arange(36.0)[:, None] * [1, 2], "duplicates": lattice // 2, "lattice": lattice}[layout]
    graph = vr.pp.adjacency(ad.AnnData(np.ones((36, 1)), obsm={"spatial": xy}), kind=kind, copy=True).obsp[KEY]
    assert connected_components(graph)[0] == 1 and (graph != graph.T).nnz == 0 and not graph.diagonal().any()


def test_a_users_graph_is_kept(bins):
    own = vr.pp.adjacency(bins, kind="queen", copy=True).obsp[KEY] * 0.5
    bins.obsp[KEY] = own
    vr.pp.adjacency(bins)
    vr.tl.fit(bins, "Domain1")
    surface = vr.get.surface(bins, "Domain1")
    assert (bins.obsp[KEY] != own).nnz == 0
    assert np.allclose(surface["random"], vr.fit_icar(surface["observed"], bins.obsm["vrmle_design"], own).u, atol=1e-6)


def test_a_subset_gets_its_graph_rebuilt(bins, caplog):
    vr.pp.adjacency(bins, kind="queen")
    part = bins[bins.obs["grid_col"] != 8].copy()
    vr.tl.screen(part)
    assert "Building the queen graph again" in caplog.text
    assert connected_components(part.obsp[KEY])[0] == 1 and part.obsp[KEY].sum(axis=1).max() >= 8


def test_a_kind_for_other_units_is_refused(cells):
    with pytest.raises(ValueError, match="never binned"):
        vr.pp.adjacency(cells, kind="rook")
