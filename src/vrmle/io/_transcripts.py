"""Any source of molecules to bins in µm, or to cells."""

from dataclasses import replace
from pathlib import Path

import h5py
import pyarrow as pa
from anndata import AnnData

from vrmle._core.log import logger
from vrmle._core.options import option
from vrmle._data.reading.units import MICRONS
from vrmle.io._asked import Asked
from vrmle.io._counting import Counter
from vrmle.io._files import read_file
from vrmle.io._flat_files import cosmx_pixel
from vrmle.io._images import XeniumImages
from vrmle.io._molecules import Molecules, of_file
from vrmle.io._stereo_files import gem_in_microns, is_gem, of_gef
from vrmle.io._text import header_key


def in_microns(molecules: Molecules, name: str, asked: Asked) -> Molecules:
    """The names of the columns tell the instrument, and so the unit."""
    x = header_key(molecules.headers["x"])
    if is_gem(molecules):
        return gem_in_microns(molecules, name, asked)
    if x.endswith("_px"):
        return replace(molecules, scale=cosmx_pixel(asked), unit=MICRONS)
    if x == "x" and asked.scale is None:
        logger.info(f"The table states no unit, and is binned in its own. To convert it, pass {option('unit_size')}.")
        return molecules
    return replace(molecules, scale=asked.scale or 1.0, unit=MICRONS)


def counted(molecules: Molecules, size: float | None, min_qv: float | None) -> AnnData:
    counter = Counter(size, min_qv)
    counter.count(molecules)
    return counter.finish()


def count_file(path: Path, asked: Asked, min_qv: float | None = 20) -> AnnData:
    """In bins of ``asked.bin_size``. Without one, in the cells that the file names."""

    def count(path: Path, is_lenient: bool = False) -> AnnData:
        if path.is_file() and (h5py.is_hdf5(path) or path.suffix.lower() == ".gef"):
            with of_gef(path, asked) as molecules:
                return counted(molecules, asked.bin_size, min_qv)
        try:
            with of_file(path, is_lenient, with_cells=asked.bin_size is None) as molecules:
                bins = counted(in_microns(molecules, path.name, asked), asked.bin_size, min_qv)
        except pa.ArrowInvalid as error:
            if is_lenient or "conversion error to double" not in str(error):
                raise
            return count(path, is_lenient=True)
        if molecules.headers["x"] == "x_location" and asked.scale is None:
            images = XeniumImages.beside(path, "transcripts")
            library = images.library() | bins.uns["spatial"]["sample"]
            bins.uns["spatial"]["sample"] = images.with_pictures(library) if asked.image is True else library
        return bins

    return read_file(count, path)
