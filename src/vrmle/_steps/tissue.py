"""What a question about regions, distances or conditions is asked of: the whole tissue, or each cell type in turn."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vrmle._core.log import Note, Notice
from vrmle._core.mapper import Mapper
from vrmle._data.building.design import keep_design, recipe_in_force
from vrmle._data.building.measure import measure_in
from vrmle._data.keeping.entries import categorised
from vrmle._data.keeping.provenance import Reads
from vrmle._data.keeping.slots import SCREEN, WITHIN, Slot
from vrmle._data.keeping.store import Answer, Origin
from vrmle._data.keeping.stored import Stored
from vrmle._data.keeping.update import Update
from vrmle._data.opening import Opener
from vrmle._data.reading.annotations import UNLABELLED
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.places import Places
from vrmle._methods.cell_types import CHANGE_VERDICTS, each_type, notes_on_skipped, notices_of_cells, open_cells
from vrmle._methods.units import LeftOut, Units
from vrmle._parallel.threads import threads
from vrmle._steps.runner import Task
from vrmle._steps.smooth import places_of_counts

#: A question, ready to be asked of any units.
Ask = Callable[[Units, Mapper], Answer]


def open_tissue(opener: Opener, key: str, places: Places, within: str | None) -> "WholeTissue | EachCellType":
    return WholeTissue(opener, key, places) if within is None else EachCellType(opener, key, places, within)


class WholeTissue:
    """The bins or spots as they are. No screen is needed, but one that is there lends its places and covariates."""

    def __init__(self, opener: Opener, key: str, places: Places) -> None:
        self._opener = opener
        self._screen = Stored(opener, SCREEN, key)
        recipe = recipe_in_force(opener.data, self._screen.settings.get("design"))
        self.problem = opener.counts(places.or_else(places_of_counts(opener, key)), recipe)
        self.layout = self.problem.layout

    def task(
        self,
        slot: Slot,
        ask: Ask,
        settings: dict[str, Any],
        labels: Sequence[str | None],
        numbers: Sequence[str],
        **tables: Any,
    ) -> Task:
        """``labels`` and ``numbers`` name what the question has read from obs or obsm. ``tables`` are stored too."""
        problem = self.problem
        reads = problem.reads(*labels, covariates=numbers, screen=self._screen.key)
        origin = Origin(problem.sources, reads, problem.settings | settings)
        keep_built = None if self._screen else self._keep_built
        return Task(partial(self._answer, ask, tables), origin, self.notices(), keep_built)

    def notices(self) -> list[Notice]:
        """A screen of these very data has told them already."""
        is_screened = self._screen.judge(sources=self.problem.sources).usable
        is_screened &= measure_in(self._screen.settings.get("design", {})) == measure_in(self.problem.design.recipe)
        return [] if is_screened else self._opener.notices(self.problem)

    def _keep_built(self, update: Update) -> None:
        self._opener.keep_built(self.problem, update)
        keep_design(update, self._opener.data, self.problem.design)

    def _answer(self, ask: Ask, tables: dict[str, Any], n_jobs: int | None) -> Answer:
        with threads(n_jobs) as mapper:
            answer = ask(Units.of(self.problem), mapper)
        tables = answer.tables | tables | {"results": _without_unused(answer.tables["results"])}
        return _with_notes(Answer(tables, answer.notices))


class EachCellType:
    """Each type's cells in bins of their own. The answers are joined, and each row has a verdict on leaks."""

    def __init__(self, opener: Opener, key: str, places: Places, within: str) -> None:
        self._opener = opener
        self._key = key
        self._within = within
        self._sources = opener.sources(places.or_else(Stored(opener, WITHIN, key).places))
        self._cells = open_cells(opener, self._sources, within, "within")
        self.layout = self._cells.layout

    def task(
        self,
        slot: Slot,
        ask: Ask,
        settings: dict[str, Any],
        labels: Sequence[str | None],
        numbers: Sequence[str],
        **tables: Any,
    ) -> Task:
        """As for the whole tissue."""
        sources = self._sources
        reads = Reads(self._opener.library(sources).sizes, [self._within, *labels], numbers)
        origin = Origin(sources, reads, sources.places.keywords | settings | {"within": self._within})
        answer = partial(self._answer, ask, tables, f"uns[{slot.key(self._key)!r}]['types']")
        return Task(answer, origin, list(notices_of_cells(self._opener, sources)))

    def _answer(self, ask: Ask, tables: dict[str, Any], where: str, n_jobs: int | None) -> Answer:
        answers, types = each_type(self._cells, range(len(self._cells.names)), ask, n_jobs)
        notices = list(notes_on_skipped(types, where))
        # What was left out of one type is no reason for a warning. It goes into the table of types.
        types["left_out"] = ""
        for name, answer in answers.items():
            types.loc[name, "left_out"] = " ".join(each.text for each in answer.notices if isinstance(each, LeftOut))
            notices += [each for each in answer.notices if not isinstance(each, LeftOut)]
        if partly := list(types.index[types["left_out"] != ""]):
            notices.append(Note(f"Some regions or subjects were left out for {partly}. The reasons are in {where}."))
        return _with_notes(Answer(self._joined(answers) | tables | {"types": types}, notices))

    def _joined(self, answers: dict[str, Answer]) -> dict[str, Any]:
        """Every part of a type's answer has a row for each row of its results. Those of controls are dropped."""
        data = self._opener.data
        results = pd.concat([each.tables["results"].assign(cell_type=name) for name, each in answers.items()])
        keep = results["gene"].isin(data.var_names[is_gene(data)]).to_numpy()
        results = _without_unused(results[keep].reset_index(drop=True))
        sources = [*self._cells.names, UNLABELLED]
        joined = {"results": categorised(results, cell_type=list(answers), verdict=CHANGE_VERDICTS, source=sources)}
        for name in next(iter(answers.values())).tables.keys() - {"results"}:
            parts = [each.tables[name] for each in answers.values()]
            if isinstance(parts[0], pd.DataFrame):
                joined[name] = pd.concat(parts)[keep].reset_index(drop=True)
            else:
                joined[name] = np.concatenate(parts)[keep]
        return joined


def _without_unused(results: pd.DataFrame) -> pd.DataFrame:
    """A region that could not be tested is no category of the table."""
    labels = results.select_dtypes("category")
    return results.assign(**{name: values.cat.remove_unused_categories() for name, values in labels.items()})


def _with_notes(answer: Answer) -> Answer:
    """What limits an answer is stored with it, for the report."""
    notes = [notice.text for notice in dict.fromkeys(answer.notices) if notice.is_serious]
    return replace(answer, tables=answer.tables | {"notes": notes})
