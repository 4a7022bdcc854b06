"""One cell type's own bins, with what its neighbours leak into them. Every question within types starts here."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.grid import choose_size, lay_grid
from vrmle._core.geometry.layout import Layout
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.log import Doubt, Note, Notice
from vrmle._core.mapper import Mapper
from vrmle._core.options import option
from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._core.stats.leak_guard import FOREIGN_RATIO, Guard
from vrmle._core.stats.spillover import Surroundings, estimate_leak
from vrmle._data import keys
from vrmle._data.building.design import choose_recipe
from vrmle._data.building.dispersion import keep_dispersion
from vrmle._data.building.outliers import doubts_about_outliers, without_rows
from vrmle._data.building.sums import sum_cells
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.opening import Opener
from vrmle._data.problem import Problem
from vrmle._data.reading.annotations import UNLABELLED, read_types
from vrmle._data.reading.fields import check_gene_names, in_memory, names_of_genes
from vrmle._data.reading.places import Places
from vrmle._data.reading.questions import Regions
from vrmle._data.reading.samples import doubts_about_sections
from vrmle._methods.units import Test, Units
from vrmle._parallel.threads import count_threads, progress, threads

MIN_CELLS = 50
#: The test's power comes from the number of neighbouring pairs, so a type gets about this many bins, with between the
#: fewest and the most of its cells in each.
_BINS = 1000
_FEWEST_CELLS = 1.5
_MOST_CELLS = 6

CHANGE_VERDICTS = ("changed", "spillover", "not_changed")
#: A few strong genes move every other gene's share a little, so a smaller log₂ fold than this is no change.
_LEAST_FOLD = 0.2
#: The part of its change that must be left without the leak, for a gene that is foreign to the type.
_LEFT_OF_FOREIGN = 0.7

T = TypeVar("T")


@dataclass(frozen=True)
class TypedCells:
    """Cells with their types. Unlabelled cells are the last kind."""

    counts: sparse.csr_matrix
    genes: pd.Index
    depth: np.ndarray
    layout: Layout
    kind: np.ndarray
    names: list[str]

    @cached_property
    def shares(self) -> np.ndarray:
        """Each gene's share in each kind, (kinds, genes). That of a kind with few cells leans towards the tissue's."""
        counts = column_sums(self.counts, self.kind)
        depth = np.bincount(self.kind, self.depth)[:, None]
        prior = 20 * self.depth.mean()
        return (counts + prior * counts.sum(axis=0) / depth.sum()) / (depth + prior)


def open_cells(opener: Opener, sources: Sources, groupby: str, argument: str) -> TypedCells:
    """``argument`` is the name by which the user gave ``groupby``."""
    cells = opener.data
    layout = opener.layout(sources.places)
    if layout.shape != "points":
        raise ValueError("These are bins, which mix cell types. Pass the cells that they were made from.")
    check_gene_names(cells.var_names)
    kind, names = read_types(in_memory(cells.obs), groupby, argument)
    library = opener.library(sources).sizes
    set_aside = _outliers(opener, sources)
    counts = without_rows(sources.matrix, set_aside)
    genes = names_of_genes(cells, np.arange(cells.n_vars))
    kind = np.where(kind < 0, len(names), kind)
    return TypedCells(counts, genes, np.where(set_aside, 0, library), layout, kind, names)


def _outliers(opener: Opener, sources: Sources) -> np.ndarray:
    return opener.outliers(sources, choose_recipe(opener.data, {}))


def notices_of_cells(opener: Opener, sources: Sources) -> Iterator[Notice]:
    yield from opener.notices_of_counts(sources)
    yield from doubts_about_sections(opener.data, opener.layout(sources.places))
    yield from doubts_about_outliers(opener.data, opener.layout(sources.places), _outliers(opener, sources))
    if "relative_to" in choose_recipe(opener.data, {}):
        yield Doubt(f"Within a cell type genes are always measured as shares, whatever {option('relative_to')} says.")
    if "array_row" in opener.data.obs:
        yield Doubt(
            "These look like spots, each of which mixes cell types, and the verdicts need single cells. For spots, "
            "use tl.screen(composition=)."
        )


def bins_of_type(cells: TypedCells, rows: np.ndarray, bin_size: float | None) -> tuple[Problem, np.ndarray, float]:
    """The bins of these cells alone, each cell's bin, and their size."""
    xy = cells.layout.xy[rows]
    depth = cells.depth[rows]
    used, sample = np.unique(cells.layout.sample[rows], return_inverse=True)
    size = bin_size or choose_size(xy, sample, "square", np.clip(len(rows) / _BINS, _FEWEST_CELLS, _MOST_CELLS))
    grid = lay_grid(xy, sample, size, None, "square")
    sums = sum_cells(cells.counts[rows], grid.bin_of_cell, np.ones(len(cells.genes)), depth, lambda _: False)

    obs = {keys.N_CELLS: np.bincount(grid.bin_of_cell), keys.LIBRARY_SIZE: np.bincount(grid.bin_of_cell, depth)}
    obs |= dict(zip(keys.GRID_COLUMNS, grid.index.T, strict=True))
    obs["sample"] = pd.Categorical.from_codes(grid.sample, pd.Index(cells.layout.sample_names, dtype=object)[used])
    bins = AnnData(sums.matrix, pd.DataFrame(obs).rename(index=str), obsm={"spatial": grid.centres})
    update = Update(setup={"shape": "square"})
    keep_dispersion(update, Sources(bins, None, None), grid.bin_of_cell, depth, sums.matrix, sums.squares)
    update.apply(bins)
    # A type that crowds together in a few places has very deep bins there. Debris was looked for among the cells.
    problem = Opener(bins).counts(Places(library_key="sample"), {"coordinates": False, "keep_outliers": True})
    return problem, grid.bin_of_cell, float(size)


