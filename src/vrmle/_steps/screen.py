"""Which genes vary in space?"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from vrmle._core.log import Doubt, Notice
from vrmle._core.options import option
from vrmle._data.building.design import choose_recipe, doubts_about_recipe, keep_choice
from vrmle._data.keeping.slots import SCREEN
from vrmle._data.keeping.store import Answer, Origin
from vrmle._data.keeping.stored import Stored
from vrmle._data.keeping.update import Update
from vrmle._data.opening import Opener
from vrmle._data.problem import Problem
from vrmle._data.reading.fields import Genes, find_genes, names_of_genes
from vrmle._data.reading.places import Places
from vrmle._methods.engine import screen_genes
from vrmle._parallel.dask import check_client
from vrmle._parallel.threads import progress
from vrmle._steps.runner import Runner, Step, Task


@dataclass(frozen=True)
class Screen(Step):
    slot = SCREEN

    genes: Genes | None = None
    response: str = "log1p"
    per_sample: bool = True
    #: Arguments of ``pp.covariates`` that are given now. They stay in force for later steps.
    chosen: dict[str, Any] = field(default_factory=dict)
    #: The covariates of a stored screen that is run again. They leave those in force as they are.
    design: dict[str, Any] | None = None
    client: Any = None

    def open(self, opener: Opener, key: str) -> Task:
        bins = opener.data
        check_client(self.client)
        columns = np.sort(find_genes(bins, self.genes))
        problem = opener.problem(self.places, self.design or choose_recipe(bins, self.chosen), self.response)
        notices = [*opener.notices(problem), *_doubts_about_depth(problem)]
        if self.design is None:
            notices += doubts_about_recipe(bins, key, self.chosen)

        def keep_built(update: Update) -> None:
            opener.keep_built(problem, update)
            if self.design is None:
                keep_choice(update, bins, problem.design, key, self.chosen)

        origin = Origin(
            problem.sources, problem.reads(), problem.settings_of_fit("vrmle", {}), problem.digest_of_format_1
        )
        return Task(partial(self._answer, problem, columns), origin, notices, keep_built)

    def _answer(self, problem: Problem, columns: np.ndarray, n_jobs: int | None) -> Answer:
        layout = problem.layout
        names = names_of_genes(problem.sources.adata, columns)
        alone = dict(zip(layout.sample_names, layout.members, strict=True))
        if len(alone) == 1 or not self.per_sample:
            alone = {}

        samples = []
        notices: list[Notice] = []
        with progress(len(columns) * (1 + len(alone)), "Screening") as bar:
            table = screen_genes(problem, columns, n_jobs, self.client, bar.update)
            for name, rows in alone.items():
                try:
                    part = screen_genes(problem.only(rows), columns, n_jobs, self.client, bar.update)
                except ValueError as error:
                    notices.append(Doubt(f"Sample {name!r} cannot be screened alone. {error}"))
                    part = pd.DataFrame(np.nan, range(len(columns)), table.columns).assign(status="failed")
                samples.append(part.assign(gene=names, sample=name))

        tables = {"results": table.set_axis(names)}
        if samples:
            tables["per_sample"] = pd.concat(samples)
        return Answer(tables, notices)

    @classmethod
    def again(cls, stored: Stored, places: Places, asked: dict[str, Any]) -> Self:
        """Its genes and ``per_sample`` are not among the settings, since results that differ in them can be merged."""
        step = super().again(stored, places, asked)
        if not _has_tests(stored):
            return step
        genes = stored.entry["results"].index
        if len(genes) < len(stored.stamp.get("genes", ())):
            step = replace(step, genes=stored.sources.follow(stored.stamp, genes) or None)
        had_one_sample = stored.settings.get("library_key") is None
        return replace(step, per_sample=had_one_sample or "per_sample" in stored.entry)


def screen_of_counts(runner: Runner, places: Places) -> Stored:
    """A current screen, for a step that stands on one and needs counts. Other values are refused in its terms."""
    stored = runner.stored(SCREEN, places.layer)
    runner.opener.library(runner.opener.sources(places.or_else(stored.places)))
    is_of_other_values = stored.settings.get("response") == "identity"
    return current_screen(runner, places, "log1p" if is_of_other_values else None)


def current_screen(runner: Runner, places: Places, response: str | None) -> Stored:
    stored = runner.stored(SCREEN, places.layer)
    if stored and not _has_tests(stored):
        runner.run(Screen.again(stored, places, {"response": response} if response else {}))
    return runner.ensure(Screen, places, response=response)


def _has_tests(stored: Stored) -> bool:
    """A fit alone tests nothing."""
    return "pval" in stored.entry.get("results", ())


def _doubts_about_depth(problem: Problem) -> Iterator[Doubt]:
    if problem.design.library is None:
        yield Doubt(
            "These values have no library size, so the test cannot allow for depth. Normalised values still follow "
            "depth, and most genes may be called falsely. Name the cells' column of raw total counts with "
            f"{option('library_size')} when you bin. For unbinned data, store the totals in obs['library_size']."
        )
