"""Where units are: bins on a grid, or spots and cells as points."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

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
    #: Whether each unit knows how many cells it holds. Spots and bins of molecules do not.
    has_cells: bool = False

    @classmethod
    def of_points(
        cls, xy: np.ndarray, sample: np.ndarray, sample_names: list[str], library_key: str | None, spatial_key: str
    ) -> "Layout":
        return cls(xy, sample, sample_names, library_key, spatial_key, "points", np.empty((len(xy), 0), dtype=int))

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
        pitch = np.array([_step_lengths(self.xy[rows], self._steps[rows]) for rows in self.members])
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
    points = points[np.lexsort(points.T)]
    points = points[np.append(True, np.diff(points, axis=0).any(axis=1))]  # cells may share their spot's position
    if len(points) < 2:
        return np.empty(0)
    return cKDTree(points).query(points[:: max(1, len(points) // 5000)], k=[min(5, len(points))])[0][:, 0]


def _step_lengths(xy: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """How far a step along each axis of the grid goes."""
    with np.errstate(invalid="ignore", divide="ignore"):
        lengths = np.ptp(xy, axis=0) / np.ptp(steps, axis=0)
    axes, _, rank, _ = np.linalg.lstsq(steps - steps.mean(axis=0), xy - xy.mean(axis=0))
    is_turned = rank == 2 and abs(axes[0, 1]) > 1e-6 * abs(axes[0, 0])
    return np.hypot(*axes.T) if is_turned else lengths
