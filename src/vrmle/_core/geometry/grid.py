"""Which bin each cell falls in."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from vrmle._core.geometry.lattice import SquareArray, turned
from vrmle._core.geometry.layout import HEX_ROW, describe_extent, members
from vrmle._core.icar.graph import check_size
from vrmle._core.log import Doubt, Note, Notice
from vrmle._core.options import option

CELLS_PER_BIN = 10
#: A cell on an edge belongs to the higher bin, even after a translation has rounded it to just below.
_NUDGE = 1e-9
#: With fewer cells than this, a single bin or scattered bins say nothing about the unit.
_ENOUGH_CELLS = 50


@dataclass(frozen=True)
class Grid:
    """The non-empty bins, ordered by sample, row and column."""

    bin_of_cell: np.ndarray
    sample: np.ndarray
    index: np.ndarray  # (column, row)
    centres: np.ndarray
    origin: np.ndarray  # by sample
    pitch: np.ndarray  # by sample: the distance between columns and between rows
    turn: np.ndarray  # by sample: the angle of the grid against the axes. ``origin`` is in the grid's own frame
    notices: list[Notice]


def grid_index(xy: np.ndarray, origin: np.ndarray, pitch: np.ndarray, shape: str, n_bins: int | None) -> np.ndarray:
    """The (column, row) of each position, given its sample's origin and pitch."""
    steps = (xy - origin) / pitch + _NUDGE
    if shape == "square":
        index = np.floor(steps)
        if n_bins is not None:  # the far edge of the bounding box belongs to the last bin
            index[(index == n_bins) & (steps < n_bins + 2 * _NUDGE)] -= 1
        return index.astype(np.int64)
    # The nearest centre is in the row just above or just below.
    rows = np.floor(steps[:, 1]) + np.array([[0], [1]])
    x = steps[:, 0] - rows % 2 / 2
    columns = np.floor(x + 0.5)
    distance = (x - columns) ** 2 + (HEX_ROW * (steps[:, 1] - rows)) ** 2
    return np.where(distance[1] < distance[0], [columns[1], rows[1]], [columns[0], rows[0]]).T.astype(np.int64)


