"""Patterns between conditions."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import logger, warn
from vrmle._core.options import option
from vrmle._data.keeping.steps import CONDITIONS
from vrmle._data.keeping.update import Update
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import find_genes
from vrmle._data.reading.places import Places
from vrmle._data.reading.study import read_study
from vrmle._run.conditions import compare_genes, doubts, lack_of_power
from vrmle._run.lookup import problem_beside_screen


def compare_conditions(
    bins: AnnData,
    condition: str,
    *,
    subject: str | None = None,
    reference: Any = None,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes that are more, or less, patterned in one group of subjects than in another.

    Each gene's strength of pattern is measured in each section and combined by subject. The subjects are compared by a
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
    layer, library_key, spatial_key, key_added, n_jobs, copy
        As in :func:`screen`. By default, those used before.

    Returns
    -------
    Writes to ``uns["{key_added}_conditions"]``: ``results``, which :func:`vrmle.get.conditions` returns in order, and
    the ``strengths`` of the ``subjects``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_study(rng=0), bin_size=50, library_key="sample")
    >>> vr.tl.compare_conditions(bins, "condition", subject="subject")
    >>> bool(bins.var.loc[vr.get.conditions(bins).index[0], "is_changed"])
    True
    """
    update = Update()
    problem = problem_beside_screen(bins, update, Places(layer, library_key, spatial_key), key_added)
    genes = find_genes(bins, None)[is_gene(bins)]
    labelled = read_study(bins, problem.layout, condition, subject, reference)

    table, values = compare_genes(problem, genes, labelled, n_jobs)

    notes = doubts(problem, labelled)
    if subject is None:
        notes.append(
            f"Each of the {len(labelled.subjects)} samples is taken for a subject of its own. If some come from one "
            f"animal or patient, the p-values are far too small: pass {option('subject')}."
        )
    for note in notes:
        warn(note)
    if power := lack_of_power(table, labelled):
        logger.warning(power)

    study = labelled.study
    subjects = {
        "subject": np.array(labelled.subjects, object)[study.subject],
        "condition": np.array(labelled.conditions, object)[study.condition],
    }
    CONDITIONS.store(
        update,
        key_added,
        problem.sources,
        problem.reads(condition, subject, screen=key_added),
        problem.settings(
            condition=condition,
            subject=subject,
            reference=None if reference is None else labelled.conditions[0],
            conditions=labelled.conditions,
        ),
        results=table,
        subjects=pd.DataFrame(subjects),
        strengths=pd.DataFrame(2**values, pd.Index(bins.var_names[genes], dtype=object).rename(None)).rename(
            columns=str
        ),
        sections=pd.DataFrame({"unit": study.unit_of_section}, pd.Index(problem.layout.sample_names, dtype=object)),
        notes=[*notes, power] if power else notes,
    )
    return update.apply(bins, copy)
