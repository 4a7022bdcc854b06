import numpy as np
import pytest
from builders import random_problem
from numpy.testing import assert_allclose

import vrmle as vr
from vrmle._core.icar.graph import Graph
from vrmle._core.icar.holdout import hold_out, predictor
from vrmle._core.icar.methods import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_held_out_values_never_inform_the_fit(method):
    y, X, adjacency = random_problem(0, 40)
    test = np.arange(40) % 5 == 0
    predict = predictor(method, Graph(adjacency), X, np.ones(40), test)
    honest, poisoned = predict(y), predict(np.where(test, 1e6, y))
    assert all(np.array_equal(honest[model], poisoned[model]) for model in ("full", "reduced"))
    assert_allclose(honest["reduced"], X[test] @ np.linalg.lstsq(X[~test], y[~test])[0])


def test_whole_groups_are_held_out_but_never_a_whole_piece():
    groups, rng = np.arange(200) // 10, np.random.default_rng(0)
    for _ in range(20):
        test = hold_out(groups, (groups == 0).astype(int), np.ones(200, bool), 0.2, rng)
        assert set(np.bincount(groups, test)) == {0, 10} and test.sum() in (30, 40) and not test[:10].any()


def test_the_ablation(bins):
    random, blocked = (
        vr.tl.cross_validate(bins, ["Domain1", "Flat1"], split=split).set_index(["gene", "model"])
        for split in ("random", "blocks")
    )
    rmse, splits = random["rmse"], bins.uns["vrmle_cross_validation"]["splits"]
    assert rmse["Domain1", "reduced"] - rmse["Domain1", "full"] > random["rmse_sd"]["Domain1"].max()
    assert rmse["Flat1", "full"] == pytest.approx(rmse["Flat1", "reduced"], rel=0.03)
    assert blocked["rmse"]["Domain1", "full"] > rmse["Domain1", "full"]
    own = splits.query("gene == 'Flat1' and model == 'full'")["mae"]
    assert len(own) == 5 and blocked["mae_sd"]["Flat1", "full"] == pytest.approx(own.std())


@pytest.mark.parametrize("options", [{"test_size": 1}, {"n_repeats": 0}, {"split": "spatial"}, {"block_size": 100}])
def test_bad_arguments(bins, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        vr.tl.cross_validate(bins, "Flat1", **options)
