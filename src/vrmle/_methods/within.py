"""A screen of each cell type's own cells, with a verdict on each gene."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper
from vrmle._core.stats.fdr import FDR_LEVEL, benjamini_hochberg
from vrmle._core.stats.leak_guard import FOREIGN_RATIO
from vrmle._core.stats.nulls import draw_spillover
from vrmle._core.stats.spillover import Surroundings
from vrmle._data.keeping.entries import categorised
from vrmle._data.reading.annotations import UNLABELLED
from vrmle._methods.cell_types import MIN_CELLS, OneType, TypedCells, each_type
from vrmle._methods.spatial_test import SpatialTest
from vrmle._parallel.threads import count_threads

VERDICTS = ("spatial", "spillover", "not_spatial")
_LEAST_CV = 0.15


def screen_types(
    cells: TypedCells, numbers: list[int], bin_size: float | None, min_cells: int, n_jobs: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each type and gene, and a row for each type that says how it was binned or why it was skipped."""
    found, about = each_type(cells, numbers, _screen_type, n_jobs, bin_size, min_cells)
    table = pd.concat([each.assign(group=name) for name, each in found.items()], ignore_index=True)
    return categorised(table, group=about.index, verdict=VERDICTS, source=[*cells.names, UNLABELLED]), about


def _screen_type(own: OneType, mapper: Mapper) -> pd.DataFrame:
    """A row for each gene."""
    guard = own.guard

    def about_leak(genes: np.ndarray) -> pd.DataFrame:
        counts, leaked = own.counts_and_leaks(genes)
        mean_count = counts.sum(axis=0) / len(own.rows)
        return pd.DataFrame({"mean_count": mean_count} | guard.of_pattern(genes, counts, leaked))

    leaks = pd.concat(mapper(about_leak, split(np.arange(len(own.genes)), LANES)), ignore_index=True)
    table = SpatialTest(own.problem).run(own.matrix, mapper).join(leaks)
    table["pval_adj"] = benjamini_hochberg(table["pval"].to_numpy())
    table["share_ratio"] = guard.homes.ratio
    table["verdict"] = verdicts(table)
    table["source"] = own.likely_sources((table["verdict"] == "spillover").to_numpy())
    return table.assign(gene=own.genes.to_numpy(object))


def verdicts(table: pd.DataFrame) -> np.ndarray:
    """A gene that is much commoner in another type has more to prove."""
    left = table["pattern_left"]
    foreign = table["share_ratio"] < FOREIGN_RATIO
    explained = (table["spillover"] >= 0.5) | (left <= np.where(foreign, 0.7, 0.4))
    unproven = ~(table["z_left"] > 2)
    # A few strong genes move every other gene's share a little.
    faint = ~(table["cv_left"] > _LEAST_CV) | (unproven & (foreign | (left < 0.8)))
    cases = [~(table["pval_adj"] < FDR_LEVEL), explained, faint]
    return np.select(cases, ["not_spatial", "spillover", "not_spatial"], "spatial")


def spillover_null(
    cells: TypedCells,
    leak: float,
    reach: float | None,
    bin_size: float | None,
    n_genes: int,
    n_jobs: int | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The rows of at least ``n_genes`` simulated genes that vary within no type, over as many draws as that takes."""
    surroundings = Surroundings(cells.layout.xy, cells.layout.sample, count_threads(n_jobs))
    closeness = surroundings.closeness(reach or surroundings.spacing)
    totals = column_sums(cells.counts, cells.kind)
    profiles = totals / np.maximum(np.bincount(cells.kind, cells.depth), 1e-300)[:, None]
    tables: list[pd.DataFrame] = []
    while sum(map(len, tables)) < n_genes:
        counts = draw_spillover(profiles, cells.kind, cells.depth, closeness, leak, rng)
        # The part of the library that is not among these genes is drawn too.
        others = rng.poisson(cells.depth * np.maximum(1 - profiles.sum(axis=1), 0)[cells.kind])
        drawn = replace(cells, counts=counts, depth=np.asarray(counts.sum(axis=1), dtype=np.float64).ravel() + others)
        numbers = list(range(len(cells.names)))
        tables.append(screen_types(drawn, numbers, bin_size, MIN_CELLS, n_jobs)[0].dropna(subset="pval"))
        if tables[-1].empty:
            raise ValueError("No null gene could be tested: the types have too few counts. Merge some of them.")
    return pd.concat(tables)
