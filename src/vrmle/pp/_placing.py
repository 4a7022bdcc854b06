"""Find where a drawing lies in a sample's coordinates. docs/regions.md has the rules."""

import os
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.spatial import cKDTree

from vrmle._core.geometry.affine import as_affine, moved, scaling, stretch
from vrmle._core.geometry.shapes import holder
from vrmle._core.log import Doubt, Notice
from vrmle._core.options import option
from vrmle._data.reading.frame import DAPI, FULL_IMAGE, STAINED, Frame
from vrmle._data.reading.units import PIXELS, spelt_unit
from vrmle.io._drawing import Drawing
from vrmle.io._images import XENIUM_PIXEL, read_alignment

_IMAGES = (DAPI, STAINED, FULL_IMAGE)


@dataclass(frozen=True)
class Reading:
    """One way to understand a drawing's numbers."""

    matrix: np.ndarray
    #: As in "the drawing is in …", and the argument by which a user chooses it.
    words: str
    argument: str = ""

    def apply(self, shapes: np.ndarray) -> np.ndarray:
        is_identity = np.array_equal(self.matrix, np.eye(3))
        return shapes if is_identity else shapely.transform(shapes, lambda xy: moved(xy, self.matrix))


@dataclass(frozen=True)
class Given:
    """The arguments ``scale`` and ``transform``."""

    scale: float | None = None
    transform: Any = None

    def __post_init__(self) -> None:
        if self.scale is not None and not (isinstance(self.scale, Real) and 0 < self.scale < np.inf):
            raise ValueError(f"{option('scale', self.scale)} is not allowed. Pass a positive number.")

    def __bool__(self) -> bool:
        return self.scale is not None or self.transform is not None

    def reading(self, frame: Frame) -> Reading:
        scale = scaling(self.scale or 1)
        transform = self.transform
        if transform is None:
            return Reading(scale, f"units of {self.scale:g} {frame.unit or 'of the data'}, as given")
        if not isinstance(transform, str | os.PathLike):
            if (matrix := as_affine(transform)) is None:
                raise ValueError(
                    f"{option('transform')} must be a 3 × 3 matrix that can be inverted, ending in 0, 0, 1."
                )
            return Reading(scale @ matrix, "the given transformation")
        if transform in frame.from_pixels and self.scale is None:
            return _in_pixels(frame, str(transform))
        path = Path(transform).expanduser()
        if transform in _IMAGES or not path.is_file():
            raise ValueError(
                f"{option('transform', str(transform))} is no alignment file. Pass one, or a matrix, or without "
                f"{option('scale')} one of this sample's images: {list(frame.from_pixels)}."
            )
        if self.scale is None:
            scale = next(iter(frame.from_pixels.values()), scaling(XENIUM_PIXEL))
        return Reading(scale @ read_alignment(path), f"pixels of the image that {path.name} aligns")


def _in_pixels(frame: Frame, image: str) -> Reading:
    matrix = frame.from_pixels[image]
    name = "full image" if image == FULL_IMAGE else f"{image} image"
    size = "" if frame.unit == PIXELS else f", of {stretch(matrix):.5g} {frame.unit or 'units'}"
    return Reading(matrix, f"pixels of the {name}{size}", option("transform", image))


