"""Fit and test genes in blocks, on threads. An engine can be pickled, so Dask workers run the same code."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.estimates import COLUMNS, estimate
from vrmle._core.icar.solver import Residuals, Solver
from vrmle._core.icar.staged import LEAST_DF, StagedSolver
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import by_gene, scatter
from vrmle._core.linalg.scratch import Scratch
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper, serial
from vrmle._core.stats.score_test import Measured
from vrmle._run.problem import Problem

#: The stored entries, and the genes, that are taken at a time. The more there are, the fuller the second stage's
#: blocks.
_CHUNK_ENTRIES, _CHUNK_GENES = 16_000_000, 4096
#: Blocks that are cut from the matrix in one pass, at most.
_SPAN = 8
_OF_COUNTS = ("spatial_cv", "spatial_cv_low", "spatial_cv_high", "mean_count")


@dataclass(frozen=True)
class _Span:
    """Some genes' responses, and what their test has measured."""

    responses: sparse.csc_matrix
    failed: np.ndarray
    mean_count: np.ndarray
    measured: list[Measured]


class Engine:
    """A screen tests its genes, and places their nodes in two stages. A fit gives every gene every node."""

    def __init__(self, problem: Problem, is_screen: bool, mapper: Mapper = serial) -> None:
        self.responses, graph = problem.responses(), problem.graph
        self._n_cells, self._scratch = problem.design.n_cells.sum(), Scratch()
        # Two chains of like length. Each leaves some of what it finds in the graph.
        steps = [
            lambda: (graph.typical_variance, graph.spectrum(problem.weights[graph.order])),
            lambda: (graph.panels, problem.test() if is_screen else None, problem.model()),
        ]
        (_, spectrum), (_, self._test, model) = mapper(lambda step: step(), steps)
        self.solver = (
            StagedSolver(model, spectrum) if is_screen and model.df >= LEAST_DF else Solver(model, spectrum=spectrum)
        )

    def _block(self, columns: list[tuple[sparse.csc_matrix, int]]) -> np.ndarray:
        return scatter(columns, self._scratch.get("block", len(self.responses.rows), LANES))

    def _prepare(self, matrix: sparse.csr_matrix, genes: np.ndarray, advance: Callable[[float], object]) -> _Span:
        """The genes are cut from the matrix once, for the fit and for the test."""
        values, measured = by_gene(matrix, self.responses.rows, genes), []
        responses, _, failed = self.responses.of(values)
        for gene in np.flatnonzero(failed):
            values.data[values.indptr[gene] : values.indptr[gene + 1]] = 0
        if self._test is not None:
            test, rates = self._test[0], self._test[1].quotients(values)
            for block in split(np.arange(len(genes)), LANES):
                measured.append(test.measure(self._block([(rates, gene) for gene in block])))
        advance(len(genes) // 3)
        return _Span(responses, failed, np.asarray(values.sum(axis=0)).ravel() / self._n_cells, measured)

    def _chunk(
        self,
        matrix: sparse.csr_matrix,
        genes: np.ndarray,
        mapper: Mapper,
        n_threads: int,
        advance: Callable[[float], object],
    ) -> pd.DataFrame:
        size = LANES * int(np.clip(len(genes) // LANES // (3 * n_threads), 1, _SPAN))
        spans = mapper(lambda part: self._prepare(matrix, part, advance), split(genes, size))

        def source(block: np.ndarray) -> Residuals:
            columns = [(spans[gene // size].responses, gene % size) for gene in block.tolist()]
            return Residuals.of(self.solver.model, self._block(columns))

        if isinstance(self.solver, StagedSolver):
            estimates = self.solver.estimate(source, len(genes), mapper)
        else:
            estimates = estimate(self.solver, self.solver.quadratic_series(source, len(genes), mapper))
        advance(len(genes) - sum(len(span.failed) // 3 for span in spans))
        columns = {name: getattr(estimates, name) for name in COLUMNS}
        columns["status"][np.concatenate([span.failed for span in spans])] = "failed"
        tests = self._tested(spans)
        return pd.DataFrame(
            columns
            | {name: np.where(np.isnan(estimates.elbo), np.nan, values[: len(genes)]) for name, values in tests.items()}
        )

    def _tested(self, spans: list[_Span]) -> dict[str, np.ndarray]:
        if self._test is None:
            return {}
        found = self._test[0].evaluate([block for span in spans for block in span.measured])
        if not self.responses.counts:
            return found | dict.fromkeys(_OF_COUNTS, np.full(len(found["pval"]), np.nan))
        return found | {"mean_count": np.concatenate([span.mean_count for span in spans])}

    @staticmethod
    def chunk_size(matrix: sparse.csr_matrix) -> int:
        return LANES * max(1, int(min(_CHUNK_GENES, _CHUNK_ENTRIES * matrix.shape[1] / max(matrix.nnz, 1)) // LANES))

    def run(
        self,
        matrix: sparse.csr_matrix,
        genes: np.ndarray,
        mapper: Mapper,
        n_threads: int,
        advance: Callable[[float], object] = int,
    ) -> pd.DataFrame:
        """One row for each of ``genes``, in their order."""
        chunks = split(genes, self.chunk_size(matrix))
        return pd.concat(
            [self._chunk(matrix, chunk, mapper, n_threads, advance) for chunk in chunks], ignore_index=True
        )
