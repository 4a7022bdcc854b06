"""The AnnData of bins: what it takes over from the cells, and what it records."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.grid import Grid, grid_index
from vrmle._core.geometry.lattice import turned
from vrmle._data import keys
from vrmle._data.building.library import claim
from vrmle._data.keeping import entries
from vrmle._data.keeping.drawings import drawn_columns
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.annotations import carry_annotations, carry_proportions
from vrmle._data.reading.fields import in_memory, read_coordinates, read_depth, read_samples
from vrmle._data.reading.frame import Frame
from vrmle._data.reading.layout import are_bins
from vrmle._data.reading.units import about_the_unit, library_of, read_unit


@dataclass(frozen=True)
class Placement:
    """A grid, and what it was laid on."""

    grid: Grid
    shape: str
    n_bins: int | None
    sample_names: list[str]
    library_key: str | None
    spatial_key: str
    layer: str | None

    @property
    def setup(self) -> dict[str, Any]:
        grid = {
            "samples": self.sample_names,
            "origin": self.grid.origin,
            "pitch": self.grid.pitch,
            "turn": self.grid.turn,
            "n_bins": self.n_bins,
        }
        grid |= {"library_key": self.library_key, "spatial_key": self.spatial_key, "layer": self.layer}
        return {"shape": self.shape, "library_key": self.library_key and keys.safe_key(self.library_key), "grid": grid}


def cells_in_each(cells: AnnData) -> np.ndarray | None:
    """For bins that are binned again, how many cells each stands for."""
    obs = in_memory(cells.obs)
    return read_depth(obs, keys.N_CELLS) if are_bins(obs) and keys.N_CELLS in obs else None


def new_bins(cells: AnnData, place: Placement, sums: sparse.csr_matrix, library: np.ndarray | None) -> AnnData:
    """``library`` is the cells'. Normalised values may have none."""
    grid = place.grid
    obs = in_memory(cells.obs)
    own: dict[str, Any] = {keys.N_CELLS: np.bincount(grid.bin_of_cell, cells_in_each(cells)).astype(np.int64)}
    if are_bins(obs) and keys.N_CELLS not in obs:  # bins of molecules
        del own[keys.N_CELLS]
    if library is not None:
        own[keys.LIBRARY_SIZE] = np.bincount(grid.bin_of_cell, library)
    own |= dict(zip(keys.GRID_COLUMNS, grid.index.T, strict=True))
    prefixes = [""] if place.library_key is None else [f"{name}_" for name in place.sample_names]
    places = zip(grid.sample.tolist(), *grid.index.T.tolist(), strict=True)
    names = pd.Index([f"{prefixes[s]}r{row}c{column}" for s, column, row in places], dtype=object)

    others = obs.drop(columns=[*own, keys.LIBRARY_SIZE, keys.SET_ASIDE, place.library_key], errors="ignore")
    weights = np.ones(len(obs)) if library is None else library
    carried, shares = carry_annotations(others, grid.bin_of_cell, weights, names, drawn_columns(cells))
    shares |= carry_proportions(cells, grid.bin_of_cell, weights, names)
    if place.library_key is not None:
        samples = pd.Index(place.sample_names, dtype=object)
        own[keys.safe_key(place.library_key)] = pd.Categorical.from_codes(grid.sample, samples)
    uns: dict[str, Any] = {"spatial": _for_squidpy(cells, place)}
    if keys.DRAWINGS in cells.uns:
        uns[keys.DRAWINGS] = entries.storable(entries.read_entry(cells, keys.DRAWINGS))
    uns |= about_the_unit(cells)
    var = entries.portable(_without_results(cells))
    return AnnData(sums, pd.DataFrame(own | carried, index=names), var, uns, obsm={"spatial": grid.centres} | shares)


def _without_results(cells: AnnData) -> pd.DataFrame:
    """Results of a screen of the cells themselves must not pass for the bins'."""
    var = in_memory(cells.var)
    used = {keys.RESULTS} | {str(name).removesuffix("_sigma2_u") for name in var if str(name).endswith("_sigma2_u")}
    stale = [keys.prefixed(key, name) for key in used for name in (*keys.VAR_COLUMNS, "program")]
    return var.drop(columns=[*stale, keys.DISPERSION], errors="ignore")


