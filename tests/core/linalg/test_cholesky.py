"""The factorisation and its solves, against dense algebra."""

import numpy as np
import pytest
import twins
from builders import random_graph
from numpy.testing import assert_allclose
from scipy import sparse

from vrmle._core.icar.graph import Graph
from vrmle._core.linalg import ordering, symbolic
from vrmle._core.linalg.blocks import as_block
from vrmle._core.linalg.forward import Forward
from vrmle._core.linalg.simd import GROUP, LANES

GRAPHS = {
    "planar": lambda rng: random_graph(rng, 400, weighted=True),
    "pieces": lambda rng: sparse.block_diag([random_graph(rng, 90, pieces=3), sparse.csr_matrix((2, 2))]),
    "path": lambda rng: sparse.diags([1.0, 1.0], [-1, 1], shape=(50, 50)),
    "complete": lambda rng: 1 - np.eye(70),  # wider than one supernode
    "star": lambda rng: sparse.bmat([[None, np.ones((1, 40))], [np.ones((40, 1)), None]]),
}


@pytest.mark.parametrize("order", [ordering.minimum_degree, ordering.nested_dissection])
@pytest.mark.parametrize("name", GRAPHS)
def test_factor_matches_dense_inverse(name, order, monkeypatch):
    monkeypatch.setattr(symbolic, "minimum_degree", order)
    rng = np.random.default_rng(0)
    graph = Graph(GRAPHS[name](rng))
    weights, ratios = rng.uniform(0.1, 2, graph.n_units), np.array([1e-3, 0.5, 20, 3000])
    block, mix = as_block(rng.normal(size=(graph.n_units, LANES))), rng.normal(size=(GROUP, LANES))
    matrices = np.diag(weights) + ratios[:, None, None] * twins.laplacian(graph.adjacency)
    solved, factor, mixed = np.linalg.inv(matrices) @ block, graph.factor(weights, ratios), np.zeros(block.shape)
    factor.add_solutions(block, mix, mixed)

    assert_allclose(factor.log_determinant(), np.linalg.slogdet(matrices)[1], rtol=1e-10)
    assert_allclose(factor.inverse_diagonal(), np.linalg.inv(matrices).diagonal(axis1=1, axis2=2), rtol=1e-9)
    assert_allclose(Forward(graph.panels, factor.values).inverse_forms(block), (solved * block).sum(axis=1), rtol=1e-9)
    assert_allclose(factor.solve(block.T[:11]), solved.mT[:, :11], atol=1e-9)
    assert_allclose(mixed, (solved * mix[:, None]).sum(axis=0), atol=1e-9)


@pytest.mark.parametrize("name", GRAPHS)
def test_graph_constants(name):
    adjacency = GRAPHS[name](np.random.default_rng(1))
    graph, spectrum = Graph(adjacency), np.linalg.eigvalsh(twins.laplacian(adjacency))
    assert graph.log_pseudo_determinant == pytest.approx(np.log(spectrum[graph.n_pieces :]).sum())
    assert graph.typical_variance == pytest.approx(twins.typical_variance(adjacency))


@pytest.mark.parametrize(("holes", "most"), [(0, 0.9), (0.3, 1)])
def test_a_large_graph_gets_the_order_with_less_fill(holes, most, monkeypatch):
    line = sparse.diags([1.0, 1.0], [-1, 1], shape=(120, 120))
    kept = np.random.default_rng(0).random(120**2) >= holes
    grid = sparse.kronsum(line, line, format="csr")[kept][:, kept]
    by_degree = len(Graph(grid).panels.source)
    monkeypatch.setattr(symbolic, "_MUCH_WORK", 0)
    graph = Graph(grid)
    assert sorted(graph.order) == list(range(kept.sum()))
    assert len(graph.panels.source) <= most * by_degree


def test_too_much_fill_is_refused(monkeypatch):
    monkeypatch.setattr(symbolic, "MAX_FILL", 1000)
    with pytest.raises(ValueError, match="long-range edges"):
        Graph(1 - np.eye(70))
