"""What differs between my conditions?"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vrmle._core.log import Doubt
from vrmle._core.mapper import Mapper
from vrmle._core.options import option
from vrmle._data.keeping.slots import CONDITIONS
from vrmle._data.keeping.store import Answer
from vrmle._data.opening import Opener
from vrmle._data.reading.fields import as_names
from vrmle._data.reading.study import NamedStudy, read_study
from vrmle._methods.conditions import compare_subjects
from vrmle._methods.units import Units
from vrmle._steps.runner import Step, Task
from vrmle._steps.tissue import open_tissue


@dataclass(frozen=True)
class CompareConditions(Step):
    slot = CONDITIONS

    condition: str
    subject: str | None = None
    reference: Any = None
    covariates: str | Sequence[str] | None = None
    within: str | None = None

    def open(self, opener: Opener, key: str) -> Task:
        tissue = open_tissue(opener, key, self.places, self.within)
        covariates = as_names(self.covariates)
        named = read_study(opener.data, tissue.layout, self.condition, self.subject, self.reference, covariates)

        settings = {
            "condition": self.condition,
            "subject": self.subject,
            "conditions": named.conditions,
            "covariates": covariates,
            "reference": None if self.reference is None else named.conditions[0],
        }
        study = named.study
        subjects = {
            "subject": np.array(named.subjects, object)[study.subject],
            "condition": np.array(named.conditions, object)[study.condition],
        }
        samples = pd.Index(tissue.layout.sample_names, dtype=object)
        return tissue.task(
            CONDITIONS,
            partial(self._answer, named),
            settings,
            [self.condition, self.subject],
            covariates,
            subjects=pd.DataFrame(subjects),
            sections=pd.DataFrame({"unit": study.unit_of_section}, samples),
        )

    def _answer(self, named: NamedStudy, units: Units, mapper: Mapper) -> Answer:
        answer = compare_subjects(units, named, mapper)
        notices = [*named.notices, *answer.notices]
        if self.subject is None:
            doubt = Doubt(
                f"Each of the {len(named.subjects)} samples is taken for a subject of its own. If some come from one "
                f"animal or patient, the p-values are far too small: pass {option('subject')}."
            )
            notices.append(doubt)
        return Answer(answer.tables, notices)
