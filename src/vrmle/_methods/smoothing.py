"""Smooth genes in blocks, on threads or on Dask."""

import weakref
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.borrowing import GeneComponents
from vrmle._core.icar.smoother import Smoother
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import gather, take_columns
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.scratch import Scratch
from vrmle._core.linalg.simd import GROUP, LANES
from vrmle._core.mapper import Mapper
from vrmle._core.stats.dispersion import BetweenNeighbours
from vrmle._data.building.dispersion import stored_dispersion
from vrmle._data.building.measure import SCALE
from vrmle._data.keeping.fingerprints import digest
from vrmle._data.problem import Problem
from vrmle._data.reading.features import CELL_TYPE, GENE, is_gene, kind_of
from vrmle._parallel.dask import memory_limits, spread
from vrmle._parallel.threads import progress, threads

#: The values of a block of genes, of which a thread holds about twenty arrays.
_BLOCK_VALUES = 1_200_000


@dataclass(frozen=True)
class GeneMaps:
    #: The mean, and the low and high ends of its interval: (3, genes, units), in the order of the bins.
    values: np.ndarray
    table: pd.DataFrame


class Groundwork:
    """What the maps of all genes share. The last one is kept, for as long as its AnnData lives and stays as it is."""

    _kept: ClassVar[dict[Any, "Groundwork"]] = {}

    def __init__(self, problem: Problem) -> None:
        self.graph = problem.graph
        self.library = problem.exposure[problem.graph.order]
        self._dispersion = _known_dispersion(problem)
        self._panel: GeneComponents | None = None
        self._between: BetweenNeighbours | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Groundwork":
        bins = problem.sources.adata
        graph = problem.neighbours.touching
        stamp = problem.sources.stamp()
        links = problem.neighbours.adjacency
        known = np.nan_to_num(_known_dispersion(problem))
        inputs = stamp["counts"], problem.sources.totals, problem.exposure, known, is_gene(bins), problem.layout.local
        key = id(bins), digest(*inputs, links.data, links.indices, links.indptr, graph.indptr)
        if (found := cls._kept.get(key)) is None:
            cls._kept.clear()
            found = cls._kept[key] = cls(problem)
            weakref.finalize(bins, cls._kept.pop, key, None)
        return found

    def dispersion(self, problem: Problem, genes: np.ndarray, mapper: Mapper) -> np.ndarray:
        """For every gene: from its cells if that is known, or else, for ``genes``, from neighbouring units."""
        known = self._dispersion
        if blocks := split(np.sort(genes[~(known[genes] >= 1)]), LANES):
            between = self._between = self._between or BetweenNeighbours(
                problem.neighbours.touching, problem.layout.local, problem.exposure
            )
            found = mapper(
                lambda block: between.dispersion(gather(problem.matrix, problem.rows, block))[: len(block)], blocks
            )
            known[np.concatenate(blocks)] = np.concatenate(found)
        return np.where(known >= 1, known, 1)

    def panel(self, problem: Problem, mapper: Mapper) -> GeneComponents:
        if self._panel is None:
            totals = column_sums(problem.matrix)[0] * is_gene(problem.sources.adata)
            dispersion = self.dispersion(problem, GeneComponents.candidates(totals, self.graph.n_units), mapper)
            self._panel = GeneComponents(
                self.graph, self.library, problem.matrix, problem.rows[self.graph.order], totals, dispersion, mapper
            )
        return self._panel


def _known_dispersion(problem: Problem) -> np.ndarray:
    """Binning has measured it about each gene's share, and with any debris. NaN where it has to be found now."""
    if problem.set_aside.any() or "relative_to" in problem.design.recipe:
        return np.full(problem.matrix.shape[1], np.nan)
    return stored_dispersion(problem.sources)


def smooth_genes(problem: Problem, genes: np.ndarray, borrow: bool, n_jobs: int | None, client: Any = None) -> GeneMaps:
    shared = Groundwork.of(problem)
    matrix = problem.matrix
    kind = kind_of(problem.sources.adata)
    borrow = borrow and kind is GENE  # sets share genes and types share cells, so each would predict itself
    values = np.empty((3, len(genes), len(problem.rows)), np.float32)
    tables = {}
    by_column = np.argsort(genes, kind="stable")
    size = GROUP * int(np.clip(_BLOCK_VALUES // len(problem.rows) // GROUP, 1, LANES // GROUP // 2))

    with threads(n_jobs) as mapper, progress(len(genes), "Smoothing") as bar:
        dispersion = shared.dispersion(problem, genes, mapper)
        smoother = Smoother(shared.graph, shared.library, shared.panel(problem, mapper) if borrow else None, Scratch())

        def keep(places: np.ndarray, maps: GeneMaps) -> None:
            values[:, places] = maps.values
            tables[places[0]] = maps.table.set_axis(places)
            bar.update(len(places))

        if client is None:

            def run(places: np.ndarray) -> None:
                chosen = genes[places]
                keep(places, _smooth_block(smoother, matrix, chosen, chosen, dispersion[chosen]))

            mapper(run, split(by_column, size))
        else:
            _on_cluster(client, smoother, matrix, genes, split(by_column, size), dispersion, keep)
    if kind is CELL_TYPE:  # a type can fill a bin, and the model knows no such limit
        np.minimum(values, SCALE, out=values)
    return GeneMaps(values, pd.concat(tables.values()).sort_index())


def _smooth_block(
    smoother: Smoother, matrix: sparse.csr_matrix, columns: np.ndarray, genes: np.ndarray, dispersion: np.ndarray
) -> GeneMaps:
    """The ``columns`` of ``matrix`` hold the panel's ``genes``."""
    counts = np.ascontiguousarray(gather(matrix, smoother.graph.order, columns)[:, : len(columns)].T)
    found = smoother.smooth(counts, genes, dispersion)
    values = (SCALE * np.array([found.mean, found.low, found.high])).astype(np.float32)
    table = {"status": found.status, "precision": found.precision, "dispersion": dispersion, "borrowed": found.borrowed}
    return GeneMaps(values.take(smoother.graph.position, axis=2), pd.DataFrame(table))


def _task(
    smoother: Smoother, columns: sparse.csr_matrix, genes: np.ndarray, dispersion: np.ndarray, *_: Any
) -> GeneMaps:
    return _smooth_block(smoother, columns, np.arange(len(genes)), genes, dispersion)


def _on_cluster(
    client: Any,
    smoother: Smoother,
    matrix: sparse.csr_matrix,
    genes: np.ndarray,
    chunks: list[np.ndarray],
    dispersion: np.ndarray,
    keep: Callable[[np.ndarray, GeneMaps], None],
) -> None:
    def arguments(places: np.ndarray) -> tuple[Any, ...]:
        return take_columns(matrix, genes[places]), genes[places], dispersion[genes[places]]

    memory_limits(client)  # says so if there is no worker
    with closing(spread(client, smoother, _task, chunks, arguments, n_jobs=1)) as done:
        for number, maps in done:
            keep(chunks[number], maps)
