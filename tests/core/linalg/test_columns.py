"""Designs with columns for each sample, against the same matrices written out."""

import numpy as np
import pytest
from builders import random_graph
from numpy.testing import assert_allclose
from scipy import sparse

from vrmle._core.icar.graph import Graph
from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.methods import fit_vrmle
from vrmle._core.icar.model import Model
from vrmle._core.icar.solver import EXACT_TOLERANCE, Solver
from vrmle._core.linalg.blocks import as_block
from vrmle._core.linalg.columns import Columns, Groups, independent, whiten


def packed(rng, sample, shared):
    """An intercept, x and y for each sample, of which the last lacks its y."""
    n, count = len(sample), sample.max() + 1
    values = np.vstack([np.ones(n), rng.uniform(500, 900, (2, n)), shared])
    numbers = rng.permutation(3 * count + len(shared))
    index = np.column_stack([numbers[: 3 * count].reshape(count, 3), np.tile(numbers[3 * count :], (count, 1))])
    columns = Columns(values, index, len(shared), Groups(sample))
    return columns.keeping(np.arange(columns.width) != index[-1, 2])


@pytest.mark.parametrize("n_shared", [0, 2])
def test_products_match_the_dense_matrix(n_shared):
    rng = np.random.default_rng(0)
    columns = packed(rng, rng.integers(0, 4, 150), rng.normal(size=(n_shared, 150)))
    dense, block, weights = columns.dense(), as_block(rng.normal(size=(150, 32))), rng.uniform(0, 2, 150)
    assert dense.shape == (150, 11 + n_shared) and independent(columns, weights > 0).all()
    assert_allclose(columns.project(block), dense.T @ block)
    assert_allclose(columns.cross(columns), dense.T @ dense)
    basis = columns.times(whiten(columns, weights)).dense()
    assert_allclose(basis.T * weights @ basis, np.eye(columns.width), atol=1e-10)


def test_a_shared_column_that_the_samples_explain_is_redundant():
    rng = np.random.default_rng(0)
    sample = rng.integers(0, 4, 150)
    columns = packed(rng, sample, np.array([sample % 2 * 3.0, rng.normal(size=150)]))
    assert np.flatnonzero(~independent(columns, np.ones(150, bool))).tolist() == [columns.shared[0]]


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_is_that_of_the_dense_design(seed):
    """One sample has two pieces, and one shared column is a level: it marks one of them."""
    rng = np.random.default_rng(seed)
    piece = np.repeat(np.arange(4), 40)
    graph = Graph(sparse.block_diag([random_graph(rng, 40) for _ in range(4)]))
    columns = packed(rng, np.array([0, 1, 2, 1])[piece], np.array([rng.normal(size=160), piece == 3]))
    weights = rng.uniform(0.5, 2, 160) * (rng.random(160) > 0.1)
    rough = rng.normal(size=160)
    y = rough + (graph.adjacency @ rough[graph.order])[graph.position] / 3 + rng.normal(0, 1, 160)
    fast, plain = (
        fit_vrmle(Likelihood(Solver(Model(graph, design, weights), EXACT_TOLERANCE), y))
        for design in (columns, columns.dense())
    )
    for name in ("sigma2_e", "sigma2_u", "elbo", "beta", "beta_se", "u", "u_sd"):
        assert_allclose(getattr(fast, name), getattr(plain, name), rtol=1e-6, atol=1e-7)
