"""Where a sample's images lie in its coordinates. Drawings, plots and the report all go by this."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._core.geometry.affine import scaling
from vrmle._core.geometry.layout import Layout
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.units import PIXELS, library_of, read_unit

#: The names of the full images, by which a user says which one a drawing was made on.
FULL_IMAGE = "image"
DAPI = "DAPI"
STAINED = "H&E"
#: The key of an H&E's picture, where it is kept beside the run's own.
STAINED_KEY = "he"


@dataclass(frozen=True)
class Picture:
    """A reduced image, along the axes of the coordinates and with its corner at their origin, as scanpy keeps one."""

    pixels: np.ndarray
    pixels_per_unit: float

    @property
    def size(self) -> np.ndarray:
        """Its width and height, in the unit of the coordinates."""
        return np.array(self.pixels.shape[1::-1]) / self.pixels_per_unit

    def in_colour(self, darkest: tuple[int, int, int]) -> np.ndarray:
        """As bytes of red, green and blue. A stain of one channel starts from ``darkest``, since black is in a map."""
        pixels = np.atleast_3d(self.pixels)
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., :1]
        if pixels.dtype != np.uint8:
            pixels = np.rint(255 * np.clip(pixels / max(pixels.max(), 1), 0, 1)).astype(np.uint8)
        some = pixels[::7, ::7]
        if (some != some[..., :1]).any():
            return pixels
        return np.linspace(darkest, (255, 255, 255), 256).round().astype(np.uint8)[pixels[..., 0]]


@dataclass(frozen=True)
class Frame:
    #: Of the coordinates, if it is known.
    unit: str | None
    #: By image, the run's own first: the 3 × 3 matrix from its full-resolution pixels to the coordinates.
    from_pixels: dict[str, np.ndarray]
    #: The one to show, and any H&E beside it.
    picture: Picture | None = None
    stained: Picture | None = None

    @classmethod
    def of(cls, library: Mapping[str, Any], unit: str | None) -> "Frame":
        """From an entry of ``uns["spatial"]``."""
        stored = library.get(keys.FROM_PIXELS, {})
        matrices = {name: np.asarray(stored[name], np.float64) for name in sorted(stored, key=STAINED.__eq__)}
        if unit == PIXELS:
            matrices = {FULL_IMAGE: np.eye(3)}
        elif not matrices and keys.PIXEL_SIZE in library.get("scalefactors", {}):
            matrices = {FULL_IMAGE: scaling(float(library["scalefactors"][keys.PIXEL_SIZE]))}
        shown = _picture(library, "hires") or _picture(library, "lowres")
        return cls(unit, matrices, shown, _picture(library, STAINED_KEY))


def _picture(library: Mapping[str, Any], key: str) -> Picture | None:
    scale = library.get("scalefactors", {}).get(f"tissue_{key}_scalef")
    if scale is None or key not in library.get("images", {}):
        return None
    return Picture(np.asarray(library["images"][key]), float(scale))


def with_picture(library: Mapping[str, Any], key: str, picture: Picture) -> dict[str, Any]:
    images = dict(library.get("images", {})) | {key: picture.pixels}
    scales = dict(library.get("scalefactors", {})) | {f"tissue_{key}_scalef": picture.pixels_per_unit}
    return dict(library) | {"images": images, "scalefactors": scales}


def frames_of(adata: AnnData, layout: Layout) -> list[Frame]:
    """One for each sample. Images go with ``obsm["spatial"]``, and say nothing of other coordinates."""
    unit = read_unit(adata)
    names = layout.sample_names
    if layout.spatial_key != "spatial" or entries.binned_coordinates(adata) != "spatial":
        return [Frame(unit, {}) for _ in names]
    return [Frame.of(library_of(adata, name, len(names)), unit) for name in names]
