"""What differs in a region."""

from typing import Any

from anndata import AnnData

from vrmle._data.reading.places import Places
from vrmle._steps.regions import CompareRegions
from vrmle._steps.runner import run_step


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
    step = CompareRegions(groupby, groups, reference, subject, within, places=Places(layer, library_key, spatial_key))
    return run_step(step, data, key_added, n_jobs, copy)
