"""The screen's two stages of nodes, against every node and against the dense twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vrmle as vr
from vrmle._core.icar import staged
from vrmle._methods import engine

COLUMNS = ["sigma2_e", "sigma2_u"]


def screened(units, monkeypatch, least_df, **options):
    monkeypatch.setattr(engine, "LEAST_DF", least_df)
    return vr.get.results(vr.tl.screen(units, copy=True, **options)).sort_index()


def assert_close(found, exact):
    assert_allclose(found[COLUMNS], exact[COLUMNS], atol=1e-5, rtol=0)
    assert_allclose(found[["elbo", "lr_stat"]], exact[["elbo", "lr_stat"]], atol=2e-3, rtol=0)
    assert_allclose(found.filter(like="spatial_fraction"), exact.filter(like="spatial_fraction"), atol=5e-3)
    assert_array_equal(found["pval"], exact["pval"])


@pytest.mark.parametrize("large_df", [0, 10**9])
@pytest.mark.parametrize(("name", "size"), [("brain", 50), ("crop", 25), ("tiles", 50)])
def test_real_tissue(real, monkeypatch, name, size, large_df):
    bins = vr.pp.bin_cells(real(name), size)
    monkeypatch.setattr(staged, "_LARGE_DF", large_df)
    assert_close(screened(bins, monkeypatch, 0), screened(bins, monkeypatch, 10**9))


@pytest.mark.parametrize("seed", range(4))
def test_samples_islands_and_weights(two_samples, monkeypatch, seed):
    bins = vr.pp.bin_cells(two_samples, 18 + 4 * seed, library_key="sample", shape=["square", "hex"][seed % 2])
    vr.pp.adjacency(bins, islands="separate" if seed < 3 else "connect")
    options = {"response": "rate" if seed % 2 else "log1p", "per_sample": False}
    found = screened(bins, monkeypatch, 0, **options)
    assert_close(found, screened(bins, monkeypatch, 10**9, **options))
    alone = screened(bins, monkeypatch, 0, genes=list(bins.var_names[3::7]), n_jobs=2, **options)
    assert_array_equal(alone[COLUMNS], found.loc[alone.index, COLUMNS])


def test_two_maxima_of_like_height_are_noticed():
    assert list(staged._has_rival(np.array([[0, 9, 3, 8, 0], [0, 30, 3, 8, 0], [0, 1, 2, 3, 4.0]]).T)) == [
        True,
        False,
        False,
    ]
