"""Fit and test genes in blocks, on threads. An engine can be pickled, so Dask workers run the same code."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.estimates import COLUMNS, estimate
from vrmle._core.icar.model import Model
from vrmle._core.icar.solver import Residuals, Solver
from vrmle._core.icar.staged import LEAST_DF, StagedSolver
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import by_gene, scatter, take_columns
from vrmle._core.linalg.scratch import Scratch
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper, serial
from vrmle._core.stats.score_test import Measured
from vrmle._data.problem import Problem
from vrmle._methods.spatial_test import SpatialTest
from vrmle._parallel.dask import count_slots, memory_limits, spread
from vrmle._parallel.threads import count_threads, threads

#: The stored entries, and the genes, that are taken at a time. The more there are, the fuller the second stage's
#: blocks.
_CHUNK_ENTRIES = 16_000_000
_CHUNK_GENES = 4096
#: Blocks that are cut from the matrix in one pass, at most.
_SPAN = 8
#: Stored entries sent with one task, about 100 MB, unless a single block of genes has more.
_TASK_ENTRIES = 12_000_000
#: The share of a worker's memory limit that the factors may take. Dask starts to spill at 0.6.
_FACTOR_SHARE = 0.4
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
        self.responses = problem.responses()
        is_kept = ~problem.set_aside[problem.rows]
        #: Sums a gene's counts, in the graph's order, into its mean count a cell.
        self._per_cell = is_kept[problem.graph.order] / problem.design.n_cells[is_kept].sum()
        self._scratch = Scratch()
        graph = problem.graph

        # Two chains of work of like length. Each leaves some of what it finds in the graph.
        def find_spectrum() -> tuple[float, float]:
            graph.typical_variance  # noqa: B018
            return graph.spectrum(problem.weights[graph.order])

        def set_up() -> tuple[SpatialTest | None, Model]:
            graph.panels  # noqa: B018
            return SpatialTest(problem) if is_screen else None, problem.model()

        spectrum, (self._test, model) = mapper(lambda chain: chain(), [find_spectrum, set_up])
        is_staged = is_screen and model.df >= LEAST_DF
        self.solver = StagedSolver(model, spectrum) if is_staged else Solver(model, spectrum=spectrum)

    def _block(self, columns: list[tuple[sparse.csc_matrix, int]]) -> np.ndarray:
        return scatter(columns, self._scratch.get("block", len(self.responses.rows), LANES))

    def _prepare(self, matrix: sparse.csr_matrix, genes: np.ndarray, advance: Callable[[float], object]) -> _Span:
        """The genes are cut from the matrix once, for the fit and for the test."""
        values = by_gene(matrix, self.responses.rows, genes)
        responses, _, failed = self.responses.of(values)
        for gene in np.flatnonzero(failed):
            values.data[values.indptr[gene] : values.indptr[gene + 1]] = 0
        measured = [] if self._test is None else self._test.measure(values)
        advance(len(genes) // 3)
        return _Span(responses, failed, values.T @ self._per_cell, measured)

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
        if self._test is not None:
            for name, values in self._tested(self._test, spans, len(genes)).items():
                columns[name] = np.where(np.isnan(estimates.elbo), np.nan, values)
        return pd.DataFrame(columns)

    def _tested(self, test: SpatialTest, spans: list[_Span], n_genes: int) -> pd.DataFrame:
        found = test.evaluate([block for span in spans for block in span.measured], n_genes)
        if not self.responses.counts:
            return found.assign(**dict.fromkeys(_OF_COUNTS, np.nan))
        return found.assign(mean_count=np.concatenate([span.mean_count for span in spans]))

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


def screen_genes(
    problem: Problem, genes: np.ndarray, n_jobs: int | None, client: Any, advance: Callable[[float], object]
) -> pd.DataFrame:
    """A row for each of ``genes``, from this process or from a Dask ``client``."""
    with threads(n_jobs) as mapper:
        engine = Engine(problem, is_screen=True, mapper=mapper)
        if client is None:
            return engine.run(problem.sources.matrix, genes, mapper, count_threads(n_jobs), advance)
    return _screen_on_cluster(client, engine, problem.sources.matrix, genes, n_jobs or 1, advance)


def _screen_on_worker(engine: Engine, columns: sparse.csr_matrix, mapper: Mapper, n_threads: int) -> pd.DataFrame:
    return engine.run(columns, np.arange(columns.shape[1]), mapper, n_threads)


def _screen_on_cluster(
    client: Any,
    engine: Engine,
    matrix: sparse.csr_matrix,
    genes: np.ndarray,
    n_jobs: int,
    advance: Callable[[int], object],
) -> pd.DataFrame:
    """A worker factors on first use. If it cannot keep the factors, its threads share each wave of them."""
    forms = engine.solver.forms
    forms.are_kept |= forms.bytes <= _FACTOR_SHARE * min(memory_limits(client), default=0)
    size = engine.chunk_size(matrix)
    if forms.are_kept:
        fair_share = len(genes) / (4 * count_slots(client))
        most_to_send = _TASK_ENTRIES * matrix.shape[1] / max(matrix.nnz, 1)
        size = LANES * max(1, int(min(fair_share, most_to_send) // LANES))
    chunks = split(genes, size)

    def arguments(chunk: np.ndarray) -> tuple[sparse.csr_matrix]:
        return (take_columns(matrix, chunk),)

    tables = {}
    with closing(spread(client, engine, _screen_on_worker, chunks, arguments, n_jobs, not forms.are_kept)) as done:
        for number, table in done:
            tables[number] = table
            advance(len(table))
    return pd.concat([tables[number] for number in range(len(chunks))], ignore_index=True)