def _occupied(sample: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Each cell's bin, the bins' flat keys, and the shape that the keys count through."""
    shape = (int(sample.max()) + 1, int(index[:, 1].max()) + 2, int(index[:, 0].max()) + 2)
    bin_of_cell, keys = pd.factorize(np.ravel_multi_index((sample, index[:, 1], index[:, 0]), shape), sort=True)
    return bin_of_cell, keys, shape


def _touching_pairs(keys: np.ndarray, row_length: int) -> int:
    one_above_another = np.isin(keys + row_length, keys).sum()
    side_by_side = (np.diff(keys) == 1).sum()
    return int(one_above_another + side_by_side)


def _bounds(xy: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's least x and y, and its width and height."""
    by_sample = [np.ascontiguousarray(xy[rows].T) for rows in members(sample)] if sample.any() else [xy.T.copy()]
    origin = np.array([points.min(axis=1) for points in by_sample])
    return origin, np.array([points.max(axis=1) for points in by_sample]) - origin


def choose_size(xy: np.ndarray, sample: np.ndarray, shape: str, cells_per_bin: float = CELLS_PER_BIN) -> float:
    """Start from the bounding boxes, then correct for the part of them that is empty."""
    origin, extent = _bounds(xy, sample)
    if extent.max() == 0:
        raise _in_one_place()
    area = max(extent.prod(axis=1).sum(), extent.max() ** 2 / len(sample))  # cells may lie on a line
    size = float(np.sqrt(area * cells_per_bin / len(sample)))
    for _ in range(5):
        index = grid_index(xy, origin[sample], size * _aspect(shape), shape, None)
        size *= np.sqrt(min(cells_per_bin, len(sample)) * len(_occupied(sample, index)[1]) / len(sample))
    return float(f"{size:.2g}")


def _in_one_place() -> ValueError:
    return ValueError(f"All cells have the same coordinates. Check what obsm holds, or pass {option('spatial_key')}.")


def _aspect(shape: str) -> np.ndarray:
    return np.array([1, HEX_ROW if shape == "hex" else 1])


def check_request(bin_size: float | None, n_bins: int | None, shape: str) -> None:
    if shape not in ("square", "hex"):
        raise ValueError(f"Unknown shape {shape!r}. Choose 'square' or 'hex'.")
    if bin_size is not None and n_bins is not None:
        raise ValueError("Both bin_size and n_bins were given. Pass one of them, or neither.")
    if bin_size is not None and not (isinstance(bin_size, Real) and 0 < bin_size < np.inf):
        raise ValueError(
            f"{option('bin_size', bin_size)} is not allowed. Pass a positive length, in the coordinates' unit."
        )
    if n_bins is not None and not (isinstance(n_bins, Integral) and n_bins > 1):
        raise ValueError(f"{option('n_bins', n_bins)} is not allowed. Pass a whole number of bins a side, at least 2.")


def _whole_squares(lattice: SquareArray, bin_size: float | None, shape: str) -> int | None:
    """The squares of the lattice along a side of a bin, if the bins can hold whole ones."""
    if shape != "square":
        return None
    return round(CELLS_PER_BIN**0.5) if bin_size is None else lattice.squares_across(bin_size)


def _about_squares(lattice: SquareArray, bin_size: float | None, squares: int | None) -> Iterator[Notice]:
    if squares and bin_size is None:
        size = float(f"{squares * lattice.spacing:.3g}")
        yield Note(f"Chose {option('bin_size', size)}, for {squares} × {squares} squares a bin.")
    elif not squares and (bin_size is None or lattice.spacing < bin_size < 10 * lattice.spacing):
        yield Doubt(
            f"The units lie on a square lattice of {lattice.spacing:.3g}, so these bins hold unequal numbers of them, "
            f"which draws a moiré. Use square bins, with a multiple of that for {option('bin_size')}."
        )


def lay_grid(
    xy: np.ndarray,
    sample: np.ndarray,
    bin_size: float | None,
    n_bins: int | None,
    shape: str,
    lattice: SquareArray | None = None,
) -> Grid:
    """A grid for each sample, starting at its least x and y. On a ``lattice`` it follows the squares."""
    check_request(bin_size, n_bins, shape)
    squares = None
    notices: list[Notice] = []
    if lattice is not None and n_bins is None:
        squares = _whole_squares(lattice, bin_size, shape)
        notices += _about_squares(lattice, bin_size, squares)
    turn = lattice.turn if lattice and squares else np.zeros(sample.max() + 1)
    xy = turned(xy, -turn[sample])
    origin, extent = _bounds(xy, sample)
    if extent.max() == 0 and bin_size is None:
        raise _in_one_place()
    if lattice and squares:
        exact = np.allclose(squares * lattice.pitch, bin_size or 0, rtol=1e-9)
        pitch = np.full(origin.shape, float(bin_size or 0)) if exact else squares * lattice.pitch
        origin = origin - lattice.pitch / 2
    elif n_bins is None:
        size = bin_size or choose_size(xy, sample, shape)
        if bin_size is None:
            notices.append(Note(f"Chose {option('bin_size', size)}, for about {CELLS_PER_BIN} cells a bin."))
        pitch = np.tile(size * _aspect(shape), (len(origin), 1)).astype(np.float64)
    else:
        longest = np.where(extent.any(axis=1), extent.max(axis=1), extent.max())[:, None]
        pitch = (longest * _aspect(shape) if shape == "hex" else np.where(extent > 0, extent, longest)) / n_bins

    def wrong_size(found: str, change: str) -> ValueError:
        return ValueError(
            f"Bins of size {pitch[0, 0]:.4g} {found}. {describe_extent(xy)} (µm for Xenium). "
            f"Pass a {change} {option('bin_size')} in that unit, or none to have one chosen."
        )

    too_small = "are so small that hardly any has a neighbour", "larger"
    if (extent / pitch).max() > 1e7:
        raise wrong_size(*too_small)
    index = grid_index(xy, origin[sample], pitch[sample], shape, n_bins)
    bin_of_cell, keys, key_shape = _occupied(sample, index)
    check_size(len(keys))
    if len(xy) >= _ENOUGH_CELLS:
        if len(keys) == len(origin):
            raise wrong_size("are too few: the whole tissue falls in one", "smaller")
        if len(keys) > len(xy) / 2 and _touching_pairs(keys, key_shape[2]) < len(keys) / 50:
            raise wrong_size(*too_small)

    bin_sample, row, column = np.unravel_index(keys, key_shape)
    index = np.column_stack([column, row])
    steps = index + 0.5 if shape == "square" else np.column_stack([column + row % 2 / 2, row])
    centres = turned(origin[bin_sample] + steps * pitch[bin_sample], turn[bin_sample])
    return Grid(bin_of_cell, bin_sample, index, centres, origin, pitch, turn, notices)
