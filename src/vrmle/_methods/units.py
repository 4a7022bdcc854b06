"""The units that a question is asked of."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.log import Doubt, Notice
from vrmle._data.problem import Problem
from vrmle._data.reading.features import genes_alone
from vrmle._data.reading.questions import Regions

#: A cell type needs this many cells on either side of a comparison.
LEAST_CELLS_A_SIDE = 20

#: From counts in the units to a table with the columns ``change`` and ``pval``. Its rows go through all genes, once
#: for each question.
Test = Callable[[sparse.csr_matrix], pd.DataFrame]


@dataclass(frozen=True)
class LeftOut(Doubt):
    """A region or a subject that a question could not be asked of."""


class Units:
    """The data's own bins or spots. ``OneType`` gives the bins of one cell type the same face."""

    def __init__(
        self, problem: Problem, genes: pd.Index, matrix: sparse.csr_matrix, rows: np.ndarray, samples: np.ndarray
    ) -> None:
        self.problem = problem
        #: The names and the counts of the genes to test.
        self.genes = genes
        self.matrix = matrix
        #: The rows and the samples of the data that are in these units.
        self.rows = rows
        self.samples = samples

    @staticmethod
    def of(problem: Problem) -> "Units":
        genes, matrix = genes_alone(problem.sources.adata, problem.matrix)
        return Units(problem, genes, matrix, problem.rows, np.arange(len(problem.layout.members)))

    def means(self, values: Any) -> Any:
        """Each unit's value, from those of the data's rows."""
        return values

    def regions(self, regions: Regions) -> Regions:
        """Each unit's region, from those of the data's rows."""
        return regions

    def are_enough(self, n_rows: Any, least_cells: int) -> np.ndarray:
        """Whether so many of the data's rows are enough to test. Only rows that are cells of a type are counted."""
        return np.ones(np.shape(n_rows), dtype=bool)

    def verdicts(self, found: pd.DataFrame, fold: pd.Series, test: Test) -> dict[str, Any]:
        """Further columns for ``found``, which is the ``test`` of the counts with its ``pval_adj``."""
        return {}

    @property
    def expected_beside(self) -> dict[str, sparse.csr_matrix]:
        """Counts that could pass for the units' own, and so are to be shown beside them."""
        return {}

    @property
    def shown_beside_each_other(self) -> dict[str, sparse.csr_matrix]:
        """Those, with the units' own. Without any, a map shows the counts better."""
        return {"share": self.matrix} | self.expected_beside if self.expected_beside else {}

    def by_gene(self, values: np.ndarray, n_questions: int) -> Any:
        """A row of ``values`` for each gene, in the form in which it is stored."""
        return pd.DataFrame(values, self.genes).rename(columns=str)

    def about_the_bins(self, notices: Iterable[Notice]) -> list[Notice]:
        """Remarks on the size and depth of the bins are of use only where the user has made them."""
        return list(notices)
