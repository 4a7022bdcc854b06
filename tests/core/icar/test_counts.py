"""The count model against its dense twin."""

import numpy as np
import pytest
import twins
from builders import random_graph
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import vrmle as vr
from vrmle._core.icar.counts import fit_counts
from vrmle._core.icar.graph import Graph
from vrmle._core.stats.dispersion import BetweenNeighbours


def problem(seed, n=70):
    rng = np.random.default_rng(seed)
    graph = Graph(random_graph(rng, n, weighted=True))
    rough = rng.normal(size=(n, 5))
    field = (rough + graph.adjacency @ rough).T * np.array([0, 0.05, 0.1, 0.2, 0.3])[:, None]
    exposure = rng.lognormal(5, 1, (5, n)) * (rng.random(n) > 0.05)
    counts = rng.poisson(exposure * np.exp(field) * np.array([0.02, 0.2, 0.001, 0.05, 0.01])[:, None]).astype(float)
    return graph, counts, exposure, rng.uniform(1, 3, 5)


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_is_the_dense_twins(seed):
    graph, counts, exposure, dispersion = problem(seed)
    tight, usual = (
        fit_counts(graph, counts, exposure, dispersion, 1e-6),
        fit_counts(graph, counts, exposure, dispersion),
    )
    assert usual.converged.all()
    for g in range(5):
        log_rate, variance, tau = twins.count_fit(graph.adjacency, counts[g], exposure[g], dispersion[g])
        assert_allclose(tight.log_rate[g], log_rate, atol=1e-4)
        assert_allclose(tight.variance[g], variance, rtol=1e-4)
        assert tight.precision[g] == pytest.approx(tau, rel=1e-4)
        assert (np.abs(usual.log_rate[g] - log_rate) < 0.1 * np.sqrt(variance)).all()


def test_the_likelihood_is_laplaces_and_the_flat_one_its_limit():
    graph, counts, exposure, _ = problem(0)
    fit, R = fit_counts(graph, counts, exposure, np.ones(5), 1e-7), twins.laplacian(graph.adjacency)
    S, rate = counts[3] + 0.5 / 70, counts[3].sum() / exposure[3].sum()
    E = exposure[3] * rate + 0.5 / 70

    def laplace(u, tau):
        mean = E * np.exp(u)
        return (
            S @ np.log(mean)
            - mean.sum()
            - (tau * u @ R @ u + np.linalg.slogdet(np.diag(mean) + tau * R)[1] - 69 * np.log(tau)) / 2
        )

    assert fit.likelihood[3] == pytest.approx(laplace(fit.log_rate[3] - np.log(rate), fit.precision[3]), abs=1e-3)
    assert fit.flat_likelihood[3] == pytest.approx(laplace(np.zeros(70), 1e8), abs=1e-3)


def test_a_gene_does_not_depend_on_its_companions():
    graph, counts, exposure, dispersion = problem(1)
    together, alone = (fit_counts(graph, counts[part], exposure[part], dispersion[part]) for part in (np.s_[:], [4]))
    assert_array_equal(together.log_rate[4], alone.log_rate[0])


@pytest.mark.parametrize("dispersion", [1, 4])
def test_neighbours_give_the_dispersion_in_spite_of_a_pattern(dispersion):
    rng, path = np.random.default_rng(0), sparse.diags([1.0, 1.0], [-1, 1], (60, 60))
    xy, library = np.argwhere(np.ones((60, 60))).astype(float), rng.lognormal(6, 0.5, 3600)
    mean = 0.01 * library * np.exp(np.sin(xy / 6).sum(axis=1) / 2)
    counts = dispersion * rng.poisson(mean[:, None] / dispersion, (3600, 20))
    found = BetweenNeighbours(sparse.kronsum(path, path, "csr"), xy, library).dispersion(counts)
    assert found.mean() == pytest.approx(dispersion, rel=0.08)


def test_estimated_traces_give_the_same_maps(real, monkeypatch):
    from vrmle._core.icar import counts

    bins = vr.pp.bin_cells(real("brain"), 50)
    genes = list(bins.var_names[::16])
    exact = vr.tl.smooth(bins, genes, copy=True)
    monkeypatch.setattr(counts, "_LARGE", 0)
    vr.tl.smooth(bins, genes)
    for gene in genes:
        found, expected = (np.log(vr.get.smooth(each, gene)) for each in (bins, exact))
        width = expected["high"] - expected["low"]
        assert np.mean(np.abs(found["mean"] - expected["mean"]) / width) < 0.02
        # The width goes with 1/√τ.
        assert np.mean((found["high"] - found["low"]) / width) == pytest.approx(1, abs=counts._LARGE_TOLERANCE / 2)
