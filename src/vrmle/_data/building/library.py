"""The library size: each unit's raw count over the whole panel of genes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import members
from vrmle._core.log import Doubt, Note, Notice
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.ownership import is_own_library
from vrmle._data.keeping.provenance import Action, Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.features import GENE, is_gene, kind_of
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
    update.obs[keys.LIBRARY_SIZE] = library
    update.obsm[keys.OWN_LIBRARY] = library[:, None].copy()
    update.setup["library"] = sources.stamp()


def stored_library(adata: AnnData) -> np.ndarray | None:
    """As it is, for values that cannot be summed to check it."""
    return read_depth(in_memory(adata.obs), keys.LIBRARY_SIZE) if keys.LIBRARY_SIZE in adata.obs else None


@dataclass(frozen=True)
class Library:
    sizes: np.ndarray
    #: Whether it was summed now, since the stored one is missing or outdated.
    is_summed: bool
    notices: list[Notice]


def open_library(sources: Sources) -> Library:
    """The library size for these counts."""
    library, is_verified = _stored_or_summed(sources, sources.totals)
    if kind_of(sources.adata) is not GENE:  # the doubts are about genes' counts
        return replace(library, notices=[notice for notice in library.notices if not notice.is_serious])
    if is_verified:
        return library
    doubts = doubts_about_library(library.sizes, sources.totals, sources.adata.n_vars, keys.LIBRARY_SIZE)
    return replace(library, notices=[*library.notices, *doubts])


def library_of_cells(sources: Sources, totals: np.ndarray) -> Library:
    """For binning: the cells' own column, unless it is outdated or cannot be their depth. Otherwise ``totals``."""
    try:
        library, is_verified = _stored_or_summed(sources, totals)
    except ValueError as error:  # nobody named the column, so it must not stop the run
        return Library(totals, True, [Doubt(f"Summing the counts for the library size, since {error}")])
    if np.array_equal(library.sizes, totals):
        return Library(totals, True, library.notices)
    remedy = "Summing the counts instead."
    doubts = doubts_about_library(library.sizes, totals, sources.adata.n_vars, keys.LIBRARY_SIZE, remedy)
    if doubts and not is_verified:
        return Library(totals, True, [*library.notices, *doubts])
    note = Note("Taking the cells' library size from obs['library_size'].")
    return replace(library, notices=[*library.notices, note])


def _stored_or_summed(sources: Sources, totals: np.ndarray) -> tuple[Library, bool]:
    """The stored library size, or the ``totals`` if they should take its place; and whether it is beyond doubt."""
    adata = sources.adata
    sizes = stored_library(adata)
    if sizes is None:
        return Library(totals, True, list(_about_totals(adata, totals))), True
    if not is_own_library(adata, sizes) or np.allclose(sizes, totals, rtol=1e-6, atol=0):
        return Library(sizes, False, []), False
    verdict = sources.judge("library size", entries.read_setup(adata).get("library"))
    if verdict.action is Action.REBUILD:
        return Library(totals, True, [Note(f"Summing the library size again, since {verdict.reason}.")]), True
    doubts = verdict.doubts("the library size was summed,", "Put the whole panel's totals in obs['library_size'].")
    return Library(sizes, False, [*doubts]), verdict.verified


def doubts_about_one_gene(sources: Sources, library: Library) -> Iterator[Doubt]:
    if sources.adata.n_vars == 1 and np.array_equal(sources.totals, library.sizes):
        yield Doubt(
            "The library size is the count of this one gene, so depth explains all of it. Keep the whole panel and "
            f"name the gene with genes=, or name the column of the cells' totals with {option('library_size')} when "
            "you bin."
        )


def doubts_about_library(
    library: np.ndarray, totals: np.ndarray, n_genes: int, name: str, remedy: str = _USE_TOTALS
) -> list[Doubt]:
    """One, if ``library`` cannot be the depth of these counts.

    It may be larger than their ``totals``, when genes have been dropped, or in proportion, as size factors are.
    """
    both = (library > 0) & (totals > 0)
    if both.sum() < 20 or np.allclose(library, totals, rtol=1e-6, atol=0):
        return []
    given = np.log(library[both])
    summed = np.log(totals[both])
    if np.std(summed - given) < 0.1 or summed.std() == 0:
        return []
    covariance = np.mean((given - given.mean()) * (summed - summed.mean()))
    slope = covariance / max(given.var(), 1e-12)
    correlation = covariance / max(given.std() * summed.std(), 1e-12)
    if np.mean(library < 0.95 * totals) > 0.1 and not (0.85 < slope < 1.18 and correlation > 0.9):
        found = "is below the sum of the counts, and not in proportion to it"
    elif given.std() < 1e-3 or (n_genes >= 50 and np.median(totals) >= 20 and (correlation < 0.5 or slope > 2)):
        found = "does not follow the sum of the counts"
    else:
        return []
    doubt = Doubt(
        f"The library size in obs[{name!r}] {found}. It may be a total of logged or normalised values, or of other "
        f"counts, and flat genes would be called spatial. {remedy}"
    )
    return [doubt]


def _about_totals(adata: AnnData, totals: np.ndarray) -> Iterator[Notice]:
    """Say when the sum over the features at hand is not the whole panel's depth."""
    if left_out := int((~is_gene(adata)).sum()):
        yield Note(f"{left_out:,} features are controls or proteins, and stay out of the library size.")
    obs = in_memory(adata.obs)
    var = in_memory(adata.var)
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
        found = f"are part of the {adata.raw.n_vars:,} in .raw"
        remedy = _KEEP_THE_PANEL
    elif "highly_variable" in var and bool(pd.Series(var["highly_variable"]).eq(True).all()):
        found = "are all highly variable"
        remedy = _KEEP_THE_PANEL
    else:
        return
    yield Doubt(
        f"The library size is the sum over {adata.n_vars:,} genes that {found}. Their own patterns then pass for "
        f"depth, and flat genes are called spatial. {remedy}."
    )


def thin_units(library: np.ndarray, sample: np.ndarray, min_counts: float | None = None) -> np.ndarray:
    """A mask of the units with next to nothing in them: by default, under a tenth of their sample's median."""
    if min_counts is not None:
        return library < min_counts
    medians = np.array([np.median(library[rows]) if len(rows) else 0 for rows in members(sample)])
    return library < _THIN * medians[sample]
