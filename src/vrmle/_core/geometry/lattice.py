"""Units that already lie on a square lattice, as Visium HD's do. Bins must hold whole squares, or they show a moiré."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vrmle._core.geometry.layout import members

#: The units that are examined.
_SOME = 20_000


@dataclass(frozen=True)
class SquareArray:
    #: For each sample: the angle by which the lattice is turned against the axes, and its pitch along each of them.
    turn: np.ndarray
    pitch: np.ndarray

    @property
    def spacing(self) -> float:
        return float(np.median(self.pitch))

    def squares_across(self, size: float) -> int | None:
        """How many squares make a side of this length, if it is a whole number."""
        count = round(size / self.spacing)
        return count if count > 0 and abs(size / self.spacing - count) < 0.01 * count**0.5 else None


def turned(xy: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Each point turned about the origin by its own angle."""
    if not angle.any():
        return xy
    cos = np.cos(angle)
    sin = np.sin(angle)
    return np.column_stack([cos * xy[:, 0] - sin * xy[:, 1], sin * xy[:, 0] + cos * xy[:, 1]])


def find_lattice(xy: np.ndarray, sample: np.ndarray, places: np.ndarray | None) -> SquareArray | None:
    """``places`` are the units' columns and rows, if they are known. Otherwise the lattice must follow the axes."""
    found = []
    for rows in members(sample) if sample.any() else [np.s_[:]]:
        step = max(1, len(xy[rows]) // _SOME)
        steps = _steps_along_axes(xy[rows]) if places is None else places[rows]
        if steps is None or (fit := _fit(xy[rows][::step], steps[::step])) is None:
            return None
        found.append(fit)
    lattice = SquareArray(*map(np.array, zip(*found, strict=True)))
    return lattice if np.ptp(lattice.pitch) < 0.01 * lattice.spacing else None


def _steps_along_axes(xy: np.ndarray) -> np.ndarray | None:
    """Cells whose coordinates were rounded lie on a lattice too, but leave most of it empty."""
    if len(pd.unique(xy[:_SOME, 0])) > 0.5 * len(xy[:_SOME]) or not np.ptp(xy, axis=0).all():
        return None
    gaps = np.array([np.median(np.diff(np.sort(pd.unique(axis)))) for axis in xy.T])
    steps = np.rint((xy - xy.min(axis=0)) / gaps)
    return steps if 0.2 < len(xy) / np.prod(steps.max(axis=0) + 1) <= 1 else None


def _fit(xy: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The turn and the pitches, if ``xy`` is a square lattice of ``steps``."""
    steps = steps - steps.mean(axis=0)
    xy = xy - xy.mean(axis=0)
    if len(xy) < 16 or not np.isfinite(steps).all() or np.linalg.matrix_rank(steps) < 2:
        return None
    axes = np.linalg.lstsq(steps, xy)[0]
    lengths = np.hypot(*axes.T)
    is_square = np.ptp(lengths) < 0.01 * lengths[0] and abs(axes[0] @ axes[1]) < 0.01 * lengths.prod()
    if not is_square or np.abs(steps @ axes - xy).max() > 0.3 * lengths[0]:
        return None
    angle = (np.arctan2(axes[0, 1], axes[0, 0]) + np.pi / 4) % (np.pi / 2) - np.pi / 4
    return (float(angle) if abs(angle) > 1e-9 else 0.0), lengths if abs(axes[0, 0]) > abs(axes[0, 1]) else lengths[::-1]
