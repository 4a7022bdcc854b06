"""What differs in this region?"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vrmle._core.mapper import Mapper
from vrmle._data import keys
from vrmle._data.keeping.slots import REGIONS
from vrmle._data.keeping.store import Answer
from vrmle._data.opening import Opener
from vrmle._data.reading.fields import find_label, find_labels
from vrmle._data.reading.questions import REST, Regions, read_regions
from vrmle._data.reading.study import Subjects, read_subjects
from vrmle._methods.contrasts import Contrasts
from vrmle._methods.units import LEAST_CELLS_A_SIDE, LeftOut, Units
from vrmle._steps.runner import Step, Task
from vrmle._steps.tissue import open_tissue


@dataclass(frozen=True)
class CompareRegions(Step):
    slot = REGIONS

    groupby: str
    groups: Any = None
    reference: Any = REST
    subject: str | None = None
    within: str | None = None

    def open(self, opener: Opener, key: str) -> Task:
        tissue = open_tissue(opener, key, self.places, self.within)
        regions = read_regions(opener.data, self.groupby)
        against = None
        if self.reference != REST or REST in regions.names:
            against = find_label(self.reference, regions.names, "reference")
        groups = [number for number in find_labels(self.groups, regions.names, "groups") if number != against]
        if not groups:
            raise ValueError(
                f"{self.reference!r} is the reference, and no other region is left to compare with it. Name another."
            )
        subjects = read_subjects(opener.data, tissue.layout, self.subject)

        settings = {
            "groupby": self.groupby,
            "groups": None if self.groups is None else [regions.names[number] for number in groups],
            "reference": str(self.reference),
            "subject": self.subject,
        }
        ask = partial(_answer, regions, groups, against, subjects)
        return tissue.task(REGIONS, ask, settings, [self.groupby, self.subject], [keys.composition_key(self.groupby)])


def _answer(
    regions: Regions, groups: list[int], against: int | None, subjects: Subjects | None, units: Units, mapper: Mapper
) -> Answer:
    too_small = _too_small(regions, groups, against, units)
    if len(too_small) == len(groups):
        raise ValueError(" ".join(list(too_small.values())[:3]))
    in_units = units.regions(regions)
    questions = [in_units.question(group, against) for group in groups if group not in too_small]

    contrasts = Contrasts(units, questions, subjects)
    answer = contrasts.answer(mapper)

    results = answer.tables["results"]
    answered = np.repeat([question.name for question in contrasts.questions], len(units.genes))
    results["group"] = pd.Categorical(answered, pd.Index(regions.names, dtype=object))
    for name, matrix in units.shown_beside_each_other.items():
        results[[f"{name}_outside", f"{name}_inside"]] = contrasts.shares_on_either_side(matrix)
    return Answer(answer.tables, [*map(LeftOut, too_small.values()), *answer.notices])


def _too_small(regions: Regions, groups: list[int], against: int | None, units: Units) -> dict[int, str]:
    """The groups that have too few cells on either side, each with that reason."""
    sizes = np.bincount(regions.code[units.rows], minlength=len(regions.names) + 1)
    found = {}
    for group in groups:
        inside = sizes[group]
        outside = sizes.sum() - inside if against is None else sizes[against]
        if not units.are_enough(min(inside, outside), LEAST_CELLS_A_SIDE):
            found[group] = (
                f"It has {inside} cells in {regions.names[group]!r} and {outside} to compare them with, and each side "
                f"needs {LEAST_CELLS_A_SIDE}."
            )
    return found
