"""The pieces of the spatial test, against their definitions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from vrmle._core.linalg.blocks import as_block
from vrmle._core.stats.fdr import benjamini_hochberg
from vrmle._core.stats.nulls import NULLS, draw_null
from vrmle._core.stats.pyramid import Pyramid
from vrmle._core.stats.sampling import CountSampler
from vrmle._core.stats.score_test import ScoreTest
from vrmle._core.stats.tails import cauchy_combination, log_tail


def rook(cells, sample):
    return (np.abs(cells[:, None] - cells).sum(axis=2) == 1) & (sample[:, None] == sample)


def two_ragged_grids(rng):
    """A pyramid, and its kernels as dense matrices."""
    places = np.argwhere(rng.random((2, 30, 14)) < 0.6)
    sample, cells = places[:, 0], places[:, 1:]
    kernels = [rook(cells, sample)]
    for side, shifted in itertools.product((2, 4, 8), (1, 0)):
        block = np.column_stack([sample, (cells + shifted * side // 2) // side])
        kernels.append((block[:, None] == block).all(axis=2) & ~np.eye(len(cells), dtype=bool))
    return Pyramid(sparse.csr_matrix(kernels[0], dtype=float), cells, sample, 50), np.array(kernels)


@pytest.mark.parametrize("stretch", [7, 100, 4096])
def test_moments_match_dense_kernels(stretch, monkeypatch):
    monkeypatch.setattr("vrmle._core.stats.pyramid._STRETCH", stretch)
    rng = np.random.default_rng(0)
    pyramid, kernels = two_ragged_grids(rng)
    e = rng.standard_t(3, kernels.shape[1])
    terms = kernels * np.outer(e, e)
    weighted = kernels * e**2
    third = 8 * np.trace(weighted @ weighted @ weighted, axis1=1, axis2=2)
    expected = [terms.sum(axis=(1, 2)), 2 * (terms**2).sum(axis=(1, 2)), third]
    assert list(pyramid.scales) == [50, 100, 100, 200, 200, 400, 400]
    assert_allclose(pyramid.moments(as_block(e[:, None]))[..., 0], expected, rtol=1e-10)


@pytest.mark.parametrize("power", [-1, 0, 0.5, 1, 2])
def test_statistics_and_score_match_their_dense_definitions(power):
    """A gene's count a cell goes with this power of the depth, from below "the same in every cell" to above depth."""
    rng = np.random.default_rng(0)
    pyramid, kernels = two_ragged_grids(rng)
    n = kernels.shape[1]
    n_cells, depth = rng.integers(1, 20, n).astype(float), rng.lognormal(0, 0.4, n)
    library, counts = 50 * n_cells * depth, rng.poisson(n_cells * depth**power)
    test = ScoreTest(pyramid, np.zeros(n, int), np.empty((n, 0)), np.log(depth)[:, None], library, n_cells)
    evidence, measure = [], test._evidence
    test._evidence = lambda *args, **options: evidence.append(measure(*args, **options)) or evidence[-1]
    result = test.run(as_block((counts / library)[:, None]))

    X, root = np.column_stack([library, n_cells, library * np.log(depth)]), np.sqrt(library)
    e = counts - X @ np.linalg.lstsq(X / root[:, None], counts / root)[0]
    assert_allclose(evidence[0].statistic[:, 0], kernels @ e @ e, rtol=1e-9)

    by_library, by_cells = (counts.sum() * size / size.sum() for size in (library, n_cells))
    assert_allclose(evidence[1].statistic[:, 0], kernels @ (counts - by_library) @ (counts - by_library), rtol=1e-9)

    step = by_cells - by_library
    information = step**2 @ (1 / by_library)
    mix = np.clip((counts - by_library) @ (step / by_library) / information, 0, 1)
    e = counts - by_library - min(mix + 4 / np.sqrt(information), 1) * step
    spread = np.sqrt(2 * kernels @ library @ library) / library.mean()
    score = np.mean(kernels @ e @ e / spread) / np.sqrt(np.mean(e**2) * counts.mean())
    assert result["score"][0] == pytest.approx(score, rel=1e-9)


