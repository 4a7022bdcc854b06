"""Interpolation between the nodes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vrmle._core.icar.interval import Interval, Nodes


@pytest.mark.parametrize(("long", "df"), [(3, 30), (100, 1000), (1e4, 40_000), (1e7, 2_000_000)])
def test_local_weights_reproduce_the_shrinkage_of_every_eigenvector(long, df):
    interval, positions = Interval(1 / 8, long), np.linspace(-1, 1, 101)
    nodes = Nodes(interval.count_nodes(df, 1e-6))

    def shrinkage(at):
        noise, spatial = interval.variances(at)
        return spatial / (spatial + np.geomspace(1 / long, 8, 50)[:, None] * noise)

    weights = nodes.local_weights(positions)
    assert_allclose(shrinkage(nodes.positions) @ weights, shrinkage(positions), atol=1e-7)
    assert np.count_nonzero(weights, axis=0).max() <= max(20, len(weights) / 2 + 2)
