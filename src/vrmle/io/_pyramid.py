"""One small level of a microscope's image, laid along the axes of the data."""

from pathlib import Path
from typing import Any

import numpy as np

from vrmle._core.geometry.affine import moved, scaling, stretch
from vrmle._data.reading.frame import Picture

#: The longest side of a picture, in pixels.
_SIDE = 2600
#: An image whose smallest level has more pixels than this is not read.
_MOST_PIXELS = 50_000_000


def read_picture(path: Path, from_pixels: np.ndarray) -> Picture:
    """``from_pixels`` takes the pixels of the full image to the data's coordinates."""
    pixels, full_size = _small_level(path) if ".tif" in path.name.lower() else _whole(path)
    height, width = pixels.shape[:2]
    return _laid_out(_as_bytes(pixels), from_pixels @ scaling(full_size[0] / width, full_size[1] / height))


def _small_level(path: Path) -> tuple[np.ndarray, tuple[int, int]]:
    """The largest level that is small enough, and the width and height of the full image."""
    import tifffile

    # Xenium's stains refer to each other. As an OME file they would be joined, and offer only their full resolution.
    with tifffile.TiffFile(path, is_ome=False) as file:
        levels: list[Any] = file.series[0].levels
        sizes = [(level.keyframe.imagewidth, level.keyframe.imagelength) for level in levels]
        chosen = next((number for number, size in enumerate(sizes) if max(size) <= _SIDE), len(sizes) - 1)
        _check_size(sizes[chosen])
        level = levels[chosen]
        page = level.keyframe
        if page.samplesperpixel == 1 and len(level.pages) == 3 and "he_im" in path.name.lower():
            return np.moveaxis(level.asarray(), 0, -1), sizes[0]  # an H&E with a page for each colour
        pixels = page.asarray()
        return (np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels), sizes[0]


def _whole(path: Path) -> tuple[np.ndarray, tuple[int, int]]:
    from PIL import Image

    with Image.open(path) as image:
        _check_size(image.size)
        return np.asarray(image if image.mode in ("L", "I;16") else image.convert("RGB")), image.size


def _check_size(size: tuple[int, int]) -> None:
    if size[0] * size[1] > _MOST_PIXELS:
        raise ValueError("it has {:,} × {:,} pixels, and no smaller level. Save it as a pyramid".format(*size))


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    """Colours stay as they are. One channel is stretched, so that a few bright specks do not darken the nuclei."""
    is_colour = pixels.ndim == 3 and pixels.shape[2] >= 3
    pixels = pixels[..., :3] if is_colour else np.atleast_3d(pixels)[..., 0]
    if is_colour and pixels.dtype == np.uint8:
        return pixels
    some = pixels[::3, ::3]
    top = np.quantile(some[some > 0], 0.995) if (some > 0).any() else max(pixels.max(), 1)
    return np.clip(pixels * np.float32(255 / top), 0, 255).astype(np.uint8)


def _laid_out(pixels: np.ndarray, to_data: np.ndarray) -> Picture:
    """Turned and mirrored as ``to_data`` says. What lies at negative coordinates is lost."""
    from PIL import Image

    image = Image.fromarray(pixels)
    far_corner = moved(np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * image.size, to_data).max(axis=0)
    if (far_corner <= 0).any():
        raise ValueError("its alignment puts it beside the tissue. Check that the two files belong together")
    pixels_per_unit = min(1 / stretch(to_data), _SIDE / far_corner.max())
    factor = max(1, int(1 / stretch(to_data) / pixels_per_unit))  # averaged first, or nuclei would be skipped
    to_source = np.linalg.inv(scaling(pixels_per_unit) @ to_data @ scaling(factor))
    width, height = np.ceil(far_corner * pixels_per_unit - 1e-6).astype(int).tolist()
    laid_out = image.reduce(factor).transform(
        (width, height),
        Image.Transform.AFFINE,
        to_source[:2].ravel().tolist(),
        Image.Resampling.BILINEAR,
        fillcolor="white" if pixels.ndim == 3 else "black",
    )
    return Picture(np.array(laid_out.convert("RGB")), float(pixels_per_unit))  # squidpy needs three channels
