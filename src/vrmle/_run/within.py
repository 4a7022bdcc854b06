"""A screen of one cell type's own cells, with a verdict on each gene."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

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
from vrmle._core.log import quiet, warn
from vrmle._core.mapper import Mapper
from vrmle._core.options import option
from vrmle._core.stats.fdr import FDR_LEVEL, benjamini_hochberg
from vrmle._core.stats.leak_guard import FOREIGN_RATIO, Guard
from vrmle._core.stats.nulls import draw_spillover
from vrmle._core.stats.spillover import Surroundings, estimate_leak
from vrmle._data import keys
from vrmle._data.building.dispersion import keep_dispersion
from vrmle._data.building.library import current_library
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.annotations import MAX_LABELS, UNLABELLED, is_numeric, is_whole
from vrmle._data.reading.counts import check_counts
from vrmle._data.reading.fields import check_gene_names, column, in_memory, read_labels
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.places import Places
from vrmle._data.reading.samples import advise_on_sections
from vrmle._run.problem import read_counts
from vrmle._run.sums import sum_cells
from vrmle._run.threads import count_threads, progress, threads

VERDICTS = ("spatial", "spillover", "not_spatial")
MIN_CELLS = 50
#: The test's power comes from the number of neighbouring pairs, so a type gets about this many bins, with between the
#: fewest and the most of its cells in each.
_BINS, _FEWEST_CELLS, _MOST_CELLS = 1000, 1.5, 6
_LEAST_CV = 0.15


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


def read_typed(cells: AnnData, groupby: str, places: Places, advise: bool = True) -> tuple[Typed, Sources]:
    layout, obs = read_layout(cells, places.library_key, places.spatial_key), in_memory(cells.obs)
    if layout.shape != "points":
        raise ValueError("These are bins, which mix cell types. Pass the cells that they were made from.")
    check_gene_names(cells.var_names)
    labels = column(obs, groupby, "groupby")
    kind, names = read_labels(labels)
    if (is_numeric(labels) and not is_whole(labels)) or not 0 < len(names) <= 5 * MAX_LABELS:
        raise ValueError(
            f"obs[{groupby!r}] has {len(names):,} distinct values. Pass a column of cell types or clusters."
        )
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


def screen_types(
    cells: Typed, numbers: list[int], genes: pd.Index, bin_size: float | None, min_cells: int, n_jobs: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each type and gene, and a row for each type that says how it was binned or why it was skipped."""
    surroundings = Surroundings(cells.layout.xy, cells.layout.sample, count_threads(n_jobs))
    sizes, tables, about = np.bincount(cells.kind), [], {}
    with threads(n_jobs) as mapper, progress(len(numbers), "Screening", "type") as bar:
        for number in numbers:
            name, row = cells.names[number], {"n_cells": sizes[number], "bin_size": np.nan, "n_bins": 0, "skipped": ""}
            try:
                if sizes[number] < min_cells:
                    raise ValueError(f"It has {sizes[number]} cells, and min_cells={min_cells}.")
                table, binning = screen_type(cells, number, surroundings, bin_size, mapper)
                tables.append(table.assign(group=name, gene=genes.to_numpy(object)))
                about[name] = row | binning
            except ValueError as error:  # one type never stops the rest
                about[name] = row | {"skipped": str(error)}
            bar.update()
    if not tables:
        name = max(about, key=lambda name: about[name]["n_cells"])
        raise ValueError(f"No type can be screened. The largest is {name!r}: {about[name]['skipped']}")
    table = pd.concat(tables, ignore_index=True)
    labels = {
        "group": [cells.names[number] for number in numbers],
        "verdict": VERDICTS,
        "source": [*cells.names, UNLABELLED],
    }
    for name, categories in labels.items():
        table[name] = pd.Categorical(table[name], pd.Index(categories, dtype=object).unique())
    return table, pd.DataFrame.from_dict(about, orient="index")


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


