"""Read the positions and samples of an AnnData's units."""

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.fields import check_anndata, in_memory, read_coordinates, read_samples
from vrmle._data.reading.places import Places
from vrmle._data.reading.samples import check_bins_are_unmixed


def are_bins(obs: pd.DataFrame) -> bool:
    return all(name in obs for name in keys.GRID_COLUMNS)


def with_last_keys(adata: AnnData, places: Places) -> Places:
    """Samples and coordinates that ``places`` does not name are those of the last step that was run on ``adata``."""
    check_anndata(adata)
    setup = entries.read_setup(adata)
    library_key = places.library_key or setup.get("library_key")
    spatial_key = places.spatial_key or setup.get("spatial_key", "spatial")
    return Places(places.layer, library_key, spatial_key)


def read_layout(adata: AnnData, library_key: str | None = None, spatial_key: str | None = None) -> Layout:
    """Keys left at ``None`` are those of the last step."""
    return layout_at(adata, with_last_keys(adata, Places(None, library_key, spatial_key)))


def layout_at(adata: AnnData, places: Places) -> Layout:
    """Here no ``library_key`` means one sample."""
    library_key = places.library_key
    spatial_key = places.spatial_key or "spatial"
    obs = in_memory(adata.obs)
    xy = read_coordinates(adata, spatial_key)
    sample, names = read_samples(obs, library_key)
    if not are_bins(obs):
        return Layout.of_points(xy, sample, names, library_key, spatial_key)
    check_bins_are_unmixed(adata, library_key)
    grid = obs[list(keys.GRID_COLUMNS)].to_numpy(np.int64)
    if pd.DataFrame({"sample": sample, "column": grid[:, 0], "row": grid[:, 1]}).duplicated().any():
        raise ValueError(
            "Several bins share one place on the grid, so they come from several samples. "
            f"Pass {option('library_key')} with the obs column that tells the samples apart."
        )
    shape = entries.read_setup(adata).get("shape") or _guess_shape(xy, grid, sample)
    return Layout(xy, sample, names, library_key, spatial_key, shape, grid, keys.N_CELLS in obs)


def _guess_shape(xy: np.ndarray, grid: np.ndarray, sample: np.ndarray) -> str:
    """``anndata.concat`` drops uns. A column of squares has one x; a column of hexagons zigzags."""
    x = pd.Series(xy[:, 0]).groupby([sample, grid[:, 0]])
    return "hex" if (x.max() - x.min()).max() > 1e-6 * np.ptp(xy) else "square"
