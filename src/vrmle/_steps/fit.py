"""The paper's model for some genes, with its surfaces."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vrmle._core.icar.methods import check_method
from vrmle._data import keys
from vrmle._data.building.design import choose_recipe, doubts_about_recipe, keep_choice
from vrmle._data.keeping.slots import SCREEN
from vrmle._data.keeping.store import Answer, Origin
from vrmle._data.keeping.update import Update
from vrmle._data.opening import Opener
from vrmle._data.problem import Problem
from vrmle._data.reading.fields import Genes, find_genes, names_of_genes
from vrmle._methods.fits import GeneFits
from vrmle._parallel.limits import require_memory
from vrmle._steps.runner import Step, Task


@dataclass(frozen=True)
class Fit(Step):
    slot = SCREEN

    genes: Genes | None = None
    response: str = "log1p"
    method: str = "vrmle"
    #: The method's own keywords, such as ``rank``.
    options: dict[str, Any] = field(default_factory=dict)

    def open(self, opener: Opener, key: str) -> Task:
        bins = opener.data
        options = check_method(self.method, bins.n_obs, **self.options)
        columns = find_genes(bins, self.genes)
        require_memory(
            8 * len(keys.COMPONENTS) * len(columns) * bins.n_obs,
            f"The surfaces of {len(columns):,} genes on {bins.n_obs:,} bins",
            "Run vrmle.tl.screen, which stores none, and then fit the genes that you will look at.",
        )
        problem = opener.problem(self.places, choose_recipe(bins, {}), self.response)
        notices = [*opener.notices(problem), *doubts_about_recipe(bins, key, {})]

        def keep_built(update: Update) -> None:
            opener.keep_built(problem, update)
            keep_choice(update, bins, problem.design, key, {})

        settings = problem.settings_of_fit(self.method, options)
        origin = Origin(problem.sources, problem.reads(), settings, problem.digest_of_format_1)
        return Task(partial(self._answer, problem, columns, options), origin, notices, keep_built)

    def _answer(self, problem: Problem, columns: np.ndarray, options: dict[str, Any], n_jobs: int | None) -> Answer:
        fits = GeneFits(problem, columns, self.method, options, n_jobs)
        names = names_of_genes(problem.sources.adata, columns)
        covariates = [keys.safe_key(name) for name in problem.design.names]
        tables = {
            "results": fits.table.set_axis(names),
            "beta": pd.DataFrame(fits.beta, names, covariates),
            "beta_se": pd.DataFrame(fits.beta_se, names, covariates),
            "elbo_trace": {names[number]: trace for number, trace in fits.traces.items()},
        }
        return Answer(tables, maps=fits.surfaces, in_layers=self.genes is None)