def screen_type(
    cells: Typed, number: int, surroundings: Surroundings, bin_size: float | None, mapper: Mapper
) -> tuple[pd.DataFrame, dict[str, float]]:
    """A row for each gene, and the size and number of the bins."""
    rows = np.flatnonzero(cells.kind == number)
    with quiet(), warnings.catch_warnings(action="ignore", category=UserWarning):  # they were given on all the cells
        bins, bin_of_cell, size = bins_of_type(cells, rows, bin_size)
        problem = read_counts(bins, Update(), Places(), advise=False)
    (test, rates), level, graph = problem.test(), problem.neighbours.level, problem.neighbours.touching
    if graph.nnz == 0:
        raise ValueError(f"No two of its bins of size {size:g} touch. Pass a larger {option('bin_size')}.")
    leak = estimate_leak(surroundings, cells.counts, cells.depth, cells.kind, rows, bin_of_cell, problem.matrix, level)

    guard = Guard(leak, cells.shares, number, problem.matrix, problem.library, level, graph)

    def run(genes: np.ndarray) -> pd.DataFrame:
        own, leaked = (gather(matrix, problem.rows, genes) for matrix in (problem.matrix, leak.counts))
        tested = pd.DataFrame(
            test.run(rates.block(problem.matrix, genes)[0]) | {"mean_count": own.sum(axis=0) / len(rows)}
        )
        return tested[: len(genes)].assign(**guard.of_pattern(genes, own[:, : len(genes)], leaked[:, : len(genes)]))

    table = pd.concat(mapper(run, split(np.arange(bins.n_vars), LANES)), ignore_index=True)
    table = table.assign(pval_adj=benjamini_hochberg(table["pval"].to_numpy()), share_ratio=guard.homes.ratio)
    table["verdict"] = verdicts(table)
    table["source"] = pd.Series(np.array([*cells.names, UNLABELLED])[guard.source]).where(
        table["verdict"] == "spillover"
    )
    return table, {"bin_size": size, "n_bins": bins.n_obs}


def verdicts(table: pd.DataFrame) -> np.ndarray:
    """A gene that is much commoner in another type has more to prove."""
    left, foreign = table["pattern_left"], table["share_ratio"] < FOREIGN_RATIO
    explained = (table["spillover"] >= 0.5) | (left <= np.where(foreign, 0.7, 0.4))
    unproven = ~(table["z_left"] > 2)
    # A few strong genes move every other gene's share a little.
    faint = ~(table["cv_left"] > _LEAST_CV) | (unproven & (foreign | (left < 0.8)))
    cases = [~(table["pval_adj"] < FDR_LEVEL), explained, faint]
    return np.select(cases, ["not_spatial", "spillover", "not_spatial"], "spatial")


def spillover_null(
    cells: Typed,
    leak: float,
    reach: float | None,
    bin_size: float | None,
    n_genes: int,
    n_jobs: int | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The rows of at least ``n_genes`` simulated genes that vary within no type, over as many draws as that takes."""
    surroundings = Surroundings(cells.layout.xy, cells.layout.sample, count_threads(n_jobs))
    closeness, totals = surroundings.closeness(reach or surroundings.spacing), column_sums(cells.counts, cells.kind)
    profiles = totals / np.maximum(np.bincount(cells.kind, cells.depth), 1e-300)[:, None]
    tables: list[pd.DataFrame] = []
    while sum(map(len, tables)) < n_genes:
        counts = draw_spillover(profiles, cells.kind, cells.depth, closeness, leak, rng)
        # The part of the library that is not among these genes is drawn too.
        others = rng.poisson(cells.depth * np.maximum(1 - profiles.sum(axis=1), 0)[cells.kind])
        drawn = replace(cells, counts=counts, depth=np.asarray(counts.sum(axis=1), dtype=np.float64).ravel() + others)
        numbers, genes = list(range(len(cells.names))), pd.RangeIndex(counts.shape[1])
        tables.append(screen_types(drawn, numbers, genes, bin_size, MIN_CELLS, n_jobs)[0].dropna(subset="pval"))
        if tables[-1].empty:
            raise ValueError("No null gene could be tested: the types have too few counts. Merge some of them.")
    return pd.concat(tables)