class OneType(Units):
    """The cells of one type in bins of their own. Each of its findings gets a verdict on whether a leak explains it."""

    def __init__(self, cells: TypedCells, number: int, surroundings: Surroundings, bin_size: float | None) -> None:
        rows = np.flatnonzero(cells.kind == number)
        problem, self._bin_of_cell, self.size = bins_of_type(cells, rows, bin_size)
        if problem.neighbours.touching.nnz == 0:
            raise ValueError(f"No two of its bins of size {self.size:g} touch. Pass a larger {option('bin_size')}.")
        super().__init__(problem, cells.genes, problem.matrix, rows, np.unique(cells.layout.sample[rows]))
        self._cells = cells
        self._number = number
        self._surroundings = surroundings

    @cached_property
    def guard(self) -> Guard:
        cells = self._cells
        level = self.problem.neighbours.level
        leak = estimate_leak(
            self._surroundings, cells.counts, cells.depth, cells.kind, self.rows, self._bin_of_cell, self.matrix, level
        )
        touching = self.problem.neighbours.touching
        return Guard(leak, cells.shares, self._number, self.matrix, self.problem.exposure, level, touching)

    def counts_and_leaks(self, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of up to LANES genes, as (bins, genes)."""
        own = gather(self.matrix, self.problem.rows, genes)
        leaked = gather(self.guard.leak.counts, self.problem.rows, genes)
        return own[:, : len(genes)], leaked[:, : len(genes)]

    def likely_sources(self, is_spillover: np.ndarray) -> np.ndarray:
        """For each row that is spill-over. The rows go through all genes, once or several times."""
        names = np.array([*self._cells.names, UNLABELLED], dtype=object)[self.guard.source]
        sources = np.resize(names, len(is_spillover))
        sources[~is_spillover] = None
        return sources

    def means(self, values: Any) -> Any:
        """Weighted by the cells' depth."""
        depth = self._cells.depth[self.rows] + 1e-9
        weights = depth / np.bincount(self._bin_of_cell, depth)[self._bin_of_cell]
        shape = len(self.problem.rows), len(self._cells.depth)
        return sparse.csr_matrix((weights, (self._bin_of_cell, self.rows)), shape) @ values

    def regions(self, regions: Regions) -> Regions:
        shares = sparse.csc_matrix(self.means(regions.shares))
        return Regions(regions.names, np.asarray(shares.argmax(axis=1)).ravel(), shares)

    def are_enough(self, n_rows: Any, least_cells: int) -> np.ndarray:
        return np.asarray(n_rows) >= least_cells

    @property
    def expected_beside(self) -> dict[str, sparse.csr_matrix]:
        return {"leak": self.guard.leak.counts}

    def by_gene(self, values: np.ndarray, n_questions: int) -> Any:
        """A row for each row of the results, so that the types can be joined."""
        return np.tile(values, (n_questions, 1))

    def about_the_bins(self, notices: Iterable[Notice]) -> list[Notice]:
        return []

    def verdicts(self, found: pd.DataFrame, fold: pd.Series, test: Test) -> dict[str, Any]:
        """A change must keep its sign, and stay significant, without twice the seen leak, the unseen leak or both."""
        change = found["change"].to_numpy()
        is_found = ((found["pval_adj"] < FDR_LEVEL) & (fold.abs() > _LEAST_FOLD)).to_numpy()
        survives = is_found.copy()
        genes = np.unique(np.flatnonzero(is_found) % len(self.genes))
        if len(genes):
            seen, unseen = self._largest_likely_leaks(genes)
            is_foreign = np.resize(self.guard.homes.ratio, len(found)) < FOREIGN_RATIO
            least_left = np.where(is_foreign, _LEFT_OF_FOREIGN, 0)
            for leak in [seen, unseen, seen + unseen] if unseen.nnz else [seen]:
                again = test((self.matrix - leak).sorted_indices())
                survives &= again["pval"].to_numpy() < FDR_LEVEL
                survives &= again["change"].to_numpy() * change > least_left * change**2
        verdict = np.select([survives, is_found], CHANGE_VERDICTS[:2], CHANGE_VERDICTS[2])
        return {"verdict": verdict, "source": self.likely_sources(verdict == "spillover")}

    def _largest_likely_leaks(self, genes: np.ndarray) -> list[sparse.csr_matrix]:
        """The seen and the unseen leak of ``genes``, in the shape of the type's counts."""
        parts = []
        for block in split(genes, LANES):
            effects = self.guard.largest_likely(block, *self.counts_and_leaks(block))
            parts.append([sparse.csr_matrix(each.astype(np.float32)) for each in effects])
        to_all_genes = sparse.identity(len(self.genes), np.float32, format="csr")[genes]
        return [sparse.hstack(each, format="csr") @ to_all_genes for each in zip(*parts, strict=True)]


def each_type(
    cells: TypedCells,
    numbers: Iterable[int],
    work: Callable[[OneType, Mapper], T],
    n_jobs: int | None,
    bin_size: float | None = None,
    min_cells: int = MIN_CELLS,
) -> tuple[dict[str, T], pd.DataFrame]:
    """The result of ``work`` for each type, and a row for each that says how it was binned or why it was skipped."""
    surroundings = Surroundings(cells.layout.xy, cells.layout.sample, count_threads(n_jobs))
    numbers = list(numbers)
    sizes = np.bincount(cells.kind)
    found = {}
    about = {}
    with threads(n_jobs) as mapper, progress(len(numbers), "Testing", "type") as bar:
        for number in numbers:
            name = cells.names[number]
            about[name] = {"n_cells": sizes[number], "bin_size": np.nan, "n_bins": 0, "skipped": ""}
            try:
                if sizes[number] < min_cells:
                    raise ValueError(f"It has {sizes[number]} cells, and min_cells={min_cells}.")
                own = OneType(cells, number, surroundings, bin_size)
                found[name] = work(own, mapper)
                about[name] |= {"bin_size": own.size, "n_bins": len(own.problem.rows)}
            except ValueError as error:  # one type never stops the rest
                about[name]["skipped"] = str(error)
            bar.update()
    if not found:
        name = max(about, key=lambda name: about[name]["n_cells"])
        raise ValueError(f"No type can be screened. The largest is {name!r}: {about[name]['skipped']}")
    return found, pd.DataFrame.from_dict(about, orient="index")


def notes_on_skipped(about: pd.DataFrame, where: str) -> Iterator[Notice]:
    if skipped := list(about.index[about["skipped"] != ""]):
        first = skipped[0]
        yield Note(f"Skipped {skipped}. For {first!r}: {about.loc[first, 'skipped']} The reasons are in {where}.")
