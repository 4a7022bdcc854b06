"""One cell type's own bins, with what its neighbours leak into them. Every question within types starts here."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.grid import choose_size, lay_grid
from vrmle._core.geometry.layout import Layout
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.margins import column_sums
from vrmle._core.log import logger, quiet, warn
from vrmle._core.mapper import Mapper
from vrmle._core.options import option
from vrmle._core.stats.leak_guard import Guard
from vrmle._core.stats.spillover import Surroundings, estimate_leak
from vrmle._data import keys
from vrmle._data.building.dispersion import keep_dispersion
from vrmle._data.building.library import current_library
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.annotations import UNLABELLED, read_types
from vrmle._data.reading.counts import check_counts
from vrmle._data.reading.fields import check_gene_names, in_memory
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.places import Places
from vrmle._data.reading.samples import advise_on_sections
from vrmle._run.problem import read_counts
from vrmle._run.sums import sum_cells
from vrmle._run.threads import count_threads, progress, threads

MIN_CELLS = 50
#: The test's power comes from the number of neighbouring pairs, so a type gets about this many bins, with between the
#: fewest and the most of its cells in each.
_BINS, _FEWEST_CELLS, _MOST_CELLS = 1000, 1.5, 6

T = TypeVar("T")


@dataclass(frozen=True)
class Typed:
    """Cells with their types. Unlabelled cells are the last kind."""

    counts: sparse.csr_matrix
    depth: np.ndarray
    layout: Layout
    kind: np.ndarray
    names: list[str]

    @cached_property
    def shares(self) -> np.ndarray:
        """Each gene's share in each kind, (kinds, genes). That of a kind with few cells leans towards the tissue's."""
        counts, depth = column_sums(self.counts, self.kind), np.bincount(self.kind, self.depth)[:, None]
        prior = 20 * self.depth.mean()
        return (counts + prior * counts.sum(axis=0) / depth.sum()) / (depth + prior)


def read_typed(
    cells: AnnData, groupby: str, places: Places, advise: bool = True, argument: str = "groupby"
) -> tuple[Typed, Sources]:
    layout, obs = read_layout(cells, places.library_key, places.spatial_key), in_memory(cells.obs)
    if layout.shape != "points":
        raise ValueError("These are bins, which mix cell types. Pass the cells that they were made from.")
    check_gene_names(cells.var_names)
    kind, names = read_types(obs, groupby, argument)
    sources = Sources(cells, layout, places.layer)
    check_counts(sources.matrix, cells, places.layer, "since this step models the noise of counts", advise)
    if advise:
        advise_on_sections(cells, layout.xy, layout.sample, layout.library_key)
        if "array_row" in obs:
            warn(
                "These look like spots, each of which mixes cell types, and the verdicts need single cells. For spots, "
                "use tl.screen(composition=)."
            )
    depth = current_library(sources, sources.totals, Update(), advise)
    return Typed(sources.matrix, depth, layout, np.where(kind < 0, len(names), kind), names), sources


def bins_of_type(cells: Typed, rows: np.ndarray, bin_size: float | None) -> tuple[AnnData, np.ndarray, float]:
    """The bins of these cells alone, each cell's bin, and their size."""
    xy = cells.layout.xy[rows]
    used, sample = np.unique(cells.layout.sample[rows], return_inverse=True)
    size = bin_size or choose_size(xy, sample, "square", np.clip(len(rows) / _BINS, _FEWEST_CELLS, _MOST_CELLS))
    grid = lay_grid(xy, sample, size, None, "square")
    sums = sum_cells(
        cells.counts[rows], grid.bin_of_cell, np.ones(cells.counts.shape[1]), cells.depth[rows], lambda *_: False
    )
    obs = {
        keys.N_CELLS: np.bincount(grid.bin_of_cell),
        keys.LIBRARY_SIZE: np.bincount(grid.bin_of_cell, cells.depth[rows]),
    }
    obs |= dict(zip(keys.GRID_COLUMNS, grid.index.T, strict=True))
    obs["sample"] = pd.Categorical.from_codes(grid.sample, pd.Index(cells.layout.sample_names, dtype=object)[used])
    bins = AnnData(sums.matrix, pd.DataFrame(obs).rename(index=str), obsm={"spatial": grid.centres})
    update = Update()
    keep_dispersion(update, Sources(bins, None, None), grid.bin_of_cell, cells.depth[rows], sums.matrix, sums.squares)
    update.setup |= {"shape": "square", "library_key": "sample", "design": {"coordinates": False}}
    update.apply(bins)
    return bins, grid.bin_of_cell, float(size)