def _for_squidpy(cells: AnnData, place: Placement) -> dict[str, Any]:
    """What ``squidpy.pl.spatial_scatter`` needs to draw bins at their true size, and any image of the tissue."""
    found: dict[str, dict[str, Any]] = {}
    for name, size in zip(place.sample_names, place.grid.pitch[:, 0], strict=True):
        library = library_of(cells, name, len(place.sample_names))
        images = dict(library.get("images", {})) if place.spatial_key == "spatial" else {}
        scales = {"tissue_hires_scalef": 1.0} | (dict(library.get("scalefactors", {})) if images else {})
        found[keys.safe_key(name)] = {"scalefactors": scales | {"spot_diameter_fullres": float(size)}}
        matrices = Frame.of(library, read_unit(cells)).from_pixels
        if matrices and place.spatial_key == "spatial":
            found[keys.safe_key(name)][keys.FROM_PIXELS] = matrices
        if images:
            found[keys.safe_key(name)]["images"] = images
    return found


def bin_of_cell(bins: AnnData, cells: AnnData, spatial_key: str | None) -> np.ndarray:
    """The row of ``bins`` in which each cell lies, or -1."""
    setup = entries.read_setup(bins)
    obs = in_memory(bins.obs)
    if not {"samples", "origin", "pitch"} <= setup.get("grid", {}).keys():
        raise ValueError(
            "The bins do not record their grid. Make them with vrmle.pp.bin_cells, all samples in one call."
        )
    grid = setup["grid"]
    names = pd.Index(setup["grid"]["samples"])

    def sample_of(table: pd.DataFrame, column: str | None) -> np.ndarray:
        codes, labels = read_samples(table, column)
        return names.get_indexer(labels)[codes]

    library_key = grid.get("library_key")
    sample = sample_of(in_memory(cells.obs), library_key)
    xy = read_coordinates(cells, spatial_key or entries.binned_coordinates(bins))
    xy = turned(xy, -grid.get("turn", np.zeros(len(names)))[sample])
    index = grid_index(xy, grid["origin"][sample], grid["pitch"][sample], setup["shape"], grid.get("n_bins"))
    own_sample = sample_of(obs, library_key and keys.safe_key(library_key))
    places = pd.MultiIndex.from_arrays([own_sample, *obs[list(keys.GRID_COLUMNS)].to_numpy().T])
    if not places.is_unique:
        raise ValueError("The bins come from several calls of vrmle.pp.bin_cells. Bin all samples in one call.")
    return places.get_indexer(pd.MultiIndex.from_arrays([sample, *index.T]))


def bins_of_molecules(
    counts: sparse.csr_matrix, genes: np.ndarray, places: np.ndarray, size: float, unit: str | None
) -> AnnData:
    """``places`` are the bins' columns and rows from the origin of the coordinates."""
    corner = places.min(axis=0)
    index = places - places.min(axis=0)
    obs = pd.DataFrame(
        index, pd.Index([f"r{row}c{column}" for column, row in index.tolist()], dtype=object), keys.GRID_COLUMNS
    )
    uns = {"spatial": {"sample": {"scalefactors": {"tissue_hires_scalef": 1.0, "spot_diameter_fullres": size}}}}
    var = pd.DataFrame(index=pd.Index(genes, dtype=object))
    bins = AnnData(counts, obs, var, uns | ({keys.UNIT: unit} if unit else {}), obsm={"spatial": (places + 0.5) * size})
    grid = {
        "samples": ["sample"],
        "origin": size * corner[None],
        "pitch": np.full((1, 2), size),
        "spatial_key": "spatial",
    }
    update = Update(setup={"shape": "square", "grid": grid})
    sources = Sources(bins, None, None)
    claim(update, sources, sources.totals)
    update.apply(bins)
    return bins