@dataclass(frozen=True)
class Section:
    """One sample, on which drawings are placed."""

    xy: np.ndarray
    frame: Frame
    #: What messages call it.
    name: str

    def place(self, drawing: Drawing, shapes: np.ndarray, given: Given) -> tuple[Reading, list[Notice]]:
        """How to read ``shapes``, which are of this ``drawing``. Two plausible readings are refused."""
        readings = [given.reading(self.frame)] if given else self._readings(drawing)
        placed = [reading.apply(shapes) for reading in readings]
        plausible = [number for number, each in enumerate(placed) if self._meets(each)]
        if not plausible:
            raise ValueError(self._misfit(drawing, "covers none of", readings[0], placed[0]))
        if len(plausible) > 1:
            ways = [
                f"in {readings[n].words} ({self._spans(placed[n])}; pass {readings[n].argument})" for n in plausible
            ]
            raise ValueError(f"{drawing.name} falls on {self.name} in several ways: {', or '.join(ways)}. Say which.")
        (chosen,) = plausible
        reading = readings[chosen]
        is_unstated = drawing.is_file and drawing.unit is None and not given
        if self._is_mostly_beyond(placed[chosen]) and given.scale != 1:
            message = self._misfit(drawing, "lies mostly beyond", reading, placed[chosen])
            if is_unstated:
                raise ValueError(f"{message} If it is right as it is, pass {reading.argument}.")
            return reading, [Doubt(message)]
        is_guess = (is_unstated and chosen > 0) or (drawing.unit == PIXELS and not (given or self.frame.from_pixels))
        if is_guess:
            found = f"{drawing.name} is taken to be in {reading.words}, since it falls on {self.name} in that way."
            return reading, [Doubt(f"{found} Check it with a plot, and pass {reading.argument} to confirm it.")]
        return reading, []

    def _readings(self, drawing: Drawing) -> list[Reading]:
        unit = self.frame.unit
        stated = spelt_unit(drawing.unit)
        as_it_is = Reading(np.eye(3), unit or "the data's own coordinates", option("scale", 1))
        on_images = [_in_pixels(self.frame, image) for image in self.frame.from_pixels]
        if stated == PIXELS and on_images:
            return on_images
        if None not in (stated, unit) and stated != unit:
            raise ValueError(f"{drawing.name} is in {stated}, and the data are in {unit}. {self._remedy}")
        could_be_pixels = drawing.is_file and drawing.unit is None and unit != PIXELS
        return [as_it_is, *on_images] if could_be_pixels else [as_it_is]

    def _meets(self, shapes: np.ndarray) -> bool:
        """Whether any holds a unit or lies among them, as a plaque between spots and the rim of a lumen do."""
        some = self.xy[:: max(1, len(self.xy) // 5000)]
        if (holder(shapes[shapely.area(shapes) > 0], some) >= 0).any():
            return True
        corners = np.nan_to_num(shapely.get_coordinates(shapes))
        reach = 3 * np.median(self._tree.query(some, 2)[0][:, 1])
        if (self._tree.query(corners, distance_upper_bound=reach)[0] < np.inf).any():
            return True
        lines = shapes[shapely.area(shapes) == 0]
        return bool(shapely.intersects(lines, self._box).any() or (holder(shapes, self.xy) >= 0).any())

    def _is_mostly_beyond(self, shapes: np.ndarray) -> bool:
        areas = shapely.area(shapes)
        is_cut = ~shapely.covers(self._box, shapes)
        beyond = areas[is_cut].sum() - shapely.area(shapely.intersection(shapes[is_cut], self._box)).sum()
        return bool(beyond > areas.sum() / 2)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.xy, balanced_tree=False)

    @cached_property
    def _box(self) -> Any:
        box = shapely.box(*self.xy.min(axis=0), *self.xy.max(axis=0))
        shapely.prepare(box)
        return box

    @staticmethod
    def _spans(shapes: Any) -> str:
        return "x {0:.5g} to {2:.5g} and y {1:.5g} to {3:.5g}".format(*shapely.total_bounds(shapes))

    def _misfit(self, drawing: Drawing, how: str, reading: Reading, shapes: np.ndarray) -> str:
        return (
            f"{drawing.name} {how} {self.name}: in {reading.words} it spans {self._spans(shapes)}, and the tissue "
            f"{self._spans(self._box)}. It may be of another sample or image, or in another unit. {self._remedy}"
        )

    @property
    def _remedy(self) -> str:
        sizes = [f"a pixel of this run's {name} is {stretch(m):.5g}" for name, m in self.frame.from_pixels.items()]
        return (
            f"Pass {option('scale')} with the data's units for each unit of the drawing, or {option('transform')} with "
            f"an H&E's alignment file. QuPath draws in pixels, and "
            f"{sizes[0] if sizes else f'a pixel of Xenium is {XENIUM_PIXEL} µm'}."
        )
