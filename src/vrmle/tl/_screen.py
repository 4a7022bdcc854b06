"""The whole-panel screen."""

from collections.abc import Sequence
from typing import Any

from anndata import AnnData

from vrmle._data.building.design import chosen_covariates
from vrmle._data.reading.fields import Genes
from vrmle._data.reading.places import Places
from vrmle._steps.runner import run_step
from vrmle._steps.screen import Screen


def screen(
    bins: AnnData,
    genes: Genes | None = None,
    *,
    response: str = "log1p",
    extra: str | Sequence[str] | None = None,
    composition: str | None = None,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    per_sample: bool = True,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    client: Any = None,
    copy: bool = False,
) -> AnnData | None:
    """Fit every gene exactly, test it for spatial variation beyond depth and cell density, and rank it.

    Parameters
    ----------
    bins
        Bins from :func:`vrmle.pp.bin_cells`, or spots or cells with coordinates. A missing design or graph is
        built with the defaults.
    genes
        The genes to screen, by name or mask; all by default. Genes screened later with the same settings are added,
        and the false discovery rate and the ranks are worked out again over all of them.
    response
        What the model is fitted to. ``"log1p"`` is the paper's: log1p of the mean count a cell, standardised.
        ``"rate"`` is the count over the library size, standardised, and weighted by library size. Both get the
        same count-aware p-value. ``"identity"`` takes values that you have normalised as they are, and applies
        the same score test to their regression residuals. It warns if there is no ``obs["library_size"]``, without
        which it cannot allow for depth.
    extra, composition
        Covariates to adjust for, as in :func:`vrmle.pp.covariates`. They stay in force for later calls.
    layer
        The layer to read, if not X.
    library_key, spatial_key
        The obs column of samples and the obsm key of coordinates. By default, those used before.
    per_sample
        With several samples, also fit each one alone, and store those tables. The ranking is by what the samples agree
        on, either way.
    key_added
        Where in ``uns`` the results go.
    n_jobs
        Threads; by default all the cores that this job may use. With ``client``, threads for each task; one by default.
    client
        A ``dask.distributed.Client`` to spread the genes over.
    copy
        Return a changed copy and leave ``bins`` alone.

    Returns
    -------
    Writes one row a gene to ``uns[key_added]["results"]``, which :func:`vrmle.get.results` returns in order, and
    the main columns to ``var["{key_added}_pval_adj"]`` and so on. No surfaces are stored.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.screen(bins)
    >>> top = vr.get.results(bins).index[:5]
    >>> bool(bins.var.loc[top, "is_spatial"].all())
    True
    """
    places = Places(layer, library_key, spatial_key)
    step = Screen(genes, response, per_sample, chosen_covariates(extra, composition), client=client, places=places)
    return run_step(step, bins, key_added, n_jobs, copy)
