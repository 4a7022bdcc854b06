"""Does the random effect predict bins that were held out? This is the paper's ablation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from vrmle._core.geometry.layout import Layout
from vrmle._core.icar.holdout import errors, hold_out, predictor
from vrmle._core.icar.methods import check_method
from vrmle._data.building.design import choose_recipe, doubts_about_recipe, keep_design
from vrmle._data.keeping.slots import CROSS_VALIDATION
from vrmle._data.keeping.store import Answer, Origin
from vrmle._data.keeping.update import Update
from vrmle._data.opening import Opener
from vrmle._data.problem import Problem
from vrmle._data.reading.fields import Genes, find_genes
from vrmle._methods.fits import observed
from vrmle._parallel.threads import progress, threads
from vrmle._steps.runner import Step, Task

_BLOCK_SIDE = 5  # bins, unless block_size is given


@dataclass(frozen=True)
class CrossValidate(Step):
    slot = CROSS_VALIDATION

    genes: Genes
    test_size: float
    n_repeats: int
    split: str
    block_size: float | None
    method: str
    response: str
    rng: np.random.Generator

    def open(self, opener: Opener, key: str) -> Task:
        bins = opener.data
        check_method(self.method, bins.n_obs)
        if not 0 < self.test_size < 1 or not (isinstance(self.n_repeats, Integral) and self.n_repeats > 0):
            raise ValueError(
                f"test_size={self.test_size!r} with n_repeats={self.n_repeats!r} is not allowed. "
                "Pass a share between 0 and 1, and a positive integer."
            )
        columns = find_genes(bins, self.genes)
        problem = opener.problem(self.places, choose_recipe(bins, {}), self.response)
        groups = _groups(problem.layout, self.split, self.block_size)
        notices = [*opener.notices(problem), *doubts_about_recipe(bins, key, {})]

        def keep_built(update: Update) -> None:
            opener.keep_built(problem, update)
            keep_design(update, bins, problem.design)

        own = {"split": self.split, "test_size": float(self.test_size), "block_size": self.block_size}
        origin = Origin(problem.sources, problem.reads(), problem.settings_of_fit(self.method, {}) | own)
        return Task(partial(self._answer, problem, columns, groups), origin, notices, keep_built)

    def _answer(self, problem: Problem, columns: np.ndarray, groups: np.ndarray, n_jobs: int | None) -> Answer:
        graph = problem.graph
        genes = problem.sources.adata.var_names[columns]
        rows = []
        with threads(n_jobs) as mapper, progress(self.n_repeats, "Cross-validating", "split") as bar:
            for repeat in range(self.n_repeats):
                test = hold_out(groups, graph.piece[graph.position], problem.weights > 0, self.test_size, self.rng)
                predict = predictor(self.method, graph, problem.design.matrix.dense(), problem.weights, test)
                scores = mapper(partial(_score, problem, predict, test), columns)
                for gene, by_model in zip(genes, scores, strict=True):
                    rows += [{"gene": gene, "model": model, "repeat": repeat} | row for model, row in by_model.items()]
                bar.update()
        return Answer({"splits": pd.DataFrame(rows)})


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
