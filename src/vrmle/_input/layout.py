"""Where the units of an AnnData are: bins on a grid, or spots and cells as points."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.spatial import cKDTree

from vrmle import _storage
from vrmle._input.fields import check_anndata, in_memory, read_coordinates, read_samples

#: Distance between rows of hexagons whose centres are one apart.
HEX_ROW = np.sqrt(3) / 2


def describe_extent(xy: np.ndarray) -> str:
    width, height = np.ptp(xy, axis=0)
    return f"The tissue's extent is {width:.6g} × {height:.6g} in the units of its coordinates"


def members(sample: np.ndarray) -> list[np.ndarray]:
    """The rows of each sample."""
    return np.split(np.argsort(sample, kind="stable"), np.cumsum(np.bincount(sample))[:-1])


@dataclass(frozen=True)
class Layout:
    xy: np.ndarray
    sample: np.ndarray
    sample_names: list[str]
    library_key: str | None
    spatial_key: str
    #: "square", "hex" or "points".
    shape: str
    #: Integer (column, row) of each bin. Odd rows of hexagons sit half a bin to the right. Empty for points.
    grid: np.ndarray

    def only(self, rows: np.ndarray) -> "Layout":
        """The given rows, which are all of one sample."""
        name = self.sample_names[self.sample[rows[0]]]
        zeros = np.zeros(len(rows), dtype=np.intp)
        return replace(self, xy=self.xy[rows], sample=zeros, sample_names=[name], grid=self.grid[rows])

    @cached_property
    def members(self) -> list[np.ndarray]:
        return members(self.sample)

    @cached_property
    def _steps(self) -> np.ndarray:
        """Each bin's centre in whole or half steps of the grid."""
        shift = self.grid[:, 1] % 2 / 2 if self.shape == "hex" else 0
        return np.column_stack([self.grid[:, 0] + shift, self.grid[:, 1]])

    @cached_property
    def pitch(self) -> np.ndarray:
        """The distance between columns and between rows, (samples, 2). For points, the typical spacing."""
        if self.shape == "points":
            gaps = [_fourth_neighbour(self.local[rows]) for rows in self.members]
            spaced = np.concatenate(gaps)
            return np.full((len(gaps), 2), np.median(spaced[spaced > 0]) if (spaced > 0).any() else 1.0)
        aspect = np.array([1, HEX_ROW if self.shape == "hex" else 1])
        with np.errstate(invalid="ignore", divide="ignore"):
            pitch = np.array(
                [np.ptp(self.xy[rows], axis=0) / np.ptp(self._steps[rows], axis=0) for rows in self.members]
            )
        known = np.isfinite(pitch) & (pitch > 0)  # a single row or column says nothing
        typical = np.median((pitch / aspect)[known]) if known.any() else 1.0
        return np.where(known, pitch, typical * aspect)

    @property
    def spacing(self) -> float:
        """The typical distance between neighbours."""
        return float(np.median(self.pitch[:, 0] if self.shape == "hex" else np.sqrt(self.pitch.prod(axis=1))))

    @cached_property
    def local(self) -> np.ndarray:
        """Positions within each sample, rounded so that a translation cannot break ties between distances."""
        local = np.empty_like(self.xy)
        for s, rows in enumerate(self.members):
            if self.shape == "points":
                shifted = self.xy[rows] - self.xy[rows].min(axis=0)
                unit = 2.0 ** (np.ceil(np.log2(max(shifted.max(), 1e-30))) - 26)
                local[rows] = np.rint(shifted / unit) * unit
            else:
                local[rows] = self._steps[rows] * self.pitch[s].astype(np.float32)
        return local

    @cached_property
    def canonical(self) -> np.ndarray:
        """An order of the units that does not depend on the order they came in."""
        return np.lexsort((*self.local.T, self.sample))

    def outlines(self) -> np.ndarray:
        """The corners of each bin, (bins, corners, 2). Points get hexagons as wide as their spacing."""
        if self.shape == "square":
            corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
        else:
            corners = np.array([[0, -4], [3, -2], [3, 2], [0, 4], [-3, 2], [-3, -2]]) / 6
            corners = corners * [1, HEX_ROW if self.shape == "points" else 1]
        return self.xy[:, None] + corners * self.pitch[self.sample, None]

    def cells_of_grid(self) -> np.ndarray:
        """Integer (column, row) from each sample's corner. Points go on a grid of their own spacing."""
        if self.shape == "points":
            return np.floor(self.local / self.spacing + 0.3).astype(np.int64)  # the shift keeps a lattice off the edges
        corners = np.array([self.grid[rows].min(axis=0) for rows in self.members])
        return self.grid - corners[self.sample]


def _fourth_neighbour(points: np.ndarray) -> np.ndarray:
    """On a square or hexagonal lattice this distance is the spacing."""
    if len(points) < 2:
        return np.empty(0)
    points = points[np.lexsort(points.T)]
    return cKDTree(points).query(points[:: max(1, len(points) // 5000)], k=[min(5, len(points))])[0][:, 0]


def read_layout(adata: AnnData, library_key: str | None = None, spatial_key: str | None = None) -> Layout:
    """Keys left at ``None`` are those of the last step that was run on ``adata``."""
    check_anndata(adata)
    setup, obs = _storage.read_setup(adata), in_memory(adata.obs)
    library_key = library_key or setup.get("library_key")
    spatial_key = spatial_key or setup.get("spatial_key", "spatial")
    xy = read_coordinates(adata, spatial_key)
    sample, names = read_samples(obs, library_key)
    if not all(name in obs for name in (*_storage.GRID_COLUMNS, _storage.N_CELLS)):
        return Layout(xy, sample, names, library_key, spatial_key, "points", np.empty((len(xy), 0), dtype=int))
    grid = obs[list(_storage.GRID_COLUMNS)].to_numpy(np.int64)
    if pd.DataFrame({"sample": sample, "column": grid[:, 0], "row": grid[:, 1]}).duplicated().any():
        raise ValueError(
            "Several bins share one place on the grid, so they come from several samples. "
            "Pass library_key= with the obs column that tells the samples apart."
        )
    shape = setup.get("shape") or _guess_shape(xy, grid, sample)
    return Layout(xy, sample, names, library_key, spatial_key, shape, grid)


def _guess_shape(xy: np.ndarray, grid: np.ndarray, sample: np.ndarray) -> str:
    """``anndata.concat`` drops uns. A column of squares has one x; a column of hexagons zigzags."""
    x = pd.Series(xy[:, 0]).groupby([sample, grid[:, 0]])
    return "hex" if (x.max() - x.min()).max() > 1e-6 * np.ptp(xy) else "square"
