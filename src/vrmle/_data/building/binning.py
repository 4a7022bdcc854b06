"""Cells to a new AnnData of bins."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.grid import Grid, lay_grid
from vrmle._core.geometry.lattice import find_lattice
from vrmle._core.geometry.layout import Layout
from vrmle._core.log import Doubt, Note, Notice
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.building.bins import Placement, new_bins
from vrmle._data.building.dispersion import keep_dispersion
from vrmle._data.building.library import (
    Library,
    claim,
    doubts_about_library,
    library_of_cells,
    stored_library,
    thin_units,
)
from vrmle._data.building.sums import BinSums, sum_cells
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.annotations import is_numeric
from vrmle._data.reading.counts import check_counts, doubts_about_counts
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
from vrmle._data.reading.places import Places
from vrmle._data.reading.samples import doubts_about_sections
from vrmle._data.reading.units import PIXELS, read_unit


@dataclass(frozen=True)
class Binning:
    """The arguments of ``pp.bin_cells``, but for the places."""

    bin_size: float | None
    n_bins: int | None = None
    shape: str = "square"
    library_size: str | None = None
    normalized: bool = False
    min_counts: float = 0


def make_bins(
    cells: AnnData, how: Binning, places: Places, xy: np.ndarray | None = None
) -> tuple[AnnData, list[Notice]]:
    """The bins, and what was noticed. ``xy`` are the cells' coordinates, if obsm lacks them."""
    matrix = pick_matrix(cells, places.layer)
    obs = in_memory(cells.obs)
    check_gene_names(cells.var_names)
    if not (isinstance(how.min_counts, Real) and how.min_counts >= 0):
        raise ValueError(f"{option('min_counts', how.min_counts)} is not allowed. Pass zero or a positive number.")
    were_normalised = are_bins(obs) and places.layer is None and entries.read_setup(cells).get("normalized")
    normalized = bool(how.normalized or were_normalised)
    depth = _depth_as_given(obs, how.library_size)

    layout = _as_points(cells, places, xy)
    lattice = find_lattice(layout.xy, layout.sample, _places_on_array(obs))
    grid = lay_grid(layout.xy, layout.sample, how.bin_size, how.n_bins, how.shape, lattice)
    notices = [*grid.notices, *doubts_about_sections(cells, layout), *_doubts_about_unit(cells, how.bin_size)]

    check = _CountCheck(cells, places.layer)
    sums = sum_cells(matrix, grid.bin_of_cell, is_gene(cells), depth, (lambda _: False) if normalized else check)
    notices += check.doubts or []
    if normalized:
        sums.matrix.data /= np.repeat(np.bincount(grid.bin_of_cell), np.diff(sums.matrix.indptr))
    library = _library(cells, how, places.layer, sums, are_genes_counts=not normalized and kind_of(cells) is GENE)
    notices += library.notices if library else []

    place = Placement(
        grid, how.shape, how.n_bins, layout.sample_names, layout.library_key, layout.spatial_key, places.layer
    )
    bins = new_bins(cells, place, sums.matrix, library.sizes if library else None)
    bins, about_thin = _without_thin_bins(bins, grid, how.min_counts)
    notices += about_thin

    warnings = [notice.text for notice in notices if notice.is_serious]
    update = Update(setup=place.setup | {"normalized": normalized, "features": kind_of(cells).noun, "notes": warnings})
    sources = Sources(bins, None, None)
    if library and library.is_summed:
        claim(update, sources, as_numbers(bins.obs[keys.LIBRARY_SIZE]))
    if library and not normalized and np.array_equal(library.sizes, sums.totals if depth is None else depth):
        keep_dispersion(update, sources, grid.bin_of_cell, library.sizes, sums.matrix, sums.squares)
    update.apply(bins)
    return bins, notices


