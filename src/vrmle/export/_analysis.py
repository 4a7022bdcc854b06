"""Run whatever a report lacks, and gather the results."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle import get, tl
from vrmle._core.linalg.margins import column_sums
from vrmle._core.log import noting, warn
from vrmle._data.building.library import thin_units
from vrmle._data.keeping import entries
from vrmle._data.keeping.steps import (
    CONDITIONS,
    GRADIENT,
    PROGRAMS,
    REGIONS,
    SCREEN,
    WITHIN,
    Step,
    places_of,
    sources_of,
)
from vrmle._data.keeping.update import Update
from vrmle._data.reading.features import Kind, kind_of
from vrmle._data.reading.fields import column, in_memory, read_labels
from vrmle._data.reading.places import Places
from vrmle._run.problem import Problem, read_problem
from vrmle.get._regions import in_order
from vrmle.tl._screen import current_screen

_TYPE_COLUMN = re.compile(r"cell[_. ]?types?", re.I)
_QUESTIONS: dict[str, tuple[Step, Callable[..., Any]]] = {
    "regions": (REGIONS, tl.compare_regions),
    "gradient": (GRADIENT, tl.gradient),
    "conditions": (CONDITIONS, tl.compare_conditions),
}


@dataclass(frozen=True)
class Types:
    groupby: str
    #: By gene: the type that holds most of its counts.
    main: pd.Series
    #: The table of get.within and the table of types, unless no type could be screened.
    table: pd.DataFrame | None
    groups: pd.DataFrame | None


@dataclass(frozen=True)
class Analysis:
    bins: AnnData
    key: str
    problem: Problem
    #: The screen's results for all genes of the bins, the best first.
    genes: pd.DataFrame
    #: The table of get.programs. Values that are not counts have none.
    programs: pd.DataFrame | None
    types: Types | None
    #: The entry of the comparison of conditions, or an empty one.
    conditions: dict[str, Any]
    warnings: list[str]
    #: The entries of regions and gradients by their section of the page, which ends in "-within" for cell types.
    asked: dict[str, dict[str, Any]]
    #: Their tables in order, indexed by their stored rows.
    questions: dict[str, pd.DataFrame]

    @property
    def kind(self) -> Kind:
        return kind_of(self.bins)

    @property
    def counts(self) -> bool:
        return self.problem.response != "identity"

    @property
    def thin(self) -> np.ndarray:
        library, sample = self.problem.design.library, self.problem.layout.sample
        return np.zeros(len(sample), dtype=bool) if library is None else thin_units(library, sample)


def complete(
    bins: AnnData, cells: AnnData | None, groupby: str | None, layer: str | None, key: str, n_jobs: int | None
) -> Analysis:
    with noting() as noted:
        response = SCREEN.entry(bins, key).get("settings", {}).get("response")
        counts = response != "identity" and not entries.read_setup(bins).get("normalized")
        screened = current_screen(bins, key, Places(layer), n_jobs, counts)
        places = Places(layer).or_else(places_of(bins, screened))
        # The screen has given these warnings. Here they are only noted.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            response, recipe = "rate" if counts else "identity", screened["settings"]["design"]
            problem = read_problem(bins, Update(), places, response=response, recipe=recipe)
        programs = PROGRAMS.ensure(bins, key, tl.programs, n_jobs, **places.keywords) if counts else {}
        types = None if cells is None else _types(cells, bins, groupby, key, n_jobs)
        asked = {name: _if_stored(bins, step, run, key, n_jobs) for name, (step, run) in _QUESTIONS.items()}
        conditions = asked.pop("conditions")
        for name, (step, run) in _QUESTIONS.items():
            if cells is not None and cells is not bins and step.entry(cells, key).get("settings", {}).get("within"):
                asked[f"{name}-within"] = _if_stored(cells, step, run, key, n_jobs)
    if conditions.get("settings", {}).get("within"):  # unbinned cells are their own bins
        asked["conditions-within"], conditions = conditions, {}
    asked = {name: entry for name, entry in asked.items() if entry}
    questions = {
        name: entry["results"].sort_values(["verdict", "pval_share"])
        if name.startswith("conditions")
        else in_order(bins, entry)
        for name, entry in asked.items()
    }

    table = screened["results"].reindex(bins.var_names.astype(object))
    ranked = table.sort_index().sort_values("rank", kind="stable")
    members = programs["genes"].dropna(subset="program") if programs else None
    notes = [
        *entries.read_setup(bins).get("notes", []),
        *noted,
        *(note for entry in (conditions, *asked.values()) for note in entry.get("notes", [])),
    ]
    return Analysis(
        bins, key, problem, ranked, members, types, conditions, list(dict.fromkeys(notes)), asked, questions
    )


def _if_stored(data: AnnData, step: Step, run: Callable[..., Any], key: str, n_jobs: int | None) -> dict[str, Any]:
    """The current entry of a step that is shown only if the user has run it. Otherwise an empty one."""
    if not step.entry(data, key):
        return {}
    try:
        return step.ensure(data, key, run, n_jobs)
    except (KeyError, ValueError) as error:
        warn(
            f"The result of tl.{step.verb} is out of date, since its inputs have changed, and is left out. "
            f"{error.args[0]}"
        )
        return {}


def _types(cells: AnnData, bins: AnnData, groupby: str | None, key: str, n_jobs: int | None) -> Types | None:
    obs, made = in_memory(cells.obs), WITHIN.entry(cells, key).get("settings", {})
    groupby = groupby or made.get("groupby") or next((name for name in obs if _TYPE_COLUMN.fullmatch(str(name))), None)
    if groupby is None:
        return None
    kind, names = read_labels(column(obs, groupby, "groupby"))
    asked = {} if made else Places.of(entries.read_setup(bins).get("grid", {})).keywords
    if made.get("groups") is not None and made["groupby"] != groupby:
        asked["groups"] = names
    try:
        entry = WITHIN.ensure(cells, key, tl.screen_within, n_jobs, groupby=groupby, **asked)
    except (KeyError, ValueError) as error:
        warn(f"The cell types were not screened. {error.args[0]}")
        return Types(groupby, pd.Series(dtype=object), None, None)
    totals = column_sums(sources_of(cells, entry).matrix, kind + 1)[1:]
    main = pd.Series(np.array(names, dtype=object)[totals.argmax(axis=0)], cells.var_names).where(totals.any(axis=0))
    return Types(groupby, main, get.within(cells, key=key), entry["groups"])
