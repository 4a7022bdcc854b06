"""The library size: each unit's raw count over the whole panel of genes."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import members
from vrmle._core.log import logger, warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.ownership import is_own_library
from vrmle._data.keeping.provenance import Action, Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import in_memory, read_depth

#: What scanpy, Seurat and the instruments call a cell's total.
_TOTALS = re.compile(
    r"(total|transcript|n|umi|raw)[_.]?(counts?|umis?|transcripts)|nCount_(?!neg|false|blank|control|adt|prot).*", re.I
)
#: A unit with less than this share of its sample's median library is debris or an edge.
_THIN = 0.1
_KEEP_THE_PANEL = "Keep the whole panel and choose with genes=, or put its raw totals in obs['library_size']"
_USE_TOTALS = "Use the raw totals of the whole panel, or leave the column out to have the counts summed."


def claim(update: Update, sources: Sources, library: np.ndarray) -> None:
    """Store a library size that was summed here, so that it can be told from a user's and checked later."""
    update.obs[keys.LIBRARY_SIZE], update.obsm[keys.OWN_LIBRARY] = library, library[:, None].copy()
    update.setup["library"] = sources.stamp()


def stored_library(adata: AnnData) -> np.ndarray | None:
    """As it is, for values that cannot be summed to check it."""
    return read_depth(in_memory(adata.obs), keys.LIBRARY_SIZE) if keys.LIBRARY_SIZE in adata.obs else None


def current_library(sources: Sources, totals: np.ndarray, update: Update, advise: bool = True) -> np.ndarray:
    """The library size for counts with these ``totals``. One that is missing or outdated goes into ``update``."""
    library, verified = _kept_library(sources, totals, advise)
    if library is None:
        claim(update, sources, totals)
        return totals
    if advise and not verified:
        warn_if_implausible(library, totals, sources.adata.n_vars, keys.LIBRARY_SIZE)
    return library


def library_of_cells(sources: Sources, totals: np.ndarray) -> np.ndarray:
    """For binning: the cells' own column, unless it is outdated or cannot be their depth. Otherwise ``totals``."""
    try:
        library, verified = _kept_library(sources, totals, advise=True)
    except ValueError as error:  # nobody named the column, so it must not stop the run
        warn(f"Summing the counts for the library size, since {error}")
        return totals
    if library is None or np.array_equal(library, totals):
        return totals
    remedy = "Summing the counts instead."
    if not verified and warn_if_implausible(library, totals, sources.adata.n_vars, keys.LIBRARY_SIZE, remedy):
        return totals
    logger.info("Taking the cells' library size from obs['library_size'].")
    return library


def _kept_library(sources: Sources, totals: np.ndarray, advise: bool) -> tuple[np.ndarray | None, bool]:
    """The stored library size, or ``None`` if the totals should take its place; and whether it is beyond doubt."""
    adata = sources.adata
    library = stored_library(adata)
    if library is None:
        if advise:
            advise_on_totals(adata, totals)
        return None, False
    ours = is_own_library(adata, library)
    if not ours or np.allclose(library, totals, rtol=1e-6, atol=0):
        return library, False
    verdict = sources.judge("library size", entries.read_setup(adata).get("library"))
    if verdict.action is Action.REBUILD:
        logger.info(f"Summing the library size again, since {verdict.reason}.")
        return None, False
    if advise:
        verdict.enforce("the library size was summed,", "Put the whole panel's totals in obs['library_size'].")
    return library, verdict.verified


def warn_if_implausible(
    library: np.ndarray, totals: np.ndarray, n_genes: int, name: str, remedy: str = _USE_TOTALS
) -> bool:
    """Whether ``library`` cannot be the depth of these counts.

    It may be larger than their ``totals``, when genes have been dropped, or in proportion, as size factors are.
    """
    both = (library > 0) & (totals > 0)
    if both.sum() < 20 or np.allclose(library, totals, rtol=1e-6, atol=0):
        return False
    given, summed = np.log(library[both]), np.log(totals[both])
    if np.std(summed - given) < 0.1 or summed.std() == 0:
        return False
    covariance = np.mean((given - given.mean()) * (summed - summed.mean()))
    slope, correlation = covariance / max(given.var(), 1e-12), covariance / max(given.std() * summed.std(), 1e-12)
    if np.mean(library < 0.95 * totals) > 0.1 and not (0.85 < slope < 1.18 and correlation > 0.9):
        found = "is below the sum of the counts, and not in proportion to it"
    elif given.std() < 1e-3 or (n_genes >= 50 and np.median(totals) >= 20 and (correlation < 0.5 or slope > 2)):
        found = "does not follow the sum of the counts"
    else:
        return False
    warn(
        f"The library size in obs[{name!r}] {found}. It may be a total of logged or normalised values, or of other "
        f"counts, and flat genes would be called spatial. {remedy}"
    )
    return True


def advise_on_totals(adata: AnnData, totals: np.ndarray) -> None:
    """Say when the sum over the features at hand is not the whole panel's depth."""
    if left_out := int((~is_gene(adata)).sum()):
        logger.info(f"{left_out:,} features are controls or proteins, and stay out of the library size.")
    obs, var = in_memory(adata.obs), in_memory(adata.var)
    shares = {
        name: totals.sum() / values.sum()
        for name, values in obs.items()
        if _TOTALS.fullmatch(str(name)) and values.dtype.kind in "iuf" and values.sum() > 0
    }
    if any(0.8 <= share <= 1.001 for share in shares.values()):
        return
    if fuller := {name: share for name, share in shares.items() if share < 0.8}:
        name = max(fuller, key=lambda name: fuller[name])
        found = f"hold only {fuller[name]:.0%} of obs[{name!r}]"
        remedy = f"Pass {option('library_size', name)} when you bin, or copy it to obs['library_size']"
    elif adata.raw is not None and adata.n_vars < 0.8 * adata.raw.n_vars:
        found, remedy = f"are part of the {adata.raw.n_vars:,} in .raw", _KEEP_THE_PANEL
    elif "highly_variable" in var and bool(pd.Series(var["highly_variable"]).eq(True).all()):
        found, remedy = "are all highly variable", _KEEP_THE_PANEL
    else:
        return
    warn(
        f"The library size is the sum over {adata.n_vars:,} genes that {found}. Their own patterns then pass for "
        f"depth, and flat genes are called spatial. {remedy}."
    )


def thin_units(library: np.ndarray, sample: np.ndarray, min_counts: float | None = None) -> np.ndarray:
    """A mask of the units with next to nothing in them: by default, under a tenth of their sample's median."""
    if min_counts is not None:
        return library < min_counts
    medians = np.array([np.median(library[rows]) if len(rows) else 0 for rows in members(sample)])
    return library < _THIN * medians[sample]
