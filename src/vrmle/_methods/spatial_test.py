"""The one driver of the score test: for the screen, for each cell type, and for calibration."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import by_gene, scatter
from vrmle._core.linalg.responses import Responses
from vrmle._core.linalg.scratch import Scratch
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper
from vrmle._core.stats.pyramid import Pyramid
from vrmle._core.stats.score_test import Measured, ScoreTest
from vrmle._core.stats.strength import Strength
from vrmle._data.problem import Problem
from vrmle._data.reading.features import CELL_TYPE, kind_of


class SpatialTest:
    """Its arrays are in the graph's order. It keeps nothing of the AnnData, so that it can be sent to Dask."""

    def __init__(self, problem: Problem) -> None:
        order = problem.graph.order
        cells = problem.layout.cells_of_grid()[order]
        pyramid = Pyramid(problem.graph.adjacency, cells, problem.neighbours.level[order], problem.layout.spacing)
        if problem.has_counts:
            self._test = _test_of_counts(problem, pyramid, cells)
            divisor = problem.library[order]
        else:
            self._test = _test_of_values(problem, pyramid)
            divisor = np.ones(len(order))
        rows = problem.rows[order]
        self._rates = Responses(rows, divisor, divisor, log=False, standardise=False, counts=problem.has_counts)
        self._scratch = Scratch()

    def measure(self, values: sparse.csc_matrix) -> list[Measured]:
        """The passes over some genes' ``values``, a block at a time."""
        rates = self._rates.quotients(values)
        room = self._scratch.get("block", rates.shape[0], LANES)
        blocks = split(np.arange(rates.shape[1]), LANES)
        return [self._test.measure(scatter([(rates, gene) for gene in block], room)) for block in blocks]

    def evaluate(self, measured: Sequence[Measured], n_genes: int) -> pd.DataFrame:
        """A row for each gene. Only the last of the blocks may be partly empty."""
        return pd.DataFrame(self._test.evaluate(measured))[:n_genes]

    def run(self, matrix: sparse.csr_matrix, mapper: Mapper) -> pd.DataFrame:
        """Both, for every column of a matrix of counts. A single count leaves nothing to test."""

        def measure(genes: np.ndarray) -> tuple[Measured, np.ndarray]:
            values = by_gene(matrix, self._rates.rows, genes)
            return self.measure(values)[0], values.T @ (self._rates.divisor > 0)

        measured, totals = zip(*mapper(measure, split(np.arange(matrix.shape[1]), LANES)), strict=True)
        table = self.evaluate(measured, matrix.shape[1])
        return table.where(pd.Series(np.concatenate(totals) > 1), axis=0)


def _test_of_counts(problem: Problem, pyramid: Pyramid, cells: np.ndarray) -> ScoreTest:
    order = problem.graph.order
    design = problem.design
    level = problem.neighbours.level[order]
    library = problem.library[order]
    depth = design.depth[order]
    n_cells = design.n_cells[order]
    if not problem.layout.has_cells or kind_of(problem.sources.adata) is CELL_TYPE:
        # A spot's library mostly counts its cells, and so traces the anatomy: a free slope on it would
        # absorb real patterns. Depth is then an offset and nothing more. The library of cell types is their number.
        depth = depth[:, :0]
        n_cells = np.zeros(len(order))
    strength = Strength(problem.neighbours.touching[order][:, order], cells, level, library)
    return ScoreTest(pyramid, level, design.covariates[order], depth, library, n_cells, strength)


def _test_of_values(problem: Problem, pyramid: Pyramid) -> ScoreTest:
    order = problem.graph.order
    design = problem.design
    depth = design.depth[order]
    if design.library is not None:  # normalising leaves a curved dependence on depth
        centred = depth[:, 0] - depth[:, 0].mean()
        depth = np.column_stack([depth, centred**2, centred**3])
    level = problem.neighbours.level[order]
    return ScoreTest(pyramid, level, design.covariates[order], depth, weights=design.n_cells[order], n_cells=None)
