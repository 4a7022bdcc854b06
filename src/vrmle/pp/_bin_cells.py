"""Cells to bins."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.grid import Grid, lay_grid
from vrmle._data import entries, keys
from vrmle._data.annotations import carry_annotations
from vrmle._data.counts import check_counts
from vrmle._data.fields import check_gene_names, in_memory, read_coordinates, read_depth, read_samples
from vrmle._data.matrix import pick_matrix
from vrmle._data.spatialdata import read_cells
from vrmle._data.update import Update
from vrmle._run.sums import sum_cells


def bin_cells(
    cells: Any,
    bin_size: float | None = None,
    *,
    n_bins: int | None = None,
    shape: str = "square",
    library_key: str | None = None,
    layer: str | None = None,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    library_size: str | None = None,
    normalized: bool = False,
) -> AnnData:
    """Sum cells into a grid of square or hexagonal bins.

    Parameters
    ----------
    cells
        An AnnData of raw counts, in memory, backed, lazy or on dask; or a SpatialData. It is not changed.
    bin_size
        The distance between the centres of neighbouring bins, in the unit of the coordinates. With neither this
        nor ``n_bins``, a size is chosen for about ten cells a bin.
    n_bins
        Cut each sample's bounding box into this many bins a side, as the paper does. They need not be square.
    shape
        ``"square"`` or ``"hex"``.
    library_key
        The obs column that names each cell's sample. Each sample gets a grid of its own. For a SpatialData
        whose table annotates several elements, the default is its region column.
    layer
        The layer that holds the counts, if X does not.
    spatial_key
        Where obsm holds x and y.
    table_key
        Which table of a SpatialData to bin, if it has several.
    library_size
        An obs column with each cell's total count. By default it is the sum over the genes of ``cells``, so
        pass this if you have already dropped many genes or have normalised the values.
    normalized
        Accept any values, and store their mean in each bin. Analyse such bins with ``response="identity"``.

    Returns
    -------
    A new AnnData of the non-empty bins. ``X`` holds the summed counts and ``obsm["spatial"]`` the centres.
    ``obs`` has ``n_cells``, ``library_size``, ``grid_row`` and ``grid_col``, the mean of each numeric column of
    the cells, and the commonest label of each categorical one, whose shares are in
    ``obsm["composition_{column}"]``.

    Examples
    --------
    >>> cells = vr.datasets.toy_xenium()
    >>> bins = vr.pp.bin_cells(cells, bin_size=50)
    >>> int(bins.obs["n_cells"].sum()) == cells.n_obs
    True
    """
    cells, xy, library_key = read_cells(cells, table_key, spatial_key, library_key)
    matrix, obs = pick_matrix(cells, layer), in_memory(cells.obs)
    check_gene_names(cells.var_names)
    sample, sample_names = read_samples(obs, library_key)
    given_library = None if library_size is None else read_depth(obs, library_size)
    grid = lay_grid(read_coordinates(cells, spatial_key) if xy is None else xy, sample, bin_size, n_bins, shape)

    def check(tile: sparse.csr_matrix) -> bool:
        logged = layer is None and "log1p" in cells.uns
        return not normalized and check_counts(tile, logged=logged, remedy="or pass normalized=True")

    sums, cell_totals = sum_cells(matrix, grid.bin_of_cell, len(grid.sample), check)
    n_cells = np.bincount(grid.bin_of_cell)
    if normalized:
        sums.data /= np.repeat(n_cells, np.diff(sums.indptr))
        cell_totals = np.ones(cells.n_obs)
    cell_library = cell_totals if given_library is None else given_library

    own: dict[str, Any] = {keys.N_CELLS: n_cells}
    if given_library is not None or not normalized:
        own[keys.LIBRARY_SIZE] = np.bincount(grid.bin_of_cell, cell_library)
    own |= dict(zip(keys.GRID_COLUMNS, grid.index.T, strict=True))
    prefixes = [""] if library_key is None else [f"{name}_" for name in sample_names]
    places = zip(grid.sample.tolist(), *grid.index.T.tolist(), strict=True)
    names = pd.Index([f"{prefixes[s]}r{row}c{column}" for s, column, row in places], dtype=object)
    others = obs.drop(columns=[name for name in (*own, keys.LIBRARY_SIZE, library_key) if name in obs])
    carried, shares = carry_annotations(others, grid.bin_of_cell, cell_library, names)
    sample_column = library_key and keys.safe_key(library_key)
    if sample_column:
        own[sample_column] = pd.Categorical.from_codes(grid.sample, pd.Index(sample_names, dtype=object))

    bins = AnnData(
        sums,
        obs=pd.DataFrame(own | carried, index=names),
        var=entries.portable(_without_results(cells)),
        obsm={"spatial": grid.centres} | shares,
        uns={"spatial": _squidpy_scales(grid, sample_names)},
    )
    placement = {"samples": sample_names, "library_key": library_key, "origin": grid.origin, "pitch": grid.pitch}
    setup: dict[str, Any] = {"shape": shape, "library_key": sample_column, "normalized": bool(normalized)}
    setup["grid"] = placement | {"n_bins": n_bins, "spatial_key": spatial_key}
    Update(setup=setup).apply(bins)
    return bins


def _without_results(cells: AnnData) -> pd.DataFrame:
    """Results of a screen of the cells themselves must not pass for the bins'."""
    stale = [keys.prefixed(keys.RESULTS, name) for name in keys.VAR_COLUMNS]
    return in_memory(cells.var).drop(columns=stale, errors="ignore")


def _squidpy_scales(grid: Grid, sample_names: list[str]) -> dict[str, Any]:
    """What ``squidpy.pl.spatial_scatter`` needs to draw bins at their true size."""
    return {
        keys.safe_key(name): {"scalefactors": {"spot_diameter_fullres": float(size), "tissue_hires_scalef": 1.0}}
        for name, size in zip(sample_names, grid.pitch[:, 0], strict=True)
    }