def test_moments_are_those_of_all_sign_flips():
    cells = np.argwhere(np.ones((3, 3)))
    queen = sparse.csr_matrix(np.abs(cells[:, None] - cells).max(axis=2) == 1, dtype=float)
    pyramid, e = Pyramid(queen, cells, np.zeros(9, int), 1), np.random.default_rng(0).normal(size=9)
    flips = np.array(list(itertools.product((1, -1), repeat=9))).T * e[:, None]
    values = np.hstack([pyramid.moments(as_block(part))[0] for part in np.split(flips, 16, axis=1)])
    _, variance, third = pyramid.moments(as_block(e[:, None]))[..., 0]
    third[0] = pyramid.triangles(e**2)
    assert_allclose([(values**k).mean(axis=1) for k in (1, 2, 3)], [0 * third, variance, third], atol=1e-9)


@pytest.mark.parametrize("df", [2, 30, 4000])
def test_tail_is_the_standardised_chi_square(df):
    z = np.array([-1, 0, 2, 8, 25.0])
    assert_allclose(log_tail(z, np.sqrt(8 / df)), stats.chi2.logsf(df + z * np.sqrt(2 * df), df), 1e-8, 1e-12)


def test_tail_does_not_underflow():
    z = np.array([700, 1e4, 1e8])
    assert_allclose(log_tail(z, 2.0), -(1 + z), rtol=1e-10)  # skewness two is the exponential
    assert (np.diff(log_tail(np.linspace(20, 200, 2000), 0.1)) < 0).all()


def test_cauchy_rule():
    p = np.array([0.3, 0.002, 0.999])
    expected = stats.cauchy.sf(np.tan((0.5 - np.minimum(p, 0.99)) * np.pi).mean())
    assert np.exp(cauchy_combination(np.log(p)[:, None])[0]) == pytest.approx(expected)
    equal = np.array([-0.5, -20, -34.9, -35.1, -5000])
    assert_allclose(cauchy_combination(np.tile(equal, (3, 1))), equal)


def test_the_fdr_is_scipys():
    pvalues = np.random.default_rng(0).random(300).round(2) ** 3  # with ties
    assert_allclose(benjamini_hochberg(pvalues), stats.false_discovery_control(pvalues))


def test_untested_genes_stay_out_of_the_fdr():
    assert_allclose(benjamini_hochberg(np.array([0.01, np.nan, 0.04])), [0.02, np.nan, 0.04])


@pytest.mark.parametrize("size", [0.5, np.inf])
def test_sampler_draws_the_stated_distribution(size):
    sampler = CountSampler(np.full(200_000, 10.0), np.random.default_rng(0))
    counts = sampler.matrix([sampler.draw(0.1, size, lambda cells: np.full(len(cells), 1.5), 4)]).toarray().ravel()
    law = stats.poisson(1.5) if np.isinf(size) else stats.nbinom(size, size / (size + 1.5))
    assert_allclose(np.bincount(counts)[:6] / len(counts), law.pmf(range(6)), atol=0.005)


@pytest.mark.parametrize("null", NULLS)
def test_nulls_keep_each_samples_counts(cells, null):
    library, samples = np.asarray(cells.X.sum(axis=1)).ravel(), [np.arange(0, 4000, 2), np.arange(1, 4000, 2)]
    scale = np.arange(4000) % 2 * 4 + 1
    counts = sparse.csr_matrix(cells.X.multiply(scale[:, None]))
    drawn, depth, moved = draw_null(null, counts, library * scale, samples, np.random.default_rng(0))
    assert (drawn[moved] != counts).nnz
    for rows in samples:
        assert drawn[moved][rows].sum() == pytest.approx(counts[rows].sum(), rel=0.03)
        assert depth[moved][rows].sum() == pytest.approx(counts[rows].sum(), rel=0.03)
