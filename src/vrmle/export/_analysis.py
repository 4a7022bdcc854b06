"""Run whatever a report lacks, and gather the results."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.linalg.margins import column_sums
from vrmle._core.log import Doubt
from vrmle._data.building.library import thin_units
from vrmle._data.building.measure import Words, words_for
from vrmle._data.keeping import entries
from vrmle._data.keeping.drawings import drawn_columns, outlines
from vrmle._data.keeping.slots import SCREEN, WITHIN
from vrmle._data.keeping.stored import Stored
from vrmle._data.problem import Problem
from vrmle._data.reading.features import Kind, kind_of
from vrmle._data.reading.fields import column, in_memory, read_labels
from vrmle._data.reading.places import Places
from vrmle._steps.conditions import CompareConditions
from vrmle._steps.gradient import Gradient
from vrmle._steps.programs import FindPrograms
from vrmle._steps.regions import CompareRegions
from vrmle._steps.runner import Runner, Step
from vrmle._steps.screen import current_screen, screen_of_counts
from vrmle._steps.within import ScreenWithin
from vrmle.get._regions import in_order
from vrmle.get._within import best_first

_TYPE_COLUMN = re.compile(r"cell[_. ]?types?", re.I)
#: The steps that are shown only if the user has run them.
_QUESTIONS: tuple[type[Step], ...] = (CompareRegions, Gradient, CompareConditions)


@dataclass(frozen=True)
class ScreenedTypes:
    groupby: str
    #: By gene: the type that holds most of its counts.
    main: pd.Series
    #: The table of get.within and the table of types, unless no type could be screened.
    table: pd.DataFrame | None
    groups: pd.DataFrame | None


@dataclass(frozen=True)
class Analysis:
    runner: Runner
    screen: Stored
    problem: Problem
    #: The screen's results for all genes of the bins, the best first.
    genes: pd.DataFrame
    #: The table of get.programs. Values that are not counts have none.
    programs: pd.DataFrame | None
    types: ScreenedTypes | None
    #: The entry of the comparison of conditions, or an empty one.
    conditions: dict[str, Any]
    warnings: list[str]
    #: The other questions by their section of the page, which ends in "-within" if they were asked of the cells.
    asked: dict[str, Stored]
    #: Their tables in order, indexed by their stored rows.
    questions: dict[str, pd.DataFrame]
    #: The area of each label in each sample.
    outlines: list[tuple[tuple[str, int], Any]]

    @property
    def bins(self) -> AnnData:
        return self.runner.data

    @property
    def kind(self) -> Kind:
        return kind_of(self.bins)

    @property
    def words(self) -> Words:
        return words_for(self.bins, self.problem.design.recipe)

    @property
    def is_grey(self) -> np.ndarray:
        return self.thin | self.problem.set_aside

    @property
    def counts(self) -> bool:
        return self.problem.has_counts

    @property
    def thin(self) -> np.ndarray:
        library = self.problem.design.library
        sample = self.problem.layout.sample
        return np.zeros(len(sample), dtype=bool) if library is None else thin_units(library, sample)


def complete(runner: Runner, of_cells: Runner | None, groupby: str | None, layer: str | None) -> Analysis:
    """``runner`` has the bins, and ``of_cells`` the cells that they were made from."""
    bins = runner.data
    setup = entries.read_setup(bins)
    programs = None
    if runner.stored(SCREEN).settings.get("response") == "identity" or setup.get("normalized"):
        screen = current_screen(runner, Places(layer), "identity")
        problem = runner.opener.problem(screen.places, screen.settings["design"], "identity")
    else:
        screen = screen_of_counts(runner, Places(layer))
        problem = runner.opener.counts(screen.places, screen.settings["design"])
        programs = runner.ensure(FindPrograms, screen.places).entry["genes"].dropna(subset="program")
    types = None if of_cells is None else _types(of_cells, setup, groupby)

    asked = _current_questions(runner, of_cells)
    questions = {name: _in_order(name, stored) for name, stored in asked.items() if name != "conditions"}
    areas = _outlines(runner, problem, asked.get("regions"))
    warnings = [
        *setup.get("notes", []),
        *(notice.text for notice in runner.opener.notices(problem) if notice.is_serious),
        *runner.warnings,
        *([] if of_cells is None else of_cells.warnings),
        *(note for stored in asked.values() for note in stored.entry.get("notes", [])),
    ]
    conditions = asked.pop("conditions").entry if "conditions" in asked else {}
    genes = screen.entry["results"].reindex(bins.var_names.astype(object))
    ranked = genes.sort_index().sort_values("rank", kind="stable")
    warnings = list(dict.fromkeys(warnings))
    return Analysis(runner, screen, problem, ranked, programs, types, conditions, warnings, asked, questions, areas)


def _outlines(runner: Runner, problem: Problem, tested: Stored | None) -> list[tuple[tuple[str, int], Any]]:
    """Of the regions that were tested, or else of those that were drawn."""
    found: list[tuple[tuple[str, int], Any]] = []
    for name in [tested.settings["groupby"]] if tested else drawn_columns(runner.data):
        areas, doubts = outlines(runner.data, problem.layout, name)
        runner.tell(doubts)
        found += areas.items()
    return found


def _current_questions(runner: Runner, of_cells: Runner | None) -> dict[str, Stored]:
    found = {}
    for step in _QUESTIONS:
        stored = runner.stored(step.slot)
        # Cells that were not binned are their own bins, so a comparison there may be one within types.
        is_within = step is CompareConditions and "within" in stored.settings
        found[step.slot.suffix + "-within" * is_within] = _brought_up_to_date(runner, step) if stored else None
    if of_cells is not None and of_cells.data is not runner.data:
        for step in _QUESTIONS:
            if "within" in of_cells.stored(step.slot).settings:
                found[f"{step.slot.suffix}-within"] = _brought_up_to_date(of_cells, step)
    return {name: stored for name, stored in found.items() if stored}


def _brought_up_to_date(runner: Runner, step: type[Step]) -> Stored | None:
    try:
        return runner.ensure(step, Places())
    except (KeyError, ValueError) as error:
        found = f"The result of tl.{step.slot.verb} is out of date, since its inputs have changed, and is left out."
        runner.tell([Doubt(f"{found} {error.args[0]}")])
        return None


def _in_order(name: str, stored: Stored) -> pd.DataFrame:
    if name.startswith("conditions"):
        return stored.entry["results"].sort_values(["verdict", "pval_share"])
    return in_order(stored)


def _types(of_cells: Runner, setup_of_bins: dict[str, Any], groupby: str | None) -> ScreenedTypes | None:
    cells = of_cells.data
    obs = in_memory(cells.obs)
    made = of_cells.stored(WITHIN).settings
    groupby = groupby or made.get("groupby") or next((name for name in obs if _TYPE_COLUMN.fullmatch(str(name))), None)
    if groupby is None:
        return None
    kind, names = read_labels(column(obs, groupby, "groupby"))
    places = Places() if made else Places.of(setup_of_bins.get("grid", {}))
    # Types that were chosen from another column say nothing of this one.
    groups = names if "groups" in made and made["groupby"] != groupby else None
    try:
        stored = of_cells.ensure(ScreenWithin, places, groupby=groupby, groups=groups)
    except (KeyError, ValueError) as error:
        of_cells.tell([Doubt(f"The cell types were not screened. {error.args[0]}")])
        return ScreenedTypes(groupby, pd.Series(dtype=object), None, None)
    totals = column_sums(stored.sources.matrix, kind + 1)[1:]
    main = pd.Series(np.array(names, dtype=object)[totals.argmax(axis=0)], cells.var_names).where(totals.any(axis=0))
    return ScreenedTypes(groupby, main, best_first(stored), stored.entry["groups"])
