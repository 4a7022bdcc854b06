"""Maps from counts."""

from typing import Any

from anndata import AnnData

from vrmle._data.reading.fields import Genes
from vrmle._data.reading.places import Places
from vrmle._steps.runner import run_step
from vrmle._steps.smooth import Smooth


def smooth(
    bins: AnnData,
    genes: Genes | None = None,
    *,
    borrow: bool = True,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Estimate each gene's share of the transcripts in every bin, with a 95% interval.

    The count in a bin has the mean ``library size × exp(η)`` and may be overdispersed. η has the ICAR prior of
    :func:`fit`, and its smoothness is chosen for each gene by approximate REML. See :doc:`/smoothing`.

    Parameters
    ----------
    bins
        Bins from :func:`vrmle.pp.bin_cells`, or spots with coordinates. They must hold raw counts.
    genes
        The genes to smooth, by name or mask; all by default. A gene's map is the same either way.
    borrow
        Let the other genes, which share its anatomy, sharpen each gene's map. A gene never predicts itself, and
        borrows only as far as that explains its counts.
    layer, library_key, spatial_key, key_added, n_jobs, client, copy
        As in :func:`screen`.

    Returns
    -------
    Writes counts per 10,000 transcripts. Named genes get ``obs["{gene}_smooth"]``, ``_smooth_low`` and
    ``_smooth_high``. With ``genes=None`` the three go to float32 layers, ``layers["{key_added}_smooth"]`` and so on.
    ``uns["{key_added}_smooth"]["results"]`` has each gene's ``status``: ``ok``, ``flat`` if it shows no pattern, or
    ``constant`` if it has at most one count, and then its map is NaN.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.smooth(bins, "Domain1")
    >>> [name for name in bins.obs if name.startswith("Domain1")]
    ['Domain1_smooth', 'Domain1_smooth_low', 'Domain1_smooth_high']
    """
    step = Smooth(genes, borrow, client, places=Places(layer, library_key, spatial_key))
    return run_step(step, bins, key_added, n_jobs, copy)
