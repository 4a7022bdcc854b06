"""Which subject and condition each sample belongs to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.log import Note
from vrmle._core.options import option
from vrmle._core.stats.conditions import Study
from vrmle._data import keys
from vrmle._data.reading.annotations import is_numeric
from vrmle._data.reading.fields import column, find_label, in_memory, read_labels
from vrmle._data.reading.labels import has_shares

#: The last word in the name of a column whose numbers are labels, as in "seq_batch", "PlateNo" or "slide id".
_NUMBERED = re.compile(
    r"(.*batch|(.* )?(run|slide|plate|lane|site|cohort|litter|cage|panel))(e?s)? ?(id|no|nr|num|number)?|(.* )?id"
)


@dataclass(frozen=True)
class Subjects:
    """The animals or patients that the samples came from."""

    of_sample: np.ndarray
    names: list[str]


def read_subjects(data: AnnData, layout: Layout, subject: str | None) -> Subjects | None:
    if subject is None:
        return None
    if len(layout.members) < 2:
        raise ValueError(
            f"There is one sample, and {option('subject')} compares several. Name the column of sections with "
            f"{option('library_key')}, or leave it out."
        )
    return Subjects(*label_of_samples(data, layout, subject, "subject"))


@dataclass(frozen=True)
class NamedStudy:
    """A study's design, with the user's names for its parts."""

    study: Study
    #: The reference first.
    conditions: list[str]
    subjects: list[str]
    #: The covariate behind each of the study's columns of them.
    covariates: list[str]
    notices: list[Note]

    def check(self, present: np.ndarray) -> None:
        """Make sure that the ``present`` units can tell the conditions apart."""
        study = self.study
        pairs = np.unique(np.column_stack([study.subject, study.condition])[present], axis=0)
        if (n_subjects := np.bincount(pairs[:, 1], minlength=len(self.conditions))).min() < 2:
            raise ValueError(
                f"The condition {self.conditions[n_subjects.argmin()]!r} has {'one' if n_subjects.min() else 'no'} "
                "subject, so its effect cannot be told from a subject's own, however many sections there are. Each "
                "condition needs two subjects; leave this one out."
            )
        for name in dict.fromkeys(self.covariates):
            so_far = len(self.covariates) - self.covariates[::-1].index(name)
            design = replace(study, covariates=study.covariates[:, :so_far]).design[present]
            rank, without = (np.linalg.matrix_rank(each) for each in (design, design[:, : -study.n_effects]))
            if rank < without + study.n_effects:
                raise ValueError(
                    f"The covariate {name!r} is confounded with the condition: with it and any before it known, so is "
                    "the condition. No test can tell them apart. Leave it out, and read the result as the effect of "
                    "both."
                )
            if rank == len(design):
                raise ValueError(
                    f"With the covariate {name!r}, no subjects are left to measure their variation. Use fewer "
                    "covariates."
                )


def read_study(
    bins: AnnData, layout: Layout, condition: str, subject: str | None, reference: Any, covariates: Sequence[str] = ()
) -> NamedStudy:
    if len(layout.members) < 2:
        raise ValueError(
            "There is one sample, and conditions are compared between subjects. Concatenate the sections, and name "
            f"their column with {option('library_key')} when you bin or screen."
        )
    of_condition, conditions = label_of_samples(bins, layout, condition, "condition")
    of_subject = np.arange(len(layout.members))
    subjects = layout.sample_names
    if subject is not None:
        of_subject, subjects = label_of_samples(bins, layout, subject, "subject")
    if len(conditions) < 2:
        raise ValueError(f"obs[{condition!r}] has one condition, {conditions[0]!r}. Pass a column with two or more.")
    first = 0 if reference is None else find_label(reference, conditions, "reference")
    order = [first, *(number for number in range(len(conditions)) if number != first)]
    of_condition = np.argsort(order)[of_condition]
    conditions = [conditions[number] for number in order]
    terms = {name: _covariate(bins, layout, name) for name in covariates}
    described = np.column_stack([of_subject, of_condition, *terms.values()])
    units, unit_of_section = np.unique(described, axis=0, return_inverse=True)
    study = Study(unit_of_section.ravel(), units[:, 0].astype(np.intp), units[:, 1].astype(np.intp), units[:, 2:])
    notices = [
        Note(f"The covariate {name!r} is fitted as a slope. If its numbers are labels, make the column categorical.")
        for name, columns in terms.items()
        if len(np.unique(columns)) > 2
    ]
    behind_columns = [name for name, columns in terms.items() for _ in columns.T]
    named = NamedStudy(study, conditions, subjects, behind_columns, notices)
    named.check(np.ones(len(units), dtype=bool))
    return named


def _covariate(bins: AnnData, layout: Layout, name: str) -> np.ndarray:
    """Its columns for each sample: indicators of its labels, or its numbers on a scale of one."""
    values = column(in_memory(bins.obs), name, "covariates")
    codes, labels = label_of_samples(bins, layout, name, "covariates")
    words = " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    if not is_numeric(values) or len(labels) < 3 or _NUMBERED.fullmatch(words):
        return np.eye(len(labels))[codes, 1:]
    numbers = np.array(labels, dtype=float)[codes]
    return ((numbers - numbers.mean()) / numbers.std())[:, None]


def label_of_samples(bins: AnnData, layout: Layout, name: str, argument: str) -> tuple[np.ndarray, list[str]]:
    obs = in_memory(bins.obs)
    values = column(obs, name if name in obs else keys.safe_key(name), argument)
    if values.dtype.kind == "f":  # the mean of equal numbers in a bin may be rounded
        values = values.map({value: float(f"{value:.9g}") for value in values.dropna().unique()[:10_000]})
    codes, labels = read_labels(values)
    if values.dtype.kind == "f":  # binning turns whole numbers into their means
        labels = [label.removesuffix(".0") for label in labels]
    # A bin shows only its commonest label. The cells that had another are in its composition.
    mixed = np.zeros(len(obs), dtype=bool)
    if keys.composition_key(name) in bins.obsm and has_shares(bins, str(values.name)):
        mixed = in_memory(bins.obsm[keys.composition_key(name)]).max(axis=1).to_numpy() < 1 - 1e-6
    for sample, rows in zip(layout.sample_names, layout.members, strict=True):
        if (codes[rows] < 0).any():
            raise ValueError(f"Sample {sample!r} has no label in obs[{name!r}] for some or all rows. Label or drop it.")
        if np.ptp(codes[rows]) or mixed[rows].any():
            found = [labels[code] for code in pd.unique(codes[rows])[:3]]
            raise ValueError(
                f"Sample {sample!r} has more than one label in obs[{name!r}]{f': {found}' if found[1:] else ''}. A "
                f"section has one value of {option(argument)}. Correct the labels, or split the sample before binning."
            )
    return np.array([codes[rows[0]] for rows in layout.members]), labels