class TypeBins:
    def __init__(self, cells: Typed, number: int, surroundings: Surroundings, bin_size: float | None) -> None:
        self.cells, self.number, self._surroundings = cells, number, surroundings
        self.name, self.rows = cells.names[number], np.flatnonzero(cells.kind == number)
        # The warnings were given on all the cells.
        with quiet(), warnings.catch_warnings(action="ignore", category=UserWarning):
            bins, self.bin_of_cell, self.size = bins_of_type(cells, self.rows, bin_size)
            self.problem = read_counts(bins, Update(), Places(), advise=False)
        if self.problem.neighbours.touching.nnz == 0:
            raise ValueError(f"No two of its bins of size {self.size:g} touch. Pass a larger {option('bin_size')}.")
        #: The samples of the cells in which the type occurs.
        self.samples = np.unique(cells.layout.sample[self.rows])

    @cached_property
    def guard(self) -> Guard:
        cells, problem, neighbours = self.cells, self.problem, self.problem.neighbours
        leak = estimate_leak(
            self._surroundings,
            cells.counts,
            cells.depth,
            cells.kind,
            self.rows,
            self.bin_of_cell,
            problem.matrix,
            neighbours.level,
        )
        return Guard(
            leak, cells.shares, self.number, problem.matrix, problem.library, neighbours.level, neighbours.touching
        )

    def counts_and_leaks(self, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of up to LANES genes, as (bins, genes)."""
        own, leaked = (
            gather(matrix, self.problem.rows, genes) for matrix in (self.problem.matrix, self.guard.leak.counts)
        )
        return own[:, : len(genes)], leaked[:, : len(genes)]

    def sources(self, is_spillover: np.ndarray) -> pd.Series:
        """The likely source of each row that is spill-over. The rows go through all genes, once or several times."""
        names = np.array([*self.cells.names, UNLABELLED], dtype=object)[self.guard.source]
        return pd.Series(np.resize(names, len(is_spillover))).where(is_spillover)

    def means(self, values: Any) -> np.ndarray:
        """Each bin's mean of a column or matrix over all cells, weighted by their depth."""
        depth = self.cells.depth[self.rows] + 1e-9
        weights = depth / np.bincount(self.bin_of_cell, depth)[self.bin_of_cell]
        return (
            sparse.csr_matrix((weights, (self.bin_of_cell, self.rows)), (len(self.problem.rows), len(self.cells.depth)))
            @ values
        )


def each_type(
    cells: Typed,
    numbers: Iterable[int],
    work: Callable[[TypeBins, Mapper], T],
    n_jobs: int | None,
    bin_size: float | None = None,
    min_cells: int = MIN_CELLS,
) -> tuple[dict[str, T], pd.DataFrame]:
    """The result of ``work`` for each type, and a row for each that says how it was binned or why it was skipped."""
    surroundings = Surroundings(cells.layout.xy, cells.layout.sample, count_threads(n_jobs))
    numbers, sizes, found, about = list(numbers), np.bincount(cells.kind), {}, {}
    with threads(n_jobs) as mapper, progress(len(numbers), "Testing", "type") as bar:
        for number in numbers:
            name, row = cells.names[number], {"n_cells": sizes[number], "bin_size": np.nan, "n_bins": 0, "skipped": ""}
            try:
                if sizes[number] < min_cells:
                    raise ValueError(f"It has {sizes[number]} cells, and min_cells={min_cells}.")
                own = TypeBins(cells, number, surroundings, bin_size)
                found[name], about[name] = (
                    work(own, mapper),
                    row | {"bin_size": own.size, "n_bins": len(own.problem.rows)},
                )
            except ValueError as error:  # one type never stops the rest
                about[name] = row | {"skipped": str(error)}
            bar.update()
    if not found:
        name = max(about, key=lambda name: about[name]["n_cells"])
        raise ValueError(f"No type can be screened. The largest is {name!r}: {about[name]['skipped']}")
    return found, pd.DataFrame.from_dict(about, orient="index")


def tell_skipped(about: pd.DataFrame, where: str) -> None:
    if skipped := list(about.index[about["skipped"] != ""]):
        logger.info(
            f"Skipped {skipped}. For {skipped[0]!r}: {about.loc[skipped[0], 'skipped']} The reasons are in {where}."
        )
