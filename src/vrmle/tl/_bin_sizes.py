"""Help with choosing a bin size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.layout import read_layout
from vrmle.pp import bin_cells
from vrmle.tl._screen import screen


def compare_bin_sizes(
    cells: Any,
    bin_sizes: Sequence[float] = (25, 50, 100),
    *,
    shape: str = "square",
    n_top: int = 20,
    library_key: str | None = None,
    layer: str | None = None,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Screen at several bin sizes, and report how full the bins are and how stable the ranking is.

    A good size is the smallest at which few bins are empty and the ranking agrees with the others.

    Parameters
    ----------
    cells, shape, library_key, layer, spatial_key, table_key
        As in :func:`vrmle.pp.bin_cells`.
    bin_sizes
        At least two sizes.
    n_top
        How many of the best genes ``top_overlap`` compares.
    n_jobs
        Threads; all cores by default.

    Returns
    -------
    One row a size; nothing is written. ``n_bins``; the median ``cells_per_bin`` and ``counts_per_bin``;
    ``empty_fraction``, the share of places within the tissue's outline that have no cell; ``n_significant`` at
    ``pval_adj`` < 0.05; and, averaged over the other sizes, Spearman's ``rank_correlation`` of the scores and the
    ``top_overlap`` of the best genes.

    Examples
    --------
    >>> table = vr.tl.compare_bin_sizes(vr.datasets.toy_xenium(), [50, 100])
    >>> table["cells_per_bin"].is_monotonic_increasing
    True
    """
    sizes = sorted(set(np.ravel(bin_sizes).tolist()))
    if len(sizes) < 2 or n_top < 1:
        raise ValueError(
            f"Cannot compare bin_sizes={sizes} on n_top={n_top} genes. Pass two or more sizes, and n_top ≥ 1."
        )
    rows = {}
    scores = {}
    for size in sizes:
        bins = bin_cells(
            cells, size, shape=shape, library_key=library_key, layer=layer, spatial_key=spatial_key, table_key=table_key
        )
        screen(bins, per_sample=False, n_jobs=n_jobs)
        results = entries.read_entry(bins, keys.RESULTS)["results"]
        layout = read_layout(bins)
        scores[size] = results["score"]
        rows[size] = {
            "n_bins": bins.n_obs,
            "cells_per_bin": bins.obs[keys.N_CELLS].median(),
            "counts_per_bin": bins.obs[keys.LIBRARY_SIZE].median(),
            "empty_fraction": 1 - bins.n_obs / sum(_places_inside(layout.grid[part]) for part in layout.members),
            "n_significant": int((results["pval_adj"] < FDR_LEVEL).sum()),
        }
    correlation = pd.DataFrame(scores).corr(method="spearman")
    top = {size: set(score.dropna().nlargest(n_top).index) for size, score in scores.items()}
    for size, row in rows.items():
        others = [other for other in sizes if other != size]
        row["rank_correlation"] = correlation.loc[size, others].mean()
        row["top_overlap"] = np.mean([len(top[size] & top[other]) / max(len(top[size]), 1) for other in others])
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("bin_size")


def _places_inside(grid: np.ndarray) -> int:
    """The places within the outline of one sample's bins: narrow gaps are closed, and holes filled."""
    occupied = np.zeros(grid.max(axis=0) + 3, dtype=bool)
    occupied[tuple(grid.T + 1)] = True
    return int(ndimage.binary_fill_holes(ndimage.binary_closing(occupied, np.ones((3, 3)))).sum())
