"""Run whatever a report lacks, and gather the results."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle import get, tl
from vrmle._core.linalg.margins import column_sums
from vrmle._core.log import noting, warn
from vrmle._data import keys
from vrmle._data.building.library import thin_units
from vrmle._data.keeping import derived, entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import column, in_memory, read_labels
from vrmle._data.reading.places import Places
from vrmle._run.problem import Problem, read_problem
from vrmle.tl._screen import current_screen

_TYPE_COLUMN = re.compile(r"cell[_. ]?types?", re.I)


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

    @property
    def counts(self) -> bool:
        return self.problem.response != "identity"

    @property
    def thin(self) -> np.ndarray:
        library, sample = self.problem.design.library, self.problem.layout.sample
        return np.zeros(len(sample), dtype=bool) if library is None else thin_units(library, sample)


def complete(bins: AnnData, cells: AnnData | None, groupby: str | None, key: str, n_jobs: int | None) -> Analysis:
    with noting() as noted:
        made = entries.read_entry(bins, key).get("settings", {})
        counts = made.get("response") != "identity" and not entries.read_setup(bins).get("normalized")
        if counts:
            made = current_screen(bins, key, Places(), n_jobs)["settings"]
        elif not derived.is_current(bins, key) or "pval" not in entries.read_entry(bins, key)["results"]:
            tl.screen(bins, response="identity", layer=made.get("layer"), key_added=key, n_jobs=n_jobs)
            made = entries.read_entry(bins, key)["settings"]
        with warnings.catch_warnings(
            action="ignore", category=UserWarning
        ):  # the screen gave them; here they are noted
            problem = read_problem(
                bins, Update(), Places.of(made), response="rate" if counts else "identity", recipe=made["design"]
            )
        if counts and not _has_programs(bins, key, problem):
            tl.programs(bins, key_added=key, n_jobs=n_jobs)
        types = None if cells is None else _types(cells, bins, groupby, key, n_jobs)
        conditions = _conditions(bins, key, n_jobs)
    table = entries.read_entry(bins, key)["results"].reindex(bins.var_names.astype(object))
    notes = [*entries.read_setup(bins).get("notes", []), *noted, *conditions.get("notes", [])]
    programs = (
        entries.read_entry(bins, keys.prefixed(key, "programs"))["genes"].dropna(subset="program") if counts else None
    )
    ranked = table.sort_index().sort_values("rank", kind="stable")
    return Analysis(bins, key, problem, ranked, programs, types, conditions, list(dict.fromkeys(notes)))


def _has_programs(bins: AnnData, key: str, problem: Problem) -> bool:
    """Whether there are programs of these counts and genes, under the screen's covariates."""
    entry_key = keys.prefixed(key, "programs")
    entry = entries.read_entry(bins, entry_key)
    return (
        bool(entry)
        and entry_key in bins.obsm
        and entry["genes"].index.isin(bins.var_names).all()
        and derived.can_extend(entry, problem.sources, entry["settings"] | problem.settings())
    )


def _conditions(bins: AnnData, key: str, n_jobs: int | None) -> dict[str, Any]:
    entry_key = keys.prefixed(key, "conditions")
    entry = entries.read_entry(bins, entry_key)
    if entry and not derived.is_current(bins, entry_key):
        made = entry["settings"]
        try:
            options = {"subject": made.get("subject"), "reference": made["conditions"][0]}
            tl.compare_conditions(bins, made["condition"], key_added=key, n_jobs=n_jobs, **options)
        except (KeyError, ValueError) as error:
            warn(f"The comparison of conditions is out of date, and is left out. {error.args[0]}")
            return {}
    return entries.read_entry(bins, entry_key)


def _types(cells: AnnData, bins: AnnData, groupby: str | None, key: str, n_jobs: int | None) -> Types | None:
    entry_key, obs = keys.prefixed(key, "within"), in_memory(cells.obs)
    made = entries.read_entry(cells, entry_key).get("settings", {})
    groupby = groupby or made.get("groupby") or next((name for name in obs if _TYPE_COLUMN.fullmatch(str(name))), None)
    if groupby is None:
        return None
    kind, names = read_labels(column(obs, groupby, "groupby"))
    grid = entries.read_setup(bins).get("grid", {})
    places = {name: made.get(name, grid.get(name)) for name in ("layer", "library_key", "spatial_key")}
    try:
        if made.get("groupby") != groupby or not derived.is_current(cells, entry_key):
            tl.screen_within(cells, groupby, key_added=key, n_jobs=n_jobs, **places)
        table, groups = get.within(cells, key=key), entries.read_entry(cells, entry_key)["groups"]
    except ValueError as error:
        warn(f"The cell types were not screened. {error}")
        return Types(groupby, pd.Series(dtype=object), None, None)
    totals = column_sums(Sources(cells, None, places["layer"]).matrix, kind + 1)[1:]
    main = pd.Series(np.array(names, dtype=object)[totals.argmax(axis=0)], cells.var_names).where(totals.any(axis=0))
    return Types(groupby, main, table, groups)
