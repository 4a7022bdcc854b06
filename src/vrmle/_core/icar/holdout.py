"""Held-out prediction: the paper's ablation of the random effect."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vrmle._core.icar.graph import Graph
from vrmle._core.icar.methods import estimator
from vrmle._core.linalg.design import independent_columns

METRICS = ("rmse", "mae", "mse")


def hold_out(
    groups: np.ndarray, piece: np.ndarray, observed: np.ndarray, test_size: float, rng: np.random.Generator
) -> np.ndarray:
    """Whole groups, drawn until they come closest to ``test_size`` of the observed units, as a mask.

    A piece of the graph that would lose all its units keeps them: nothing could predict its level.
    """
    sizes = np.bincount(groups, observed)
    order = rng.permutation(np.flatnonzero(sizes))
    count = 1 + np.abs(np.cumsum(sizes[order]) - test_size * observed.sum()).argmin()
    test = np.isin(groups, order[:count]) & observed
    test &= np.bincount(piece, observed & ~test)[piece] > 0
    if not test.any():
        raise ValueError("No unit can be held out. Use a smaller block_size, or a graph with fewer separate pieces.")
    return test


def predictor(
    method: str, graph: Graph, design: np.ndarray, weights: np.ndarray, test: np.ndarray, **options: Any
) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
    """A function from a response to both models' predictions. It never reads the response's ``test`` values."""
    weights = np.where(test, 0, weights)
    train = weights > 0
    design = design[:, independent_columns(design[train])]  # a rare label may lie wholly in the test set
    fit = estimator(method, graph, design, weights, **options)
    root = np.sqrt(weights[train])
    scaled = design[train] * root[:, None]
    norms = np.linalg.norm(scaled, axis=0)

    def predict(y: np.ndarray) -> dict[str, np.ndarray]:
        known = np.where(train, y, np.nan)
        beta = np.linalg.lstsq(scaled / norms, known[train] * root)[0] / norms
        return {"full": fit(known).fitted[test], "reduced": design[test] @ beta}

    return predict


def errors(truth: np.ndarray, prediction: np.ndarray) -> dict[str, float]:
    mse = float(np.mean((truth - prediction) ** 2))
    return {"rmse": mse**0.5, "mae": float(np.mean(np.abs(truth - prediction))), "mse": mse}
