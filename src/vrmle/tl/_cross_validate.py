"""The paper's ablation."""

from collections.abc import Callable
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.icar.holdout import METRICS, errors, hold_out, predictor
from vrmle._core.icar.methods import check_method
from vrmle._data import keys
from vrmle._data.building.design import choose_recipe
from vrmle._data.keeping.steps import CROSS_VALIDATION
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import Genes, check_anndata, find_genes
from vrmle._data.reading.places import Places
from vrmle._run.fits import observed
from vrmle._run.problem import Problem, read_problem
from vrmle._run.threads import progress, threads

_BLOCK_SIDE = 5  # bins, unless block_size is given


def cross_validate(
    bins: AnnData,
    genes: Genes,
    *,
    test_size: float = 0.2,
    n_repeats: int = 5,
    split: str = "random",
    block_size: float | None = None,
    method: str = "vrmle",
    response: str = "log1p",
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    rng: np.random.Generator | int | None = 0,
) -> pd.DataFrame:
    """Predict held-out bins with the random effect (the *full* model) and without it (*reduced*).

    Held-out bins stay in the graph and keep their covariates; their responses take no part in the fit.

    Parameters
    ----------
    bins
        Bins, or spots or cells with coordinates.
    genes
        The genes to predict, by name or mask. All get the same splits.
    test_size
        The share of bins held out.
    n_repeats
        The number of splits.
    split
        ``"random"`` holds out single bins, as the paper does. That flatters a spatial model, since nearly every
        held-out bin has a neighbour in the fit. ``"blocks"`` holds out whole squares of tissue.
    block_size
        The side of those squares, in the unit of the coordinates; five bins by default.
    method, response, layer, library_key, spatial_key, key_added, n_jobs
        As in :func:`fit`.
    rng
        A seed or a generator.

    Returns
    -------
    A row for each ``gene`` and ``model``, with the mean ``rmse``, ``mae`` and ``mse`` over the splits and their
    s.d. in ``rmse_sd`` and so on. Writes each split's errors to ``uns["{key_added}_cross_validation"]``, for
    :func:`vrmle.pl.cross_validation`.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> rmse = vr.tl.cross_validate(bins, "Domain1").set_index("model")["rmse"]
    >>> bool(rmse["full"] < rmse["reduced"])
    True
    """
    check_anndata(bins)
    keys.check_key(key_added)
    check_method(method, bins.n_obs)
    if not 0 < test_size < 1 or not (isinstance(n_repeats, Integral) and n_repeats > 0):
        raise ValueError(
            f"test_size={test_size!r} with n_repeats={n_repeats!r} is not allowed. "
            "Pass a share between 0 and 1, and a positive integer."
        )
    columns, update, rng = find_genes(bins, genes), Update(), np.random.default_rng(rng)
    problem = read_problem(
        bins,
        update,
        Places(layer, library_key, spatial_key),
        response=response,
        recipe=choose_recipe(bins, update, key_added),
    )
    graph, groups = problem.graph, _groups(problem.layout, split, block_size)

    rows = []
    with threads(n_jobs) as mapper, progress(n_repeats, "Cross-validating", "split") as bar:
        for repeat in range(n_repeats):
            test = hold_out(groups, graph.piece[graph.position], problem.weights > 0, test_size, rng)
            predict = predictor(method, graph, problem.design.matrix.dense(), problem.weights, test)
            run = partial(_score, problem, predict, test)
            for gene, scores in zip(bins.var_names[columns], mapper(run, columns), strict=True):
                rows += [{"gene": gene, "model": model, "repeat": repeat} | row for model, row in scores.items()]
            bar.update()
    splits = pd.DataFrame(rows)
    settings = problem.origin(method, {}).settings() | {
        "split": split,
        "test_size": float(test_size),
        "block_size": block_size,
    }
    CROSS_VALIDATION.store(update, key_added, problem.sources, problem.reads(), settings, splits=splits)
    update.apply(bins)
    grouped = splits.groupby(["gene", "model"], sort=False)[list(METRICS)]
    summary = grouped.mean().join(grouped.std().add_suffix("_sd"))
    return summary[[metric + suffix for metric in METRICS for suffix in ("", "_sd")]].reset_index()


def _score(
    problem: Problem, predict: Callable[[np.ndarray], dict[str, np.ndarray]], test: np.ndarray, gene: int
) -> dict[str, dict[str, float]]:
    y = observed(problem, np.array([gene]))[0][:, 0]
    truth = y[test] if y[problem.weights > 0].any() else np.full(test.sum(), np.nan)  # a constant gene has no score
    return {model: errors(truth, values) for model, values in predict(y).items()}


def _groups(layout: Layout, split: str, block_size: float | None) -> np.ndarray:
    """Units that are held out together, numbered in a way that does not depend on their order."""
    if split not in ("random", "blocks"):
        raise ValueError(f"Unknown split {split!r}. Choose 'random' or 'blocks'.")
    if block_size is not None and not (split == "blocks" and block_size > 0):
        raise ValueError(f"block_size={block_size!r} needs split='blocks', and must be positive.")
    if split == "random":
        return np.argsort(layout.canonical)
    side = _BLOCK_SIDE if block_size is None else max(1, round(block_size / layout.spacing))
    return np.unique(np.column_stack([layout.sample, layout.cells_of_grid() // side]), axis=0, return_inverse=True)[1]
