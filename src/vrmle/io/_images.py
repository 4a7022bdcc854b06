"""A run's images, and where they lie. One that is missing or damaged never stops an analysis."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._core.geometry.affine import as_affine, scaling
from vrmle._core.log import logger, warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.reading.frame import DAPI, STAINED, STAINED_KEY, Frame, with_picture
from vrmle._data.reading.units import libraries, read_unit
from vrmle.io._files import read_file, visible
from vrmle.io._pyramid import read_picture
from vrmle.io._text import TableError, read_text

#: The side of a pixel of Xenium's own images in µm, unless the run states another.
XENIUM_PIXEL = 0.2125
#: The width in µm at which squidpy draws a cell.
_CELL = 10.0
#: Those of version 4, of versions 2 and 3, and of version 1. morphology.ome.tif is a stack, and is never read.
_DAPI_NAMES = (
    "ch0000_dapi.ome.tif",
    "morphology_focus_0000.ome.tif",
    "morphology_focus.ome.tif",
    "morphology_mip.ome.tif",
)
#: What the argument ``image`` may be.
Wanted = bool | str | os.PathLike[str]


def read_alignment(path: Path) -> np.ndarray:
    """Xenium Explorer's matrix, from the pixels of an H&E to those of the run's own images."""

    def read(path: Path) -> np.ndarray:
        lines = [line.replace('"', "").strip(" ,;\t") for line in read_text(path).splitlines()]
        with_points = (line.replace(",", ".") if re.search("[;\t]", line) else line for line in lines if line)
        matrix = as_affine([re.split(r"[,;\s]+", line) for line in with_points])
        if matrix is None:
            raise TableError("an alignment has three rows of three numbers, the last 0,0,1. Export it again")
        return matrix

    return read_file(read, path)


class XeniumImages:
    """The images in a run's folder. ``prefix`` is what the names of the sample's files start with."""

    def __init__(self, folder: Path, prefix: str) -> None:
        self._folder = folder
        entries = [entry for entry in visible(folder) if entry.name.startswith(prefix)]
        stains = [entry for entry in entries if entry.name.endswith("morphology_focus") and entry.is_dir()]
        self._files = entries + [file for each in stains for file in visible(each)]
        self._stated = self._experiment()

    @classmethod
    def beside(cls, path: Path, usual_name: str) -> "XeniumImages":
        """Those of the sample that this file of the run belongs to."""
        return cls(path.parent, path.name[: max(path.name.lower().rfind(usual_name), 0)])

    def _named(self, *endings: str) -> Path | None:
        found = (file for end in endings for file in self._files if re.search(f"{end}f?$", file.name, re.I))
        return next(found, None)

    def _experiment(self) -> dict[str, Any]:
        path = self._named(r"experiment\.xenium(\.gz)?")
        try:
            stated = json.loads(read_text(path)) if path else {}
            return {"pixel_size": float(stated.get("pixel_size", XENIUM_PIXEL)), **stated.get("images", {})}
        except (OSError, EOFError, ValueError, TypeError, AttributeError):
            logger.info(f"Cannot read {path}. Taking a pixel of its images as {XENIUM_PIXEL} µm.")
            return {"pixel_size": XENIUM_PIXEL}

    def library(self) -> dict[str, Any]:
        """The run's entry of ``uns["spatial"]``, without pictures."""
        matrices = {DAPI: scaling(self._stated["pixel_size"])}
        if (path := self._named(r"he_image_?alignment\.csv")) is not None:
            try:
                matrices[STAINED] = matrices[DAPI] @ read_alignment(path)
            except (OSError, ValueError) as error:
                logger.info(f"Leaving out the H&E. {error}")
        return {"scalefactors": {"spot_diameter_fullres": _CELL}, keys.FROM_PIXELS: matrices}

    def with_pictures(self, library: dict[str, Any]) -> dict[str, Any]:
        matrices = library[keys.FROM_PIXELS]
        stated = self._stated.get("morphology_focus_filepath")
        if (dapi := self._named(*_DAPI_NAMES)) is not None:
            library = _with_image(library, "hires", dapi, matrices[DAPI], logger.info)
        elif stated:
            logger.info(f"There is no image to draw on: {self._folder} lacks {stated}.")
        stained = self._named(r"he_image\.ome\.tif")
        if stained is not None and STAINED in matrices:
            key = STAINED_KEY if "images" in library else "hires"
            library = _with_image(library, key, stained, matrices[STAINED], logger.info)
        elif stained is not None:
            logger.info(f"Leaving out {stained.name}, which has no alignment file beside it.")
        return library


def _with_image(
    library: dict[str, Any], key: str, path: Path, matrix: np.ndarray, say: Callable[[str], None]
) -> dict[str, Any]:
    try:
        return with_picture(library, key, read_picture(path, matrix))
    except Exception as error:  # each codec has errors of its own
        say(f"Leaving out the image {path}, which cannot be read: {str(error).rstrip('.') or 'it is damaged'}.")
        return library


def with_wanted_image(cells: AnnData, image: Wanted) -> AnnData:
    """Leave the pictures out, or show the image at a path in the place of the run's own."""
    found = libraries(cells)
    if image is False and found:
        cells.uns["spatial"] = {name: {k: v for k, v in own.items() if k != "images"} for name, own in found.items()}
    if isinstance(image, bool):
        return cells
    path = Path(image).expanduser()
    name, library = next(iter(found.items()), ("", {}))
    matrices = Frame.of(library, read_unit(cells)).from_pixels
    try:
        if len(found) != 1 or not matrices:
            raise ValueError("These data are not one section whose pixels have a known size.")
        shown, matrices = _placed(path, matrices)
    except (OSError, ValueError) as error:
        warn(f"Leaving out {option('image', str(path))}. {error}")
        return cells
    library = dict(library) | {keys.FROM_PIXELS: matrices}
    cells.uns["spatial"] = {name: _with_image(library, "hires", path, matrices[shown], warn)}
    return cells


def _placed(path: Path, matrices: dict[str, np.ndarray]) -> tuple[str, dict[str, np.ndarray]]:
    """The name of the image at ``path``, and the matrices with its own among them."""
    if not path.is_file():
        raise FileNotFoundError("It is not a file.")
    own = next(iter(matrices))
    stem = re.sub(r"(\.ome)?\.\w+$", "", path.name)
    beside = [
        file for file in visible(path.parent) if re.fullmatch(rf"{re.escape(stem)}.*align.*\.csv", file.name, re.I)
    ]
    if beside:
        return STAINED, matrices | {STAINED: matrices[own] @ read_alignment(beside[0])}
    if own == DAPI and not re.search(r"morphology|^ch\d{4}_", path.name):
        raise FileNotFoundError(f"It has no alignment file beside it. Export {stem}alignment.csv from Xenium Explorer.")
    return own, matrices
