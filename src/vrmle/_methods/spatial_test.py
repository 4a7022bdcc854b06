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
            divisor = problem.exposure[order]
        else:
            self._test = _test_of_values(problem, pyramid)
            divisor = np.ones(len(order))
        rows = problem.rows[order]
        self._rates = Responses(rows, divisor, divisor, log=False, standardise=False, counts=problem.has_counts)
        self._scratch = Scratch()

    def measure(self, values: sparse.csc_matrix) -> list[Measured]:
        """The passes over some genes' ``values``, a block at a time."""
        rates = self._rates.quotients(values)
        return [self._measure_block(rates, block) for block in split(np.arange(rates.shape[1]), LANES)]

    def _measure_block(self, rates: sparse.csc_matrix, genes: np.ndarray) -> Measured:
        room = self._scratch.get("block", rates.shape[0], LANES)
        return self._test.measure(scatter([(rates, gene) for gene in genes], room))

    def evaluate(self, measured: Sequence[Measured], n_genes: int) -> pd.DataFrame:
        """A row for each gene. Only the last of the blocks may be partly empty."""
        return pd.DataFrame(self._test.evaluate(measured))[:n_genes]

    def run(self, matrix: sparse.csr_matrix, mapper: Mapper, genes: np.ndarray | None = None) -> pd.DataFrame:
        """Both, for these columns of a matrix or for all. A gene that no model could be fitted to gets NaN."""
        genes = np.arange(matrix.shape[1]) if genes is None else genes

        def measure(block: np.ndarray) -> Measured:
            rates, _, _ = self._rates.of(by_gene(matrix, self._rates.rows, block))
            return self._measure_block(rates, np.arange(len(block)))

        return self.evaluate(mapper(measure, split(genes, LANES)), len(genes))


def _test_of_counts(problem: Problem, pyramid: Pyramid, cells: np.ndarray) -> ScoreTest:
    order = problem.graph.order
    design = problem.design
    level = problem.neighbours.level[order]
    library = problem.exposure[order]
    depth = design.depth[order]
    n_cells = design.n_cells[order]
    is_amount = "relative_to" in design.recipe
    if is_amount or not problem.layout.has_cells or kind_of(problem.sources.adata) is CELL_TYPE:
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
    if depth.size:  # normalising leaves a curved dependence on depth
        centred = depth[:, 0] - depth[:, 0].mean()
        depth = np.column_stack([depth, centred**2, centred**3])
    level = problem.neighbours.level[order]
    return ScoreTest(pyramid, level, design.covariates[order], depth, weights=design.n_cells[order], n_cells=None)
