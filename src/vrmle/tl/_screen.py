"""The whole-panel screen."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.building.design import choose_recipe
from vrmle._data.keeping.results import record
from vrmle._data.keeping.steps import SCREEN, places_of
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import Genes, check_anndata, find_genes
from vrmle._data.reading.places import Places
from vrmle._run.dask import check_client, screen_on_cluster
from vrmle._run.engine import Engine
from vrmle._run.problem import Problem, read_counts, read_problem
from vrmle._run.threads import count_threads, progress, threads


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
        With several samples, also screen each one alone. That doubles the time.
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
    check_anndata(bins)
    keys.check_key(key_added)
    count_threads(n_jobs)
    check_client(client)
    columns, update = np.sort(find_genes(bins, genes)), Update()
    problem = read_problem(
        bins,
        update,
        Places(layer, library_key, spatial_key),
        response=response,
        recipe=choose_recipe(bins, update, key_added, extra, composition),
    )
    _screen_into(update, key_added, problem, columns, per_sample, n_jobs, client)
    return update.apply(bins, copy)


def _screen_into(
    update: Update, key: str, problem: Problem, columns: np.ndarray, per_sample: bool, n_jobs: int | None, client: Any
) -> None:
    if problem.design.library is None:
        warn(
            "These values have no library size, so the test cannot allow for depth. Normalised values still follow "
            "depth, and most genes may be called falsely. Name the cells' column of raw total counts with "
            f"{option('library_size')} when you bin. For unbinned data, store the totals in obs['library_size']."
        )
    names, layout = pd.Index(problem.sources.adata.var_names[columns], dtype=object).rename(None), problem.layout
    alone = layout.members if per_sample and len(layout.members) > 1 else []
    samples = []
    with progress(len(columns) * (1 + len(alone)), "Screening") as bar:
        table = _run(problem, columns, n_jobs, client, bar.update).set_axis(names)
        for name, rows in zip(layout.sample_names, alone, strict=False):
            try:
                part = _run(problem.only(rows), columns, n_jobs, client, bar.update)
            except ValueError as error:
                warn(f"Sample {name!r} cannot be screened alone. {error}")
                part = pd.DataFrame(np.nan, range(len(columns)), table.columns).assign(status="failed")
            samples.append(part.assign(gene=names, sample=name))
    parts = {"per_sample": pd.concat(samples)} if samples else {}
    record(update, key, problem.origin("vrmle", {}), table, **parts)


def current_screen(bins: AnnData, key: str, asked: Places, n_jobs: int | None, counts: bool = True) -> dict[str, Any]:
    """The entry of a screen, for a step that stands on one. With ``counts`` that step cannot use other values."""
    entry = SCREEN.entry(bins, key)
    table, made = entry.get("results", pd.DataFrame()), entry.get("settings", {})
    # These two choices are not among the settings, since results that differ in them can be merged.
    partial = "pval" in table and len(table) < len(entry.get("stamp", {}).get("genes", ()))
    per_sample = "pval" not in table or "per_sample" in entry or made.get("library_key") is None

    def run(bins: AnnData, key_added: str, n_jobs: int | None, **settings: Any) -> None:
        update, places = Update(), Places.of(settings)
        if counts:  # so that other values are refused in the later step's terms
            read_counts(bins, Update(), places, advise=False)
        recipe = settings.get("design") or choose_recipe(bins, update, key)
        problem = read_problem(bins, update, places, response=settings.get("response", "log1p"), recipe=recipe)
        if entry:  # covariates that were chosen since stay in force for later calls
            del update.setup["design"], update.obsm[keys.DESIGN]
        genes = problem.sources.follow(entry["stamp"], table.index) if partial else None
        _screen_into(update, key, problem, np.sort(find_genes(bins, genes or None)), per_sample, n_jobs, None)
        update.apply(bins)

    response = "identity" if not counts else "log1p" if made.get("response") == "identity" else None
    if entry and "pval" not in table:  # a fit alone tests nothing
        settings = made | asked.or_else(places_of(bins, entry)).keywords | {"response": response or made["response"]}
        run(bins, key, n_jobs, **settings)
    return SCREEN.ensure(bins, key, run, n_jobs, response=response, **asked.keywords)


def _run(
    problem: Problem, genes: np.ndarray, n_jobs: int | None, client: Any, advance: Callable[[float], object]
) -> pd.DataFrame:
    with threads(n_jobs) as mapper:
        engine = Engine(problem, is_screen=True, mapper=mapper)
        if client is None:
            return engine.run(problem.matrix, genes, mapper, count_threads(n_jobs), advance)
    return screen_on_cluster(client, engine, problem.matrix, genes, n_jobs or 1, advance)
