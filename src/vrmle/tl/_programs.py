"""Patterns that genes share."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._core.log import logger, warn
from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data import keys
from vrmle._data.keeping.steps import PROGRAMS, places_of
from vrmle._data.keeping.update import Update, copied
from vrmle._data.reading.features import GENE, is_gene, kind_of
from vrmle._data.reading.fields import Genes, check_anndata, find_genes
from vrmle._data.reading.places import Places
from vrmle._run.problem import read_counts
from vrmle._run.programs import find_programs, most_genes
from vrmle.tl._screen import current_screen


def programs(
    bins: AnnData,
    genes: Genes | None = None,
    *,
    resolution: float = 1.0,
    min_genes: int | None = None,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Group genes that lie in the same places into programs, and score each program in every bin.

    Two genes are compared between neighbouring bins, so counting noise does not weaken their correlation. The samples
    and covariates are those of the screen, which is run if it is missing. See :doc:`/programs`.

    Parameters
    ----------
    bins
        Bins from :func:`vrmle.pp.bin_cells`, or spots with coordinates. They must hold raw counts.
    genes
        The genes to group, by name or mask. By default those with ``pval_adj`` < 0.05.
    resolution
        Higher gives finer programs. Groups merge while their mean correlation is above ``resolution / (1 +
        resolution)``.
    min_genes
        The smallest program: by default four genes, or two cell types or gene sets. Genes that fit nowhere stay
        unassigned.
    layer, library_key, spatial_key, key_added, n_jobs, copy
        As in :func:`screen`. By default, those of the screen under ``key_added``.

    Returns
    -------
    Writes each gene's program, which is named after its leading genes, to ``var["{key_added}_program"]``, and the
    scores to ``obsm["{key_added}_programs"]``. A score is the smoothed fold change of a program's pooled counts over
    what its sample and the covariates predict. The details go to ``uns["{key_added}_programs"]``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_tissue(8000, 60, n_programs=3, rng=0), bin_size=40)
    >>> vr.tl.programs(bins)
    >>> int(bins.var.loc[bins.var["pattern"] == "program", "vrmle_program"].nunique())
    3
    """
    check_anndata(bins)
    keys.check_key(key_added)
    noun = kind_of(bins).noun
    min_genes = min_genes if min_genes is not None else 4 if noun == GENE.noun else 2
    if not (
        isinstance(resolution, Real) and 0 < resolution < np.inf and isinstance(min_genes, Integral) and min_genes > 1
    ):
        raise ValueError(
            f"resolution={resolution!r} with min_genes={min_genes!r} is not allowed. Pass a positive number, and a "
            "whole number of at least 2."
        )
    columns = None if genes is None else find_genes(bins, genes)
    if columns is not None and len(columns) > most_genes():
        raise MemoryError(
            f"{len(columns):,} genes were given, and the free memory can compare {most_genes():,}. Pass fewer."
        )
    bins = copied(bins) if copy else bins
    entry = current_screen(bins, key_added, Places(layer, library_key, spatial_key), n_jobs)
    places = Places(layer).or_else(places_of(bins, entry))
    problem = read_counts(bins, Update(), places, recipe=entry["settings"]["design"], advise=False)
    found = find_programs(
        problem,
        _spatial_genes(bins, entry) if columns is None else columns,
        entry["results"]["score"].reindex(bins.var_names.astype(object)).to_numpy(),
        resolution / (1 + resolution),
        min_genes,
        n_jobs,
    )
    if found.scores.shape[1]:
        logger.info(
            f"{found.table['program'].count():,} of {len(found.table):,} spatial {noun}s fall into "
            f"{found.scores.shape[1]} program{'s' * (found.scores.shape[1] > 1)}."
        )
    else:
        reason = (
            f"no {min_genes} of the {len(found.table):,} {noun}s share a pattern"
            if len(found.table)
            else f"no {noun} is spatial"
        )
        logger.warning(f"There are no programs: {reason}.")

    update = Update()
    settings = problem.settings(resolution=float(resolution), min_genes=int(min_genes))
    settings["genes"] = None if columns is None else list(bins.var_names[columns])
    reads = problem.reads(screen=key_added, spatial_genes=columns is None)
    PROGRAMS.store(
        update, key_added, problem.sources, reads, settings, genes=found.table, correlation=found.correlation
    )
    update.var[keys.prefixed(key_added, "program")] = (
        found.table["program"].reindex(bins.var_names.astype(object)).array
    )
    update.obsm[PROGRAMS.key(key_added)] = found.scores
    update.apply(bins)
    return bins if copy else None


def _spatial_genes(bins: AnnData, entry: dict[str, Any]) -> np.ndarray:
    table = entry["results"].reindex(bins.var_names.astype(object))
    spatial = np.flatnonzero((table["pval_adj"] < FDR_LEVEL).to_numpy() & is_gene(bins))
    if len(spatial) > (most := most_genes()):
        warn(
            f"The free memory can compare {most:,} of the {len(spatial):,} spatial genes. Keeping those that rank best."
        )
    return spatial[np.argsort(table["rank"].to_numpy()[spatial])[:most]]
