"""Cells to bins."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.grid import Grid, lay_grid
from vrmle._core.geometry.lattice import find_lattice
from vrmle._core.log import logger, noting, warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.building.bins import Placement, new_bins
from vrmle._data.building.dispersion import keep_dispersion
from vrmle._data.building.library import claim, library_of_cells, stored_library, thin_units, warn_if_implausible
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.annotations import is_numeric
from vrmle._data.reading.counts import check_counts
from vrmle._data.reading.features import GENE, is_gene, kind_of
from vrmle._data.reading.fields import (
    as_numbers,
    check_gene_names,
    in_memory,
    read_coordinates,
    read_depth,
    read_samples,
)
from vrmle._data.reading.layout import are_bins, read_layout
from vrmle._data.reading.matrix import pick_matrix
from vrmle._data.reading.samples import advise_on_sections
from vrmle._data.reading.spatialdata import read_cells
from vrmle._data.reading.units import PIXELS, read_unit
from vrmle._run.sums import sum_cells


class _Request(NamedTuple):
    bin_size: float | None
    n_bins: int | None
    shape: str
    layer: str | None
    spatial_key: str
    library_size: str | None
    min_counts: float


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
    min_counts: float = 0,
) -> AnnData:
    """Sum cells into a grid of square or hexagonal bins.

    Parameters
    ----------
    cells
        An AnnData of raw counts, in memory, backed, lazy or on dask; or a SpatialData. It is not changed.
    bin_size
        The distance between the centres of neighbouring bins, in the unit of the coordinates. With neither this
        nor ``n_bins``, a size is chosen for about ten cells a bin. For Visium HD, pass a multiple of its squares' side.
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
        An obs column with each cell's total count. By default it is ``obs["library_size"]``, or else the sum
        over the genes of ``cells``, without controls and proteins. Pass this if you have already dropped many genes
        or have normalised the values.
    normalized
        Accept any values, and store their mean in each bin. Analyse such bins with ``response="identity"``.
    min_counts
        Drop bins whose library size is below this. Debris and edges give bins with next to nothing in them.

    Returns
    -------
    A new AnnData of the non-empty bins. ``X`` holds the summed counts and ``obsm["spatial"]`` the centres.
    ``obs`` has ``n_cells``, ``library_size``, ``grid_row`` and ``grid_col``, the mean of each numeric column of
    the cells, and the commonest label of each categorical one, whose shares are in
    ``obsm["composition_{column}"]``. Tables of proportions in ``obsm`` are carried over too.

    Examples
    --------
    >>> cells = vr.datasets.toy_xenium()
    >>> bins = vr.pp.bin_cells(cells, bin_size=50)
    >>> int(bins.obs["n_cells"].sum()) == cells.n_obs
    True
    """
    with noting() as notes:
        cells, xy, library_key = read_cells(cells, table_key, spatial_key, library_key)
        request = _Request(bin_size, n_bins, shape, layer, spatial_key, library_size, min_counts)
        bins, update = _bin(cells, xy, library_key, normalized, request)
    update.setup["notes"] = notes
    update.apply(bins)
    return bins


def _bin(
    cells: AnnData, xy: np.ndarray | None, library_key: str | None, normalized: bool, request: _Request
) -> tuple[AnnData, Update]:
    bin_size, n_bins, shape, layer, spatial_key, library_size, min_counts = request
    kind = kind_of(cells)
    matrix, obs = pick_matrix(cells, layer), in_memory(cells.obs)
    check_gene_names(cells.var_names)
    if not (isinstance(min_counts, Real) and min_counts >= 0):
        raise ValueError(f"{option('min_counts', min_counts)} is not allowed. Pass zero or a positive number.")
    if are_bins(obs):
        library_key = read_layout(cells, library_key, spatial_key).library_key
        normalized = normalized or (layer is None and entries.read_setup(cells).get("normalized", False))
    sample, sample_names = read_samples(obs, library_key)
    library = None if library_size is None else read_depth(obs, library_size)
    xy = read_coordinates(cells, spatial_key) if xy is None else xy
    grid = lay_grid(xy, sample, bin_size, n_bins, shape, find_lattice(xy, sample, _places_on_array(obs)))
    advise_on_sections(cells, xy, sample, library_key)
    if bin_size is not None and read_unit(cells) == PIXELS:
        warn(
            f"The coordinates are in pixels, and so is {option('bin_size', bin_size)}. For µm, read the run with "
            "vrmle.io.read."
        )

    def check(tile: sparse.csr_matrix, first: bool) -> bool:
        return not normalized and check_counts(
            tile, cells, layer, f"or pass {option('normalized', True)}", advise=first and kind is GENE
        )

    depth = _numeric_library(obs) if library is None else library
    sums = sum_cells(matrix, grid.bin_of_cell, is_gene(cells), depth, check)
    if normalized:
        sums.matrix.data /= np.repeat(np.bincount(grid.bin_of_cell), np.diff(sums.matrix.indptr))
        library = stored_library(cells) if library is None else library
    elif kind is not GENE:  # overlapping sets do not sum to their library
        library = stored_library(cells) if library is None else library
    elif library is None:
        library = library_of_cells(Sources(cells, None, layer), sums.totals)
    else:
        warn_if_implausible(library, sums.totals, cells.n_vars, str(library_size))

    place = Placement(grid, shape, n_bins, sample_names, library_key, spatial_key, layer)
    bins = _without_thin_bins(new_bins(cells, place, sums.matrix, library), grid, min_counts)
    update, sources = (
        Update(setup=place.setup | {"normalized": bool(normalized), "features": kind.noun}),
        Sources(bins, None, None),
    )
    if library is sums.totals:
        claim(update, sources, bins.obs[keys.LIBRARY_SIZE].to_numpy())
    if library is not None and not normalized and np.array_equal(library, sums.totals if depth is None else depth):
        keep_dispersion(update, sources, grid.bin_of_cell, library, sums.matrix, sums.squares)
    return bins, update


def _places_on_array(obs: pd.DataFrame) -> np.ndarray | None:
    """The columns and rows of bins, or of Visium HD's squares. The latter's array may be turned against its image."""
    for names in (keys.GRID_COLUMNS, keys.ARRAY_COLUMNS):
        if all(name in obs and is_numeric(obs[name]) for name in names):
            return obs[list(names)].to_numpy(np.float64, na_value=np.nan)
    return None


def _numeric_library(obs: pd.DataFrame) -> np.ndarray | None:
    """The cells' own library size as it stands. It is judged once their totals are known."""
    if keys.LIBRARY_SIZE not in obs:
        return None
    return as_numbers(obs[keys.LIBRARY_SIZE])


def _without_thin_bins(bins: AnnData, grid: Grid, min_counts: float) -> AnnData:
    """Drop the bins under ``min_counts``, and count the nearly empty ones that are left."""
    library = stored_library(bins)
    if library is None:
        if min_counts:
            raise ValueError(
                f"{option('min_counts')} needs the raw totals. Name their column with {option('library_size')}."
            )
        return bins
    keep = library >= min_counts
    if not keep.any():
        raise ValueError(
            f"No bin has {option('min_counts', min_counts)}; the fullest has {library.max():g}. Pass fewer."
        )
    if n_thin := int((thin_units(library, grid.sample) & keep).sum()):
        logger.info(
            f"{n_thin:,} of {keep.sum():,} bins have under a tenth of the median counts, and will be grey in maps. "
            f"To drop such bins, pass {option('min_counts')}."
        )
    if keep.all():
        return bins
    logger.info(f"Dropped {(~keep).sum():,} bins with fewer than {min_counts:g} counts.")
    return bins[keep].copy()
