"""The paper's theorems, and its other estimators."""

import numpy as np
import pytest
import twins
from builders import random_problem
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import vrmle as vr
from vrmle._core.icar.graph import Graph
from vrmle._core.icar.likelihood import Likelihood
from vrmle._core.icar.lowrank import elbo_and_gradients
from vrmle._core.icar.model import Model
from vrmle._core.icar.solver import EXACT_TOLERANCE, Solver
from vrmle.cli._studies.simulation import divergence


def likelihood_of(y, X, adjacency, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    return Likelihood(Solver(Model(Graph(adjacency), X, weights), EXACT_TOLERANCE), y)


@pytest.mark.parametrize("start", [(1, 1), (0.01, 50), (20, 0.02)])
def test_cavi_takes_the_papers_steps(start):
    y, X, adjacency = random_problem(0, weighted=True)
    trace, variances, (mean, covariance) = twins.Paper(y, X, twins.laplacian(adjacency)).ascend(*start, 12)
    fit = vr.fit_icar(y, X, adjacency, method="cavi", init=start, max_iter=12)
    assert not fit.converged
    assert_allclose(fit.elbo_trace, trace, rtol=0, atol=1e-8)
    assert_allclose([fit.sigma2_e, fit.sigma2_u], variances, rtol=1e-9)
    assert_allclose([fit.u, fit.u_sd**2], [mean, np.diag(covariance)], atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_theorem_1_the_elbo_never_falls(seed):
    y, X, adjacency = random_problem(seed, 60, pieces=1 + seed % 3, weighted=True, noise=seed / 3)
    start = np.random.default_rng(seed).lognormal(0, 2, 2)
    trace = vr.fit_icar(y, X, adjacency, method="cavi", init=start, max_iter=300).elbo_trace
    assert len(trace) > 5 and np.diff(trace).min() > -1e-10
    assert trace[-1] <= vr.fit_icar(y, X, adjacency).elbo + 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_theorem_2_the_bound_is_tight(seed):
    y, X, adjacency = random_problem(seed, 120, noise=1)
    fit, paper = vr.fit_icar(y, X, adjacency), twins.Paper(y, X, twins.laplacian(adjacency))
    noise, spatial = fit.sigma2_e, fit.sigma2_u
    q = fit.u, paper.posterior(noise, spatial)[1]
    # The exact posterior by another route: conditioning the joint normal on the error contrasts.
    prior, K = spatial * twins.pseudo_inverse(adjacency), linalg.null_space(X.T)
    gain = prior @ K @ np.linalg.inv(K.T @ prior @ K + noise * np.eye(K.shape[1])) @ K.T
    assert_allclose(fit.u_sd**2, np.diag(q[1]), atol=1e-9)
    assert abs(paper.divergence(q, (gain @ y, prior - gain @ prior))) < 1e-8
    exact = twins.restricted_loglik(y, X, adjacency, noise, spatial)
    assert_allclose([paper.elbo(*q, noise, spatial), fit.elbo], exact, rtol=0, atol=1e-8)


def test_a_loose_tolerance_is_not_called_convergence():
    y, X, adjacency = random_problem(0)
    assert not vr.fit_icar(y, X, adjacency, method="cavi", init=(20, 0.001), tol=1).converged


def test_methods_share_their_constant():
    y, X, adjacency = random_problem(2, noise=1)
    elbos = [vr.fit_icar(y, X, adjacency, method=method).elbo for method in ("vrmle", "cavi", "reml")]
    assert np.ptp(elbos) < 1e-7
    fit = vr.fit_icar(y, X, adjacency, method="bayes")
    assert fit.elbo == pytest.approx(twins.restricted_loglik(y, X, adjacency, fit.sigma2_e, fit.sigma2_u))


def test_ml_maximises_the_normal_density():
    y, X, adjacency = random_problem(2, 150, noise=2)
    fit, prior = vr.fit_icar(y, X, adjacency, method="ml"), twins.pseudo_inverse(adjacency)

    def density(a, b):
        return stats.multivariate_normal.logpdf(
            y, X @ fit.beta, a * fit.sigma2_e * np.eye(150) + b * fit.sigma2_u * prior
        )

    assert fit.elbo == pytest.approx(density(1, 1), abs=1e-8)
    assert all(density(*step) < fit.elbo for step in [(1.01, 1), (0.99, 1), (1, 1.01), (1, 0.99)])


def test_bayes_matches_brute_force_integration():
    data = vr.datasets.simulate_lattice(5, rng=3)
    fit, twin = vr.fit_icar(data.y, data.X, data.adjacency, method="bayes"), twins.Reml(data.X, data.adjacency)
    logs = np.linspace(-16, 6, 500)
    noise, spatial = (np.exp(grid)[..., None] for grid in np.meshgrid(logs, logs, indexing="ij"))
    contrasts, variances = twin.contrasts.T @ data.y, noise + spatial * twin.spectrum
    # Gamma(1, rate) on a precision is rate·τ·exp(-rate·τ) on its logarithm.
    prior = -np.log(noise * spatial) - 5e-5 / noise - 0.01 / spatial
    mass = special.softmax(prior - (np.log(variances) + contrasts**2 / variances).sum(-1, keepdims=True) / 2)
    field = twins.pseudo_inverse(data.adjacency)
    u = (spatial * contrasts / variances) @ (field @ twin.contrasts).T
    u_variance = spatial * np.diag(field) - (spatial**2 / variances) @ (field @ twin.contrasts).T ** 2
    mean = (mass * u).sum(axis=(0, 1))
    assert_allclose([fit.sigma2_e, fit.sigma2_u], [(mass * noise).sum(), (mass * spatial).sum()], rtol=1e-5)
    assert_allclose(fit.u, mean, atol=1e-6)
    assert_allclose(fit.u_sd**2, (mass * (u_variance + u**2)).sum(axis=(0, 1)) - mean**2, rtol=1e-5)
    assert_allclose(fit.beta, np.linalg.lstsq(data.X, data.y - mean)[0], atol=1e-6)
    for name, margin in (("sigma2_e", mass.sum(axis=(1, 2))), ("sigma2_u", mass.sum(axis=(0, 2)))):
        below = np.interp(np.log(fit.intervals[name]), logs, np.cumsum(margin) - margin / 2)
        assert_allclose(below, [0.025, 0.975], atol=1e-3)
    A = np.linalg.pinv(data.X)  # given the variances, β = A(y - u - ε) is normal
    spread = noise * np.diag(A @ A.T) + spatial * np.diag(A @ field @ A.T)
    spread -= (spatial**2 / variances) @ (A @ field @ twin.contrasts).T ** 2
    for end, level in zip(fit.intervals["beta"].T, (0.025, 0.975), strict=True):
        below = special.ndtr((end - (data.y - u) @ A.T) / np.sqrt(spread))
        assert_allclose((mass * below).sum(axis=(0, 1)), level, atol=1e-5)


@pytest.mark.parametrize("pieces", [1, 2])
def test_lowrank_gradients_match_finite_differences(pieces):
    rng = np.random.default_rng(0)
    likelihood = likelihood_of(*random_problem(0, 30, pieces), rng.uniform(0.5, 2, 30) * (np.arange(30) > 2))
    point = np.concatenate([rng.normal(0, 0.3, 90), rng.uniform(0.3, 1, 30), [-0.5, 0.4]])

    def at(point):
        return elbo_and_gradients(likelihood, point[:90].reshape(30, 3), point[90:120], np.exp(point[120:]))

    numeric = [(at(point + step)[0] - at(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    assert_allclose(np.concatenate([part.ravel() for part in at(point)[1:]]), numeric, atol=1e-6)


def test_lowrank_objective_is_the_papers_elbo():
    y, X, adjacency = random_problem(0, 30)
    rng, likelihood = np.random.default_rng(0), likelihood_of(y, X, adjacency)
    paper, order = twins.Paper(y, X, twins.laplacian(adjacency)), likelihood.model.graph.order
    B, d = rng.normal(0, 0.3, (30, 3)), rng.uniform(0.3, 1, 30)
    expected = paper.elbo(paper.posterior(0.5, 2)[0], B @ B.T + np.diag(d**2), 0.5, 2)
    assert elbo_and_gradients(likelihood, B[order], d[order], np.array([0.5, 2]))[0] == pytest.approx(expected)


def test_lowrank_approaches_the_exact_elbo_from_below():
    data = vr.datasets.simulate_lattice(8, rng=0)
    arrays = data.y, data.X, data.adjacency
    fits = [vr.fit_icar(*arrays, method="lowrank", rank=rank) for rank in (1, 4, 16, 64)]
    gaps = vr.fit_icar(*arrays).elbo - np.array([fit.elbo for fit in fits])
    assert gaps.min() > -1e-8 and (np.diff(gaps) < 0).all() and gaps[-1] < 1e-2
    assert all(np.diff(fit.elbo_trace).min() >= 0 for fit in fits)


def test_lowrank_runs_on_20000_units():
    data = vr.datasets.simulate_lattice(142, rng=0)
    fit = vr.fit_icar(data.y, data.X, data.adjacency, method="lowrank", rank=4, max_iter=15)
    assert np.isfinite(fit.u_sd).all() and np.corrcoef(fit.u, data.u)[0, 1] > 0.7


def test_the_studys_divergence_is_the_dense_one():
    y, X, adjacency = random_problem(2, noise=1)
    fit, paper = vr.fit_icar(y, X, adjacency), twins.Paper(y, X, twins.laplacian(adjacency))
    expected = paper.divergence(paper.posterior(fit.sigma2_e, fit.sigma2_u), paper.posterior(0.7, 4))
    assert divergence(likelihood_of(y, X, adjacency), fit, np.array([0.7, 4])) == pytest.approx(expected)
