"""Fits with their surfaces."""

from anndata import AnnData

from vrmle._data.reading.fields import Genes
from vrmle._data.reading.places import Places
from vrmle._steps.fit import Fit
from vrmle._steps.runner import run_step


def fit(
    bins: AnnData,
    genes: Genes | None = None,
    *,
    method: str = "vrmle",
    response: str = "log1p",
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    rank: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Fit ``response = fixed + random + noise`` to each gene, and store the surfaces.

    Parameters
    ----------
    bins
        Bins from :func:`vrmle.pp.bin_cells`, or spots or cells with coordinates. A missing design or graph is
        built with the defaults.
    genes
        The genes to fit, by name or mask; all by default. They are added to results made with the same settings.
        Results made with other settings move to ``uns["{key_added}_replaced"]``.
    method, rank, tol, max_iter
        As in :func:`vrmle.fit_icar`.
    response
        ``"log1p"``, ``"rate"`` or ``"identity"``, as in :func:`screen`.
    layer
        The layer to read, if not X.
    library_key, spatial_key
        The obs column of samples and the obsm key of coordinates. By default, those used before.
    key_added
        Where in ``uns`` the results go. Any other key than the default also prefixes the obs columns.
    n_jobs
        Threads; all cores by default.
    copy
        Return a changed copy and leave ``bins`` alone.

    Returns
    -------
    Writes estimates, coefficients and settings to ``uns[key_added]``, and the main estimates to ``var``. Named
    genes get ``obs["{gene}_observed"]``, ``_fixed``, ``_random``, ``_random_sd`` and ``_fitted``. With
    ``genes=None`` the same five go to dense layers, ``layers["{key_added}_random"]`` and so on.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.fit(bins, "Domain1")
    >>> [name for name in bins.obs if name.startswith("Domain1")]
    ['Domain1_observed', 'Domain1_fixed', 'Domain1_random', 'Domain1_random_sd', 'Domain1_fitted']
    """
    options = {"rank": rank, "tol": tol, "max_iter": max_iter}
    step = Fit(genes, response, method, options, places=Places(layer, library_key, spatial_key))
    return run_step(step, bins, key_added, n_jobs, copy)