class _CountCheck:
    """Refuses any tile that is not counts, and keeps the doubts about the first."""

    def __init__(self, cells: AnnData, layer: str | None) -> None:
        self._about = cells, layer, f"or pass {option('normalized', True)}"
        self.doubts: list[Doubt] | None = None if kind_of(cells) is GENE else []

    def __call__(self, tile: sparse.csr_matrix) -> bool:
        are_whole = check_counts(tile, *self._about)
        if self.doubts is None:
            self.doubts = list(doubts_about_counts(tile, *self._about))
        return are_whole


def _as_points(cells: AnnData, places: Places, xy: np.ndarray | None) -> Layout:
    """Bins that are binned again keep their samples."""
    obs = in_memory(cells.obs)
    library_key = places.library_key
    spatial_key = places.spatial_key or "spatial"
    if are_bins(obs):
        library_key = read_layout(cells, library_key, spatial_key).library_key
    sample, names = read_samples(obs, library_key)
    xy = read_coordinates(cells, spatial_key) if xy is None else xy
    return Layout.of_points(xy, sample, names, library_key, spatial_key)


def _places_on_array(obs: pd.DataFrame) -> np.ndarray | None:
    """The columns and rows of bins, or of Visium HD's squares. The latter's array may be turned against its image."""
    for names in (keys.GRID_COLUMNS, keys.ARRAY_COLUMNS):
        if all(name in obs and is_numeric(obs[name]) for name in names):
            return obs[list(names)].to_numpy(np.float64, na_value=np.nan)
    return None


def _doubts_about_unit(cells: AnnData, bin_size: float | None) -> list[Doubt]:
    if bin_size is None or read_unit(cells) != PIXELS:
        return []
    found = f"The coordinates are in pixels, and so is {option('bin_size', bin_size)}."
    return [Doubt(f"{found} For µm, read the run with vrmle.io.read.")]


def _depth_as_given(obs: pd.DataFrame, name: str | None) -> np.ndarray | None:
    """The column that was named, or else the cells' own library size. That is judged once their totals are known."""
    if name is not None:
        return read_depth(obs, name)
    return as_numbers(obs[keys.LIBRARY_SIZE]) if keys.LIBRARY_SIZE in obs else None


def _library(cells: AnnData, how: Binning, layer: str | None, sums: BinSums, are_genes_counts: bool) -> Library | None:
    """The cells'. Neither normalised values nor overlapping sets sum to their library, so they may have none."""
    if how.library_size is not None:
        named = read_depth(in_memory(cells.obs), how.library_size)
        doubts = doubts_about_library(named, sums.totals, cells.n_vars, how.library_size) if are_genes_counts else []
        return Library(named, False, [*doubts])
    if are_genes_counts:
        return library_of_cells(Sources(cells, None, layer), sums.totals)
    stored = stored_library(cells)
    return None if stored is None else Library(stored, False, [])


def _without_thin_bins(bins: AnnData, grid: Grid, min_counts: float) -> tuple[AnnData, list[Note]]:
    """Drop the bins under ``min_counts``, and count the nearly empty ones that are left."""
    library = stored_library(bins)
    if library is None:
        if min_counts:
            raise ValueError(
                f"{option('min_counts')} needs the raw totals. Name their column with {option('library_size')}."
            )
        return bins, []
    keep = library >= min_counts
    if not keep.any():
        raise ValueError(
            f"No bin has {option('min_counts', min_counts)}; the fullest has {library.max():g}. Pass fewer."
        )
    notes = []
    if n_thin := int((thin_units(library, grid.sample) & keep).sum()):
        found = f"{n_thin:,} of {keep.sum():,} bins have under a tenth of the median counts, and will be grey in maps."
        notes.append(Note(f"{found} To drop such bins, pass {option('min_counts')}."))
    if keep.all():
        return bins, notes
    notes.append(Note(f"Dropped {(~keep).sum():,} bins with fewer than {min_counts:g} counts."))
    return bins[keep].copy(), notes
