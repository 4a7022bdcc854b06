"""What changes with distance."""

from anndata import AnnData

from vrmle._data.reading.places import Places
from vrmle._steps.gradient import Gradient
from vrmle._steps.runner import run_step


def gradient(
    data: AnnData,
    along: str,
    *,
    max_distance: float | None = None,
    subject: str | None = None,
    within: str | None = None,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes whose share rises or falls along a distance, by more than their own patchiness would give.

    The model and the p-value are those of :func:`compare_regions`, with the distance as the fixed effect. It tests for
    a trend: a gene that peaks half way shows in the profiles, but may not be found. See :doc:`/regions`.

    Parameters
    ----------
    data, subject, within
        As in :func:`compare_regions`.
    along
        A numeric column of obs, as from :func:`vrmle.pp.distance`. Units without a value are left out.
    max_distance
        Values beyond this, on either side of zero, count as this far. Choose about the reach of the effect that you
        seek.
    layer, library_key, spatial_key, key_added, n_jobs, copy
        As in :func:`screen`. By default, those used before.

    Returns
    -------
    Writes ``uns["{key_added}_gradient"]``: the ``results``, which :func:`vrmle.get.gradient` returns in order, and for
    each of their rows the ``profile`` in bands at the distances in ``places``.

    Examples
    --------
    >>> cells = vr.datasets.demo_tissue()
    >>> vr.pp.distance(cells, "cell_type", "Endothelial")
    >>> bins = vr.pp.bin_cells(cells, 40)
    >>> vr.tl.gradient(bins, "distance_to_Endothelial", max_distance=150)
    >>> bool(vr.get.gradient(bins).set_index("gene").loc["Hypoxia1", "log2_fold"] > 0)
    True
    """
    step = Gradient(along, max_distance, subject, within, places=Places(layer, library_key, spatial_key))
    return run_step(step, data, key_added, n_jobs, copy)
