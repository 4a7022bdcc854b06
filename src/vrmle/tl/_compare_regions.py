"""What differs in a region."""

from typing import Any

import pandas as pd
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.keeping.steps import REGIONS
from vrmle._data.keeping.update import Update
from vrmle._data.reading.features import genes_alone
from vrmle._data.reading.fields import find_label, find_labels
from vrmle._data.reading.places import Places
from vrmle._data.reading.questions import REST, read_regions
from vrmle._run.contrasts import Contrasts, read_subjects, with_fdr
from vrmle._run.lookup import problem_beside_screen
from vrmle._run.threads import count_threads, threads


def compare_regions(
    data: AnnData,
    groupby: str,
    groups: Any = None,
    *,
    reference: Any = "rest",
    subject: str | None = None,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes whose share differs in a region by more than their own patchiness would give.

    The region is a fixed effect in ``share = β·region + u + noise``, where u is the ICAR field of :func:`fit`. The
    p-value is the larger of the model's own and one from how tiles of the border disagree. See :doc:`/regions`.

    Parameters
    ----------
    data
        Bins or spots with raw counts. The covariates are those of the screen, if there is one.
    groupby
        The obs column of regions, as from :func:`vrmle.pp.regions`. They must not have been clustered from these
        counts.
    groups
        A label or several; by default each in turn.
    reference
        The label to compare with, or ``"rest"`` for all other units, those without a label too.
    subject
        The obs column of animals or patients. Each one's fold is then a single observation, and covariates play no
        part. Without it, several sections are tested together as tissue.
    layer, library_key, spatial_key, key_added, n_jobs, copy
        As in :func:`screen`. By default, those used before.

    Returns
    -------
    Writes ``uns["{key_added}_regions"]``, whose ``results`` :func:`vrmle.get.regions` returns in order.

    Examples
    --------
    >>> cells = vr.datasets.demo_tissue()
    >>> bins = vr.pp.bin_cells(cells, 40)
    >>> vr.tl.compare_regions(bins, "region", "tumour")
    >>> vr.get.regions(bins)["gene"].iloc[0].startswith("Tumour")
    True
    """
    update = Update()
    problem = problem_beside_screen(data, update, Places(layer, library_key, spatial_key), key_added)
    regions = read_regions(data, groupby)
    against = (
        None if reference == REST and REST not in regions.names else find_label(reference, regions.names, "reference")
    )
    numbers = [number for number in find_labels(groups, regions.names, "groups") if number != against]
    if not numbers:
        raise ValueError(
            f"{reference!r} is the reference, and no other region is left to compare with it. Name another."
        )

    contrasts = Contrasts(
        problem, [regions.question(number, against) for number in numbers], read_subjects(data, problem.layout, subject)
    )
    genes, matrix = genes_alone(data, problem.matrix)
    with threads(n_jobs) as mapper:
        answers = contrasts.answer(matrix, mapper, count_threads(n_jobs))
    names = [question.name for question in contrasts.questions]
    table = pd.concat(
        [with_fdr(each.table, genes).assign(group=name) for name, each in zip(names, answers, strict=True)],
        ignore_index=True,
    )
    table["group"] = pd.Categorical(table["group"], pd.Index(names, dtype=object))
    by_subject = None if subject is None else pd.concat([each.by_subject for each in answers], ignore_index=True)

    settings = {
        "groupby": groupby,
        "groups": None if groups is None else names,
        "reference": str(reference),
        "subject": subject,
    }
    reads = problem.reads(groupby, subject, covariates=[keys.composition_key(groupby)], screen=key_added)
    REGIONS.store(
        update,
        key_added,
        problem.sources,
        reads,
        problem.settings(**settings),
        results=table,
        by_subject=by_subject,
        notes=contrasts.tell(),
    )
    return update.apply(data, copy)
