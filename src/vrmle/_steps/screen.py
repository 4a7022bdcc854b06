"""Which genes vary in space?"""

from collections.abc import Callable, Iterator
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
from vrmle._methods.study import score_of_study, test_alone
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
        is_sound = ~opener.samples(problem)["in_doubt"].to_numpy()
        return Task(partial(self._answer, problem, columns, is_sound), origin, notices, keep_built)

    def _answer(self, problem: Problem, columns: np.ndarray, is_sound: np.ndarray, n_jobs: int | None) -> Answer:
        layout = problem.layout
        names = names_of_genes(problem.sources.adata, columns)
        is_study = len(layout.members) > 1
        with progress(len(columns) * (1 + is_study * len(layout.members)), "Screening") as bar:
            table = screen_genes(problem, columns, n_jobs, self.client, bar.update).set_axis(names)
            if not is_study:
                return Answer({"results": table})
            parts, notices = self._each_sample(problem, columns, n_jobs, bar.update)

        table["pooled_score"] = table["score"]
        table["score"] = score_of_study(problem, table["score"].to_numpy(), parts, is_sound)
        if not self.per_sample:
            return Answer({"results": table})
        columns_of_a_sample = table.columns.drop("pooled_score")
        rows = [
            part.reindex(columns=columns_of_a_sample).assign(gene=names, sample=name)
            for name, part in zip(layout.sample_names, parts, strict=True)
        ]
        return Answer({"results": table, "per_sample": pd.concat(rows)}, notices)

    def _each_sample(
        self, problem: Problem, columns: np.ndarray, n_jobs: int | None, advance: Callable[[float], object]
    ) -> tuple[list[pd.DataFrame], list[Notice]]:
        """Each one's own screen. Without ``per_sample`` the ranking still needs their scores, but not their fits."""
        parts = []
        notices: list[Notice] = []
        for name, rows in zip(problem.layout.sample_names, problem.layout.members, strict=True):
            try:
                if self.per_sample:
                    parts.append(screen_genes(problem.only(rows), columns, n_jobs, self.client, advance))
                else:
                    parts.append(test_alone(problem.only(rows), columns, n_jobs))
                    advance(len(columns))
            except ValueError as error:
                notices.append(Doubt(f"Sample {name!r} cannot be screened alone. {error}"))
                parts.append(pd.DataFrame({"score": np.nan, "status": "failed"}, range(len(columns))))
        return parts, notices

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
