"""Which subject and condition each sample belongs to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.options import option
from vrmle._core.stats.conditions import Study
from vrmle._data import keys
from vrmle._data.reading.fields import column, find_label, in_memory, read_labels


@dataclass(frozen=True)
class Labelled:
    study: Study
    #: The reference first.
    conditions: list[str]
    subjects: list[str]


def read_study(bins: AnnData, layout: Layout, condition: str, subject: str | None, reference: Any) -> Labelled:
    if len(layout.members) < 2:
        raise ValueError(
            "There is one sample, and conditions are compared between subjects. Concatenate the sections, and name "
            f"their column with {option('library_key')} when you bin or screen."
        )
    of_condition, conditions = label_of_samples(bins, layout, condition, "condition")
    of_subject, subjects = np.arange(len(layout.members)), layout.sample_names
    if subject is not None:
        of_subject, subjects = label_of_samples(bins, layout, subject, "subject")
    if len(conditions) < 2:
        raise ValueError(f"obs[{condition!r}] has one condition, {conditions[0]!r}. Pass a column with two or more.")
    first = 0 if reference is None else find_label(reference, conditions, "reference")
    order = [first, *(number for number in range(len(conditions)) if number != first)]
    of_condition, conditions = np.argsort(order)[of_condition], [conditions[number] for number in order]
    units, unit_of_section = np.unique(np.column_stack([of_subject, of_condition]), axis=0, return_inverse=True)
    if (n_subjects := np.bincount(units[:, 1])).min() < 2:
        raise ValueError(
            f"The condition {conditions[n_subjects.argmin()]!r} has one subject, so its effect cannot be told from "
            "that subject's own, however many sections there are. Each condition needs two subjects; leave this one "
            "out."
        )
    return Labelled(Study(unit_of_section.ravel(), units[:, 0], units[:, 1]), conditions, subjects)


def label_of_samples(bins: AnnData, layout: Layout, name: str, argument: str) -> tuple[np.ndarray, list[str]]:
    obs = in_memory(bins.obs)
    values = column(obs, name if name in obs else keys.safe_key(name), argument)
    codes, labels = read_labels(values)
    if values.dtype.kind == "f":  # binning turns whole numbers into their means
        labels = [label.removesuffix(".0") for label in labels]
    # A bin shows only its commonest label. The cells that had another are in its composition.
    mixed = np.zeros(len(obs), dtype=bool)
    if keys.composition_key(name) in bins.obsm:
        mixed = in_memory(bins.obsm[keys.composition_key(name)]).max(axis=1).to_numpy() < 1 - 1e-6
    for sample, rows in zip(layout.sample_names, layout.members, strict=True):
        if (codes[rows] < 0).any():
            raise ValueError(f"Sample {sample!r} has no label in obs[{name!r}] for some or all rows. Label or drop it.")
        if np.ptp(codes[rows]) or mixed[rows].any():
            found = [labels[code] for code in pd.unique(codes[rows])[:3]]
            raise ValueError(
                f"Sample {sample!r} has more than one label in obs[{name!r}]{f': {found}' if found[1:] else ''}. A "
                f"section belongs to one {argument}. Correct the labels, or split the sample before binning."
            )
    return np.array([codes[rows[0]] for rows in layout.members]), labels
