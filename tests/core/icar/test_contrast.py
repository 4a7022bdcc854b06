"""The test of a region or a distance, against its dense twin."""

import numpy as np
import pytest
import twins
from builders import random_graph
from numpy.testing import assert_allclose
from scipy import sparse

from vrmle._core.geometry.tiles import Tiler
from vrmle._core.icar import factors
from vrmle._core.icar.contrast import Effect, FieldTest
from vrmle._core.icar.graph import Graph
from vrmle._core.mapper import serial
from vrmle._core.stats.folds import Bands


@pytest.mark.parametrize("seed", range(6))
def test_equals_its_twin(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(factors, "FACTOR_BYTES", 1)
    rng, n = np.random.default_rng(seed), 150
    graph = Graph(random_graph(rng, n, pieces=1 + seed % 3, weighted=seed > 3))
    xy, library, terms = rng.random((n, 2)), rng.uniform(50, 900, n), rng.random((n, 3))
    fields = np.linalg.matrix_power(graph.adjacency.toarray() / graph.degree[:, None], 3) @ rng.normal(size=(n, 35))
    counts = rng.poisson(library[:, None] * 0.02 * np.exp(fields * np.linspace(0, 3, 35) + 0.4 * terms[:, :1]))
    test, designs = FieldTest(graph, np.arange(n), library, xy, np.zeros(n, int)), [[0], [2, 1, 0]]
    found = test.run(sparse.csr_matrix(counts), terms, [Effect(each, lambda k: k[:, None]) for each in designs], serial)
    tiler = Tiler(xy, np.zeros(n, int))
    for columns, slopes in zip(designs, found, strict=True):
        for gene in (0, 9, 20, 34):
            expected = twins.contrast(
                counts[:, gene],
                library,
                terms[:, columns],
                graph.adjacency,
                test.ratios.ravel(),
                lambda each: tiler.cut(each, 16),
            )
            assert_allclose([slopes.slope[gene], slopes.pval[gene]], expected, rtol=1e-6)


def test_tiles_have_equal_weight():
    rng = np.random.default_rng(0)
    xy = rng.random((20_000, 2))
    weights = np.exp(-40 * np.abs(np.hypot(*(xy - 0.5).T) - 0.3))
    assert_allclose(
        np.bincount(Tiler(xy, np.zeros(len(xy), int)).cut(weights, 16), weights), weights.sum() / 16, rtol=0.02
    )


def test_the_pooled_fold_is_the_plain_one_and_allows_for_sections():
    x = np.array([[0.0, 1.0]] * 2)
    one = Bands(np.array([[[40.0, 9], [30, 0]]]), np.array([[1000.0, 200]]), x[:1])
    assert_allclose(one.pooled_fold()[0], np.log([30.5 / 200 / (40.5 / 1000), 0.5 / 200 / (9.5 / 1000)]))
    # The gene is commoner in the section that is mostly region, but is flat in each.
    two = Bands(np.array([[[9000.0], [1000]], [[10_000], [90_000]]]), np.array([[9e5, 1e5], [1e5, 9e5]]), x)
    assert abs(two.pooled_fold()[0][0]) < 1e-3
