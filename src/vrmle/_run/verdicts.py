"""Whether a change within a cell type is its own, or could have leaked in from its neighbours."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.simd import LANES
from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._core.stats.leak_guard import FOREIGN_RATIO
from vrmle._run.cell_types import TypeBins

CHANGE_VERDICTS = ("changed", "spillover", "not_changed")
#: A few strong genes move every other gene's share a little, so a smaller log₂ fold than this is no change.
_LEAST_FOLD = 0.2
#: The part of its change that must be left without the leak, for a gene that is foreign to the type.
_LEFT_OF_FOREIGN = 0.7

#: From a type's counts in its bins to a table with the columns ``change`` and ``pval``. Its rows go through all genes,
#: once for each question.
Test = Callable[[sparse.csr_matrix], pd.DataFrame]


def judge_changes(own: TypeBins, found: pd.DataFrame, fold: pd.Series, test: Test) -> dict[str, Any]:
    """The ``verdict`` and ``source`` of each row of ``found``: ``test`` of the counts as they are, with its FDR.

    A change must keep its sign, and stay significant, when the seen leak, the unseen leak or both are taken off twice
    over.
    """
    n_genes, change = own.problem.matrix.shape[1], found["change"].to_numpy()
    is_found = ((found["pval_adj"] < FDR_LEVEL) & (fold.abs() > _LEAST_FOLD)).to_numpy()
    genes, survives = np.unique(np.flatnonzero(is_found) % n_genes), is_found.copy()
    if len(genes):
        seen, unseen = _leaks(own, genes)
        least = np.where(np.resize(own.guard.homes.ratio, len(found)) < FOREIGN_RATIO, _LEFT_OF_FOREIGN, 0)
        for leak in [seen, unseen, seen + unseen] if unseen.nnz else [seen]:
            again = test((own.problem.matrix - leak).sorted_indices())
            survives &= (again["pval"].to_numpy() < FDR_LEVEL) & (
                again["change"].to_numpy() * change > least * change**2
            )
    verdict = np.select([survives, is_found], CHANGE_VERDICTS[:2], CHANGE_VERDICTS[2])
    return {"verdict": verdict, "source": own.sources(verdict == "spillover").to_numpy()}


def _leaks(own: TypeBins, genes: np.ndarray) -> list[sparse.csr_matrix]:
    """The seen and the unseen leak of ``genes``, at their largest likely scales, in the shape of the type's counts."""
    parts = []
    for block in split(genes, LANES):
        effects = own.guard.largest_likely(block, *own.counts_and_leaks(block))
        parts.append([sparse.csr_matrix(each.astype(np.float32)) for each in effects])
    to_all = sparse.csr_matrix(
        (np.ones(len(genes), np.float32), (np.arange(len(genes)), genes)), (len(genes), own.problem.matrix.shape[1])
    )
    return [sparse.hstack(each, format="csr") @ to_all for each in zip(*parts, strict=True)]
