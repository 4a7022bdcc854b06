"""Fits with their surfaces."""

import pandas as pd
from anndata import AnnData

from vrmle._core.icar.methods import check_method
from vrmle._data import keys
from vrmle._data.building.design import choose_recipe
from vrmle._data.keeping.results import record
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import Genes, check_anndata, find_genes
from vrmle._data.reading.places import Places
from vrmle._run.fits import Fits
from vrmle._run.limits import require_memory
from vrmle._run.problem import read_problem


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
    check_anndata(bins)
    keys.check_key(key_added)
    options = check_method(method, bins.n_obs, rank=rank, tol=tol, max_iter=max_iter)
    columns, update = find_genes(bins, genes), Update()
    require_memory(
        8 * len(keys.COMPONENTS) * len(columns) * bins.n_obs,
        f"The surfaces of {len(columns):,} genes on {bins.n_obs:,} bins",
        "Run vrmle.tl.screen, which stores none, and then fit the genes that you will look at.",
    )
    problem = read_problem(
        bins,
        update,
        Places(layer, library_key, spatial_key),
        response=response,
        recipe=choose_recipe(bins, update, key_added),
    )
    fits = Fits(problem, columns, method, options, n_jobs)

    names = pd.Index(bins.var_names[columns], dtype=object).rename(None)
    covariates = [keys.safe_key(name) for name in problem.design.names]
    record(
        update,
        key_added,
        problem.origin(method, options),
        fits.table.set_axis(names),
        beta=pd.DataFrame(fits.beta, names, covariates),
        beta_se=pd.DataFrame(fits.beta_se, names, covariates),
        elbo_trace={names[g]: trace for g, trace in fits.traces.items()},
    )
    for part, values in fits.surfaces.items():
        if genes is None:
            update.layers[keys.prefixed(key_added, part)] = values.T
        else:
            update.obs |= {keys.surface_column(key_added, gene, part): values[g] for g, gene in enumerate(names)}
    return update.apply(bins, copy)
