"""Maps as 8-bit values, within a size that can be sent by email."""

import base64
import itertools
import warnings
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vrmle import tl
from vrmle._core.geometry.layout import Layout
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.simd import LANES
from vrmle._data.keeping.maps import read_maps
from vrmle._data.keeping.steps import PROGRAMS, SMOOTH
from vrmle._data.reading.fields import in_memory
from vrmle._data.reading.units import read_unit
from vrmle._run.smoothing import SCALE, smooth_genes
from vrmle._run.threads import threads
from vrmle.export._analysis import Analysis

#: Bytes, before compression, for the genes that get full maps and for the coarse maps of the rest.
_FULL_BYTES, _COARSE_BYTES = 22_000_000, 9_000_000
#: A byte b stands for ``low + (high - low) * (b / 255) ** POWER``, so small values keep more of their digits.
POWER = 1.5
_FULL_ROWS = 4  # the mean, the two ends of its interval, and the observed counts


@dataclass(frozen=True)
class Encoded:
    payload: dict[str, Any]
    #: How many genes have full maps, and how many bins a side are pooled for the others.
    n_full: int
    pooled: int
    borrowed: bool


def packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.ascontiguousarray(array).tobytes(), 4)).decode("ascii")


def quantised(rows: np.ndarray, shown: np.ndarray | None = None) -> dict[str, Any]:
    """Rows of values, each with a scale of its own, which covers the units ``shown``. Small counts are kept exactly."""
    rows, scales, levels = np.nan_to_num(np.atleast_2d(rows).astype(np.float64), posinf=0, neginf=0), [], []
    for row in rows:
        low, high = (float(end(row if shown is None else row[shown])) for end in (np.min, np.max))
        exact = row.min() >= 0 and row.max() <= 255 and np.array_equal(row, np.rint(row))
        scales.append([0, 255, 1] if exact else [low, high, POWER])
        levels.append(row if exact else 255 * (np.clip((row - low) / (high - low or 1), 0, 1)) ** (1 / POWER))
    return {"scales": scales, "bytes": packed(np.rint(levels).astype(np.uint8))}


def encode_maps(analysis: Analysis, n_jobs: int | None) -> Encoded:
    bins, problem, shown = analysis.bins, analysis.problem, ~analysis.thin
    n_full = min(bins.n_vars, _FULL_BYTES // (_FULL_ROWS * bins.n_obs)) if analysis.counts else 0
    full = _most_wanted(analysis)[:n_full]
    smoothed, borrowed = _smoothed(analysis, full, n_jobs)
    rest = analysis.genes.index.difference(full)
    pool, side = _pooling(problem.layout, max(_COARSE_BYTES // max(len(rest), 1), 1))
    # Pooled counts over the pooled library, or pooled values over the number of bins.
    weights = np.bincount(pool, problem.library / SCALE if analysis.counts else None)
    pool_shown = np.bincount(pool, shown) > 0

    def encode(columns: np.ndarray) -> dict[str, Any]:
        found = {}
        for gene, values in zip(bins.var_names[columns], gather(problem.matrix, problem.rows, columns).T, strict=False):
            if gene in smoothed:
                found[gene] = quantised(np.vstack([smoothed[gene], values]), shown) | {
                    "empty": bool(np.isnan(smoothed[gene][0, 0]))
                }
            else:
                found[gene] = quantised(np.bincount(pool, values) / np.maximum(weights, 1e-300), pool_shown)
        return found

    with threads(n_jobs) as mapper:
        maps = {
            gene: each for part in mapper(encode, split(np.arange(bins.n_vars), LANES)) for gene, each in part.items()
        }
    payload = {
        "maps": [maps[gene] for gene in analysis.genes.index],
        "units": _units(analysis, pool),
        "palette": _palette(),
    }
    if analysis.programs is not None:
        scores = in_memory(bins.obsm[PROGRAMS.key(analysis.key)])
        payload["programMaps"] = [quantised(scores[name].to_numpy(), shown) for name in scores]
    return Encoded(payload, n_full, side, borrowed)


def _most_wanted(analysis: Analysis) -> pd.Index:
    """All genes: first those that the page names, then the rest by rank."""
    named: list[str] = []
    if analysis.programs is not None:
        named += list(analysis.programs.query("rank <= 2").sort_values(["rank", "program"]).index[:40])
    if analysis.conditions:
        named += list(analysis.conditions["results"].nsmallest(20, "pval")["gene"])
    ranked = analysis.genes.index
    wanted = pd.Index([*ranked[:20], *named, *ranked], dtype=object).unique()
    return wanted[wanted.isin(ranked)]


def _smoothed(analysis: Analysis, genes: pd.Index, n_jobs: int | None) -> tuple[dict[str, np.ndarray], bool]:
    """The maps of ``genes``, and whether they borrow. Those of a whole panel are stored in the bins."""
    bins, key, sources = analysis.bins, analysis.key, analysis.problem.sources
    entry = SMOOTH.entry(bins, key)
    borrow = entry.get("settings", {}).get("borrow", True)
    if entry and SMOOTH.why_not(entry, sources, entry["settings"] | {"library_key": sources.places.library_key}):
        entry = {}
    found = {gene: maps for gene in genes if (maps := read_maps(bins, key, entry, gene)) is not None}
    missing = genes.difference(list(found))
    if len(missing) and len(genes) == bins.n_vars:
        places = sources.places.keywords
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # they have been given already
            tl.smooth(bins, borrow=borrow, key_added=key, n_jobs=n_jobs, **places)
        return _smoothed(analysis, genes, n_jobs)
    if len(missing):
        fresh = smooth_genes(analysis.problem, bins.var_names.get_indexer(missing), borrow, n_jobs)
        found |= dict(zip(missing, fresh.values.swapaxes(0, 1), strict=True))
    return found, borrow


def _pooling(layout: Layout, most: int) -> tuple[np.ndarray, int]:
    """Each unit's square of the least side that gives at most ``most`` squares."""
    if len(layout.xy) <= most:
        return np.arange(len(layout.xy)), 1
    cells = layout.cells_of_grid()
    size = int(cells.max()) + 1
    for side in itertools.count(2):
        pool, squares = pd.factorize((layout.sample * size + cells[:, 0] // side) * size + cells[:, 1] // side)
        if len(squares) <= most or side >= size:
            break
    return pool, side


def _units(analysis: Analysis, pool: np.ndarray) -> dict[str, Any]:
    layout, design = analysis.problem.layout, analysis.problem.design
    corners = np.array([layout.xy[rows].min(axis=0) for rows in layout.members])
    pitch = layout.pitch
    if layout.shape == "points":  # sections may come from different arrays
        pitch = np.array([layout.only(rows).pitch[0] for rows in layout.members])
    library = np.zeros(len(pool)) if design.library is None else design.library
    columns = [*(layout.xy - corners[layout.sample]).T, layout.sample, library, design.n_cells, analysis.thin, pool]
    return {
        "columns": packed(np.array(columns, dtype="<f4")),
        "shape": layout.shape,
        "pitch": pitch.tolist(),
        "unit": read_unit(analysis.bins) or "units",
        "counts": analysis.counts,
    }


def _palette() -> list[int]:
    from matplotlib import colormaps

    return np.asarray(colormaps["magma"](np.arange(256), bytes=True))[:, :3].ravel().tolist()
