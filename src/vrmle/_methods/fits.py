"""Fit genes by any method, and collect their surfaces."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from vrmle._core.icar.estimates import COLUMNS
from vrmle._core.icar.methods import estimator
from vrmle._core.icar.posterior import Posterior, posteriors
from vrmle._core.icar.result import IcarFit, constant_fit
from vrmle._core.icar.solver import Residuals, Solver
from vrmle._core.linalg.blocks import as_rows, split
from vrmle._core.linalg.simd import LANES
from vrmle._core.log import logger
from vrmle._core.mapper import Mapper
from vrmle._data import keys
from vrmle._data.problem import Problem
from vrmle._methods.engine import Engine
from vrmle._parallel.threads import count_threads, progress, threads


def observed(problem: Problem, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Up to LANES responses in the order of the bins, NaN where a bin has none, and which genes were unusable."""
    block, failed = problem.responses().block(problem.sources.matrix, genes)
    values = block[problem.graph.position, : len(genes)]
    values[problem.weights == 0] = np.nan
    return values, failed


class GeneFits:
    """The estimates and surfaces of ``genes``. Every array has a row for each gene, NaN where there is no fit."""

    def __init__(
        self, problem: Problem, genes: np.ndarray, method: str, options: dict[str, Any], n_jobs: int | None
    ) -> None:
        self._problem = problem
        self._genes = genes
        n, p = problem.design.matrix.shape
        self.surfaces = {part: np.empty((len(genes), n)) for part in keys.COMPONENTS}
        self.beta, self.beta_se = np.empty((2, len(genes), p))
        self.traces: dict[int, np.ndarray] = {}
        with threads(n_jobs) as mapper, progress(len(genes), "Fitting") as bar:
            if method == "vrmle":
                self.table = self._together(mapper, count_threads(n_jobs), bar.update)
            else:
                self.table = self._one_by_one(method, options, mapper, bar.update)
        unfitted = self.table["sigma2_e"].isna().to_numpy()
        for array in (self.beta, self.beta_se, *self.surfaces.values()):
            array[unfitted] = np.nan

    def _together(self, mapper: Mapper, n_threads: int, advance: Callable[[float], object]) -> pd.DataFrame:
        problem = self._problem
        genes = self._genes
        engine = Engine(problem, is_screen=False, mapper=mapper)
        position = problem.graph.position
        table = engine.run(problem.sources.matrix, genes, mapper, n_threads, lambda count: advance(count // 3))
        assert isinstance(engine.solver, Solver)
        engine.solver.forms.forget()

        def source(which: np.ndarray) -> Residuals:
            block, _ = engine.responses.block(problem.sources.matrix, genes[which])
            self.surfaces["observed"][which] = as_rows(block, position)[: len(which)]
            return Residuals.of(engine.solver.model, block)

        def sink(which: np.ndarray, posterior: Posterior) -> None:
            u = as_rows(posterior.u, position)
            variance = as_rows(posterior.u_variance, position)
            errors = np.sqrt(np.maximum(posterior.beta_variance.T, 0))
            self._keep(which, posterior.beta.T, errors, u, np.sqrt(np.maximum(variance, 0, out=variance), out=variance))
            advance(len(which) - len(which) // 3)

        noise = table["sigma2_e"].to_numpy()
        spatial = table["sigma2_u"].to_numpy()
        posteriors(engine.solver, source, sink, noise, spatial, mapper, engine.solver.batch_size(n_threads))
        self.surfaces["observed"][:, problem.weights == 0] = np.nan
        return table

    def _keep(self, which: Any, beta: np.ndarray, beta_se: np.ndarray, u: np.ndarray, u_sd: np.ndarray) -> None:
        fixed = (self._problem.design.matrix @ beta.T).T
        self.beta[which] = beta
        self.beta_se[which] = beta_se
        self.surfaces["fixed"][which] = fixed
        self.surfaces["random"][which] = u
        self.surfaces["random_sd"][which] = u_sd
        fixed += u
        self.surfaces["fitted"][which] = fixed

    def _one_by_one(
        self, method: str, options: dict[str, Any], mapper: Mapper, advance: Callable[[int], object]
    ) -> pd.DataFrame:
        problem = self._problem
        fit = estimator(method, problem.graph, problem.design.matrix.dense(), problem.weights, **options)
        failed = np.zeros(len(self._genes), dtype=bool)
        for which in split(np.arange(len(self._genes)), LANES):
            values, failed[which] = observed(problem, self._genes[which])
            self.surfaces["observed"][which] = values.T

        def run(g: int) -> dict[str, Any]:
            try:
                result = fit(self.surfaces["observed"][g])
            except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
                logger.warning(f"The fit of gene number {self._genes[g]} failed: {error}")
                result = constant_fit(*problem.design.matrix.shape)
                failed[g] = True
            self._keep(g, result.beta, result.beta_se, result.u, result.u_sd)
            if result.elbo_trace is not None:
                self.traces[g] = result.elbo_trace
            advance(1)
            return _row(result) | ({"status": "failed"} if failed[g] else {})

        return pd.DataFrame(mapper(run, range(len(self._genes))))


def _row(fit: IcarFit) -> dict[str, Any]:
    row = {name: getattr(fit, name, np.nan) for name in COLUMNS}
    for name, ends in fit.intervals.items():
        if name != "beta":
            row[f"{name}_low"], row[f"{name}_high"] = ends
    return row
