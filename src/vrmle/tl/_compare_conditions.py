"""Patterns between conditions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import logger
from vrmle._core.options import option
from vrmle._data.keeping.steps import CONDITIONS
from vrmle._data.keeping.update import Update
from vrmle._data.reading.features import kind_of
from vrmle._data.reading.fields import as_names
from vrmle._data.reading.places import Places
from vrmle._data.reading.study import read_study
from vrmle._run.answers import within_types
from vrmle._run.conditions import answer_conditions, doubts, lack_of_power
from vrmle._run.lookup import Asked
from vrmle._run.problem import Problem
from vrmle._run.threads import threads


def compare_conditions(
    bins: AnnData,
    condition: str,
    *,
    subject: str | None = None,
    reference: Any = None,
    covariates: str | Sequence[str] | None = None,
    within: str | None = None,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes whose share, or whose strength of pattern, differs between groups of subjects.

    Both are measured in each section and combined by subject. The subjects are compared by a
    linear model whose variances are moderated across genes. See :doc:`/conditions`.

    Parameters
    ----------
    bins
        Bins or spots of several sections, with raw counts. The covariates are those of the screen, if there is one.
    condition
        The obs column of conditions, two or more. Each section has one.
    subject
        The obs column of animals or patients. One may be seen in several conditions. Without it, each section is taken
        for a subject of its own.
    reference
        The condition that the others are compared with; the first by default.
    covariates
        Columns of obs that describe the subjects or the sections, such as a batch, sex or time point, to allow for.
    within
        As in :func:`compare_regions`. The verdict is on the change in share.
    layer, library_key, spatial_key, key_added, n_jobs, copy
        As in :func:`screen`. By default, those used before.

    Returns
    -------
    Writes to ``uns["{key_added}_conditions"]``: ``results``, which :func:`vrmle.get.conditions` returns in order, and
    the ``strengths`` and ``shares`` of the ``subjects``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_study(rng=0), bin_size=50, library_key="sample")
    >>> vr.tl.compare_conditions(bins, "condition", subject="subject")
    >>> bool(bins.var.loc[vr.get.conditions(bins).index[0], "is_changed"])
    True
    """
    update, names = Update(), as_names(covariates)
    asked = Asked.of(bins, update, Places(layer, library_key, spatial_key), key_added, within)
    labelled = read_study(bins, asked.layout, condition, subject, reference, names)
    if isinstance(asked.units, Problem):
        with threads(n_jobs) as mapper:
            found = replace(answer_conditions(asked.units, labelled, mapper), notes=doubts(asked.units, labelled))
    else:
        found = within_types(
            asked.units,
            bins,
            lambda own, mapper: answer_conditions(own.problem, labelled, mapper, own),
            n_jobs,
            CONDITIONS.key(key_added),
        )
    if subject is None:
        found.notes.append(
            f"Each of the {len(labelled.subjects)} samples is taken for a subject of its own. If some come from one "
            f"animal or patient, the p-values are far too small: pass {option('subject')}."
        )
    contents = found.tell()
    if within is None and (power := lack_of_power(contents["results"], labelled, kind_of(bins).noun)):
        logger.warning(power)
        contents["notes"].append(power)

    study = labelled.study
    contents["subjects"] = pd.DataFrame(
        {
            "subject": np.array(labelled.subjects, object)[study.subject],
            "condition": np.array(labelled.conditions, object)[study.condition],
        }
    )
    contents["sections"] = pd.DataFrame(
        {"unit": study.unit_of_section}, pd.Index(asked.layout.sample_names, dtype=object)
    )
    settings = {"condition": condition, "subject": subject, "conditions": labelled.conditions, "covariates": names}
    settings["reference"] = None if reference is None else labelled.conditions[0]
    asked.store(CONDITIONS, update, settings, contents, [condition, subject], names)
    return update.apply(bins, copy)
