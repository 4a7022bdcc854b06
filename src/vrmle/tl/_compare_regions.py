"""What differs in a region."""

from functools import partial
from typing import Any

from anndata import AnnData

from vrmle._data import keys
from vrmle._data.keeping.entries import categorised
from vrmle._data.keeping.steps import REGIONS
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import find_label, find_labels
from vrmle._data.reading.places import Places
from vrmle._data.reading.questions import REST, read_regions
from vrmle._run.answers import answer_regions, regions_in_type, within_types
from vrmle._run.contrasts import read_subjects
from vrmle._run.lookup import Asked
from vrmle._run.problem import Problem
from vrmle._run.threads import threads


def compare_regions(
    data: AnnData,
    groupby: str,
    groups: Any = None,
    *,
    reference: Any = "rest",
    subject: str | None = None,
    within: str | None = None,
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
    within
        The obs column of cell types. ``data`` must then be single cells, of all types. Each type is tested on its own,
        and each row gets a verdict on whether a leak from its neighbours could be the cause. See :doc:`/within`.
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
    asked = Asked.of(data, update, Places(layer, library_key, spatial_key), key_added, within)
    regions = read_regions(data, groupby)
    against = (
        None if reference == REST and REST not in regions.names else find_label(reference, regions.names, "reference")
    )
    numbers = [number for number in find_labels(groups, regions.names, "groups") if number != against]
    if not numbers:
        raise ValueError(
            f"{reference!r} is the reference, and no other region is left to compare with it. Name another."
        )

    subjects = read_subjects(data, asked.layout, subject)
    if isinstance(asked.units, Problem):
        with threads(n_jobs) as mapper:
            found = answer_regions(
                asked.units, [regions.question(number, against) for number in numbers], subjects, mapper
            )
    else:
        work = partial(regions_in_type, regions=regions, numbers=numbers, against=against, subjects=subjects)
        found = within_types(asked.units, data, work, n_jobs, REGIONS.key(key_added))

    names, contents = [regions.names[number] for number in numbers], found.tell()
    contents["results"] = categorised(
        contents["results"], group=[name for name in names if name in set(contents["results"]["group"])]
    )
    settings = {
        "groupby": groupby,
        "groups": None if groups is None else names,
        "reference": str(reference),
        "subject": subject,
    }
    asked.store(REGIONS, update, settings, contents, [groupby, subject], [keys.composition_key(groupby)])
    return update.apply(data, copy)
