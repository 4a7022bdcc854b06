"""Patterns between conditions."""

from collections.abc import Sequence
from typing import Any

from anndata import AnnData

from vrmle._data.reading.places import Places
from vrmle._steps.conditions import CompareConditions
from vrmle._steps.runner import run_step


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
    places = Places(layer, library_key, spatial_key)
    step = CompareConditions(condition, subject, reference, covariates, within, places=places)
    return run_step(step, bins, key_added, n_jobs, copy)
