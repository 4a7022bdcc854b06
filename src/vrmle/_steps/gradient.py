"""What changes with that distance?"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vrmle._core.log import Note
from vrmle._core.mapper import Mapper
from vrmle._data.keeping.slots import GRADIENT
from vrmle._data.keeping.store import Answer
from vrmle._data.opening import Opener
from vrmle._data.reading.questions import along_axis, read_axis
from vrmle._data.reading.study import Subjects, read_subjects
from vrmle._methods.contrasts import Contrasts
from vrmle._methods.profiles import profiles_along
from vrmle._methods.units import LEAST_CELLS_A_SIDE, Units
from vrmle._steps.runner import Step, Task
from vrmle._steps.tissue import open_tissue


@dataclass(frozen=True)
class Gradient(Step):
    slot = GRADIENT

    along: str
    max_distance: float | None = None
    subject: str | None = None
    within: str | None = None

    def open(self, opener: Opener, key: str) -> Task:
        tissue = open_tissue(opener, key, self.places, self.within)
        values = read_axis(opener.data, self.along, self.max_distance)
        subjects = read_subjects(opener.data, tissue.layout, self.subject)

        settings = {"along": self.along, "max_distance": self.max_distance, "subject": self.subject}
        ask = partial(_answer, self.along, values, subjects)
        task = tissue.task(GRADIENT, ask, settings, [self.subject], [self.along])
        if n_unknown := int(np.isnan(values).sum()):
            note = Note(f"Leaving out {n_unknown:,} units that have no value in obs[{self.along!r}].")
            return replace(task, notices=[*task.notices, note])
        return task


def _answer(name: str, values: np.ndarray, subjects: Subjects | None, units: Units, mapper: Mapper) -> Answer:
    _check_both_ends(name, values, units)
    problem = units.problem
    question = along_axis(name, units.means(values), problem.exposure)
    contrasts = Contrasts(units, [question], subjects)
    answer = contrasts.answer(mapper)

    results = answer.tables["results"]
    profiles = profiles_along(problem, question, units.matrix, contrasts.subjects)
    results["half_distance"] = profiles.half_distance(results["change"].to_numpy())
    tables = answer.tables | profiles.stored()
    for part, matrix in units.expected_beside.items():
        tables[part] = profiles_along(problem, question, matrix, contrasts.subjects).stored()["profile"]
    return Answer(tables, answer.notices)


def _check_both_ends(name: str, values: np.ndarray, units: Units) -> None:
    own = values[units.rows]
    known = np.sort(own[np.isfinite(own)])
    near_end = known[:LEAST_CELLS_A_SIDE].max(initial=-np.inf)
    if not units.are_enough((known > near_end).sum(), LEAST_CELLS_A_SIDE):
        raise ValueError(
            f"Nearly all of its cells have one value of {name!r}, or none, and either end needs {LEAST_CELLS_A_SIDE}."
        )
