"""The fast solver against its dense twins, on random graphs."""

import numpy as np
import pytest
import twins
from builders import random_problem
from numpy.testing import assert_allclose
from scipy import sparse

import vrmle as vr
from vrmle._core.icar import graph as graph_module


def awkward(seed, pieces=1):
    """Unequal weights on units and on edges, and a fifth of the units held out."""
    y, X, adjacency = random_problem(seed, 150, pieces, weighted=True)
    rng = np.random.default_rng(seed)
    return np.where(rng.random(len(y)) < 0.2, np.nan, y), X, adjacency, rng.lognormal(0, 0.5, len(y))


@pytest.mark.parametrize("method", ["vrmle", "reml"])
@pytest.mark.parametrize("pieces", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_estimates_and_posterior(seed, pieces, method):
    y, X, adjacency, weights = awkward(seed, pieces)
    fit = vr.fit_icar(y, X, adjacency, weights=weights, method=method)
    noise, spatial, ratio = twins.Reml(X, adjacency, weights * ~np.isnan(y)).fit(y)
    typical = twins.typical_variance(adjacency)
    assert_allclose([fit.sigma2_e, fit.sigma2_u, fit.lr_stat], [noise, spatial, ratio], rtol=1e-7, atol=1e-9)
    assert fit.spatial_fraction == pytest.approx(typical * spatial / (typical * spatial + noise))
    expected = twins.joint_posterior(y, X, adjacency, max(noise, 1e-7), spatial, weights)
    for found, wanted in zip((fit.beta, fit.beta_se, fit.u, fit.u_sd), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-7 if noise else 1e-5)
    assert_allclose(fit.fitted, X @ fit.beta + fit.u, atol=1e-10)
    assert abs(fit.u.sum()) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_elbo_is_the_restricted_likelihood(seed):
    y, X, adjacency, weights = awkward(seed)
    fit = vr.fit_icar(y, X, adjacency, weights=weights)
    expected = twins.restricted_loglik(y, X, adjacency, fit.sigma2_e, fit.sigma2_u, weights)
    assert fit.elbo == pytest.approx(expected, abs=1e-8)


def test_global_optimum_and_both_boundaries():
    """Small graphs have flat likelihoods, some with two peaks."""
    seen = set()
    for seed in range(60):
        y, X, adjacency = random_problem(seed, 16, noise=(0, 1, 30)[seed % 3])
        fit, dense = vr.fit_icar(y, X, adjacency), vr.fit_icar(y, X, adjacency, method="reml")
        assert_allclose([fit.sigma2_e, fit.sigma2_u, fit.lr_stat], twins.Reml(X, adjacency).fit(y), 1e-6, 1e-8)
        for name in ("beta", "beta_se", "u", "u_sd", "elbo"):
            assert_allclose(getattr(fit, name), getattr(dense, name), atol=1e-6)
        assert fit.converged and fit.status == dense.status
        seen.add(fit.status)
    assert seen == {"ok", "no_noise", "no_spatial"}


def test_interval_ends_where_the_profile_has_dropped():
    y, X, adjacency = random_problem(0, 400, noise=2)
    fit, typical = vr.fit_icar(y, X, adjacency), twins.typical_variance(adjacency)
    low, high = fit.intervals["spatial_fraction"]
    at = twins.Reml(X, adjacency).profile(y)
    values = np.array([at(f / (f + typical * (1 - f)))[0] for f in (fit.spatial_fraction, low, high)])
    assert 0 < low < fit.spatial_fraction < high < 1
    assert_allclose(2 * (values[0] - values[1:]), 3.841459, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_prediction_is_the_papers_schur_complement(seed):
    y, X, adjacency = random_problem(seed, 150, noise=1)
    S = np.random.default_rng(seed).random(len(y)) < 0.2
    T, R = ~S, twins.laplacian(adjacency)
    fit = vr.fit_icar(np.where(S, np.nan, y), X, adjacency)
    krige = -np.linalg.solve(R[np.ix_(S, S)], R[np.ix_(S, T)])
    paper = twins.Paper(y[T], X[T], R[np.ix_(T, T)] + R[np.ix_(T, S)] @ krige)
    _, variances, (u, _) = paper.ascend(fit.sigma2_e, fit.sigma2_u, 1)
    assert_allclose(variances, [fit.sigma2_e, fit.sigma2_u], rtol=1e-8)
    assert_allclose(fit.fitted[S], X[S] @ np.linalg.lstsq(X[T], y[T] - u)[0] + krige @ u, rtol=0, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_order_scale_and_offset_do_not_matter(scale):
    y, X, adjacency = random_problem(1)
    order, fit = np.random.default_rng(0).permutation(len(y)), vr.fit_icar(y, X, adjacency)
    moved = vr.fit_icar(scale * (y[order] + 1e3), X[order] + [0, 1e4, 1e7], adjacency[order][:, order].toarray())
    assert moved.sigma2_u == pytest.approx(scale**2 * fit.sigma2_u, rel=1e-7, abs=0)
    assert_allclose(moved.u / scale, fit.u[order], atol=1e-7)


def test_isolated_units_are_fitted_exactly():
    y, X, adjacency = random_problem(0)
    apart = sparse.block_diag([adjacency, sparse.csr_matrix((2, 2))])
    fit = vr.fit_icar([*y, 5, -7], np.vstack([X, X[:2]]), apart)
    assert_allclose(fit.fitted[-2:], [5, -7])
    assert fit.sigma2_u == pytest.approx(vr.fit_icar(y, X, adjacency).sigma2_u)


@pytest.mark.parametrize("method", ["vrmle", "cavi", "lowrank", "reml", "ml", "bayes"])
def test_a_response_with_nothing_to_fit_gets_a_status(method):
    _, X, adjacency = random_problem(0)
    for y in (np.zeros(len(X)), np.full(len(X), 0.1), X @ [1, 2, 3]):
        fit = vr.fit_icar(y, X, adjacency, method=method)
        assert fit.status == "constant" and not fit.converged and np.isnan(fit.u).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, X, A: {"y": y[1:]}, "one row for each unit"),
        (lambda y, X, A: {"y": X}, "one response"),
        (lambda y, X, A: {"y": y + np.inf}, "infinite"),
        (lambda y, X, A: {"y": y + np.nan}, "Too few units"),
        (lambda y, X, A: {"X": X + np.nan}, "X has NaN"),
        (lambda y, X, A: {"X": X[:, 1:]}, "no intercept"),
        (lambda y, X, A: {"X": X[:, [0, 1, 1]]}, r"Columns \[2\] of X are collinear"),
        (lambda y, X, A: {"adjacency": sparse.triu(A)}, "not symmetric"),
        (lambda y, X, A: {"adjacency": twins.laplacian(A)}, "not the Laplacian"),
        (lambda y, X, A: {"adjacency": 0 * A}, "no edges"),
        (lambda y, X, A: {"weights": -np.ones(len(y))}, "negative"),
        (lambda y, X, A: {"method": "inla"}, "Choose one of vrmle"),
        (lambda y, X, A: {"rank": 3}, "method='lowrank'"),
        (lambda y, X, A: {"method": "cavi", "max_iter": 0}, "positive integer"),
        (lambda y, X, A: {"method": "cavi", "init": (1, 0)}, "two positive variances"),
    ],
)
def test_bad_input(change, message):
    y, X, adjacency = random_problem(0)
    with pytest.raises(ValueError, match=message):
        vr.fit_icar(**{"y": y, "X": X, "adjacency": adjacency} | change(y, X, adjacency))


@pytest.mark.parametrize(
    ("n", "method", "message"),
    [
        (4001, "reml", r"4,000 units.*method='vrmle'"),
        (4001, "ml", r"4,000 units.*method='vrmle'"),
        (graph_module.MAX_UNITS + 1, "vrmle", "limit is 2,000,000"),
    ],
)
def test_size_limits(n, method, message):
    with pytest.raises(ValueError, match=message):
        vr.fit_icar(np.zeros(n), np.ones(n), sparse.csr_matrix((n, n)), method=method)
