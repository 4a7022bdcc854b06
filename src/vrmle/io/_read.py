"""Any supported run or file, told by what it holds."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from anndata import AnnData

from vrmle._core.log import logger
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.reading.counts import check_counts, holds_counts
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import read_coordinates
from vrmle._data.reading.layout import are_bins
from vrmle._data.reading.matrix import load_csr, pick_matrix
from vrmle._data.reading.samples import on_tissue
from vrmle._data.reading.units import MICRONS, PIXELS, libraries, read_unit
from vrmle.io._asked import Asked
from vrmle.io._files import run_at, visible
from vrmle.io._flat_files import COSMX_PIXEL
from vrmle.io._images import Wanted, with_wanted_image
from vrmle.io._plain import PLAIN
from vrmle.io._platforms import ACCEPTED, READERS
from vrmle.io._stereo import STEREO_SEQ
from vrmle.io._stereo_files import is_stereo_file
from vrmle.io._stored import holding, is_zarr, open_stored
from vrmle.io._visium import VISIUM, in_microns, microns_per_pixel, squares_in


def read(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    prefix: str | None = None,
    image: Wanted = True,
    unit_size: float | None = None,
) -> AnnData:
    """Read a run of any platform in :doc:`/inputs`, or an AnnData in an ``.h5ad`` or ``.zarr``.

    Parameters
    ----------
    path
        The file, the run's folder, or a folder above one run. Of Visium HD the 8 µm squares are read, unless you pass
        the folder of another size, or ``segmented_outputs`` for Space Ranger 4's cells. Stereo-seq's counts come in
        squares of 25 µm, unless the file has cells.
    layer
        For a stored AnnData: the layer of raw counts. By default X, or else a layer or ``.raw`` that holds counts.
    prefix
        What the file names start with, as on GEO. Needed only when the folder holds several samples.
    image
        ``True`` brings a reduced copy of the run's own image, and of a Xenium run's aligned H&E. ``False`` leaves them
        out. A path names another image to show, such as an H&E with its alignment file beside it.
    unit_size
        The µm in one unit of the files' coordinates, in the place of the one that is assumed and announced.

    Returns
    -------
    A new AnnData of cells or spots × genes, with raw counts in ``X`` and nothing in ``layers``. Controls, proteins and
    spots off the tissue are left out. ``obsm["spatial"]`` has global coordinates, and ``uns["spatial_unit"]`` says
    ``"µm"``. A stored AnnData whose scale cannot be told keeps its coordinates as they are. The image is in
    ``uns["spatial"]``, where squidpy's plots find it.

    Examples
    --------
    >>> cells = vr.io.read("data/toy_xenium")
    >>> cells.shape, cells.uns["spatial_unit"]
    ((20000, 60), 'µm')
    """
    with opened(Path(path).expanduser(), Asked(prefix, image, unit_size)) as (cells, _):
        cells = in_memory_alone(with_counts(cells, layer))
    check_counts(cells.X, cells, None, f"or read the file with anndata and bin it with {option('normalized', True)}")
    return to_microns(genes_on_tissue(cells))


@contextmanager
def opened(path: Path, asked: Asked) -> Iterator[tuple[AnnData, str]]:
    """The cells, and their platform or "AnnData". The matrices of the latter stay on disk."""
    path, platform = _recognise(path)
    if platform == "AnnData":
        if asked.prefix is not None:
            logger.info(f"{option('prefix')} is for a run's folder, and has no effect on a stored AnnData.")
        with open_stored(path) as cells:
            yield with_wanted_image(asked.recorded_in(_rescaled(cells, asked.scale)), asked.image), platform
        return
    reader = READERS[platform]
    if reader.is_in_microns and asked.scale not in (None, 1):
        raise ValueError(f"{platform}'s coordinates are in µm already. Leave {option('unit_size')} out.")
    cells = genes_on_tissue(reader.read(path, asked))
    yield with_wanted_image(asked.recorded_in(cells), asked.image), platform


def _rescaled(cells: AnnData, scale: float | None) -> AnnData:
    if scale is None:
        if read_unit(cells) is None and {"resolution", "bin_type"} <= cells.uns.keys():  # as stereopy writes it
            pitch = float(np.ravel(cells.uns["resolution"])[0]) / 1000
            logger.info(f"The coordinates count steps of the chip. For µm, pass {option('unit_size', pitch or 0.5)}.")
        return cells
    if read_unit(cells) == MICRONS or are_bins(cells.obs):
        raise ValueError(f"These are bins, or are in µm already. Leave {option('unit_size')} out.")
    cells.obsm["spatial"] = scale * read_coordinates(cells, "spatial")
    cells.uns["spatial"] = {name: in_microns(dict(library), scale) for name, library in libraries(cells).items()}
    cells.uns[keys.UNIT] = MICRONS
    return cells


def _recognise(path: Path) -> tuple[Path, str]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. {ACCEPTED}")
    if path.suffix.lower() == ".h5ad" or is_zarr(path):
        return path, "AnnData"
    if is_stereo_file(path):
        return path, STEREO_SEQ.name
    if path.is_file():
        platform = _with_counts(path.parent)
        remedy = f"It belongs to a {platform} run: pass {path.parent}." if platform else ACCEPTED
        raise ValueError(f"{path} is a file, and not an .h5ad. {remedy}")
    for platform_of in (_with_counts, _with_a_part):  # the second only leads to an error that says what is missing
        if run := run_at(path, platform_of):
            return run, platform_of(run)
    names = [entry.name for entry in visible(path)]
    found = f"holds {names[:8]}{' and more' if names[8:] else ''}" if names else "is empty"
    raise ValueError(f"There is no run in {path}, which {found}. {ACCEPTED}")


def _with_counts(folder: Path) -> str:
    if squares_in(folder):
        return VISIUM.name
    # A bare matrix.mtx beside a user's list of cells must not pass for Xenium, if Visium's positions are there.
    found = [reader.platform for reader in READERS.values() if reader.platform.has_counts(folder)]
    return max(found, key=lambda each: (each.has_a_part(folder), each is VISIUM)).name if found else ""


def _with_a_part(folder: Path) -> str:
    # Any folder may hold a coordinates.csv, such as a drawing's.
    found = [name for name, reader in READERS.items() if reader.platform.has_a_part(folder)]
    return max(found[::-1], key=PLAIN.name.__ne__, default="")


def with_counts(cells: AnnData, layer: str | None) -> AnnData:
    """The cells with the named layer in X. If none is named and X is not counts, with whatever is."""
    if layer is None and not holds_counts(cells.X):
        named = sorted((name for name in cells.layers if name), key=lambda name: "count" not in name.lower())
        layer = next((name for name in named if _raw_name(name) and holds_counts(cells.layers[name])), None)
        if layer is not None:
            logger.info(f"X does not hold whole counts: reading the layer {layer!r}.")
        elif cells.raw is not None and holds_counts(cells.raw.X):
            logger.info("X does not hold whole counts: reading .raw.")
            return _unlogged(holding(cells, cells.raw.X, cells.raw.var))
    return cells if layer is None else _unlogged(holding(cells, pick_matrix(cells, layer)))


def _raw_name(layer: str) -> bool:
    return any(word in layer.lower() for word in ("count", "raw", "umi"))


def _unlogged(cells: AnnData) -> AnnData:
    cells.uns = {key: value for key, value in cells.uns.items() if key != "log1p"}
    return cells


def in_memory_alone(cells: AnnData) -> AnnData:
    """X loaded, and no other matrix."""
    return holding(cells, load_csr(pick_matrix(cells, None)))


def genes_on_tissue(cells: AnnData) -> AnnData:
    rows = on_tissue(cells.obs)
    genes = is_gene(cells)
    if rows.all() and genes.all():
        return cells
    if not rows.all():
        logger.info(f"Leaving out {(~rows).sum():,} spots that are off the tissue.")
    return cells[rows, genes].copy()


def to_microns(cells: AnnData) -> AnnData:
    """Convert the pixels that scanpy's and squidpy's readers leave, where their size is known."""
    found = libraries(cells)
    if "spatial" not in cells.obsm or read_unit(cells) != PIXELS:
        return cells
    if "spatial_fov" in cells.obsm and "fov" in cells.obs:  # squidpy's CosMx; its images belong to single fields
        cells.obsm["spatial"] = COSMX_PIXEL * np.asarray(cells.obsm.pop("spatial_fov"), dtype=np.float64)
        cells.uns.pop("spatial", None)
    elif len(found) == 1:
        ((name, library),) = found.items()
        xy = read_coordinates(cells, "spatial")
        scale = microns_per_pixel(library.get("scalefactors", {}), xy, cells.obs)
        if scale is None:
            return cells
        cells.obsm["spatial"] = xy * scale
        cells.uns["spatial"] = {name: in_microns(dict(library), scale)}
    else:
        return cells
    logger.info("Converted the coordinates from pixels to µm.")
    cells.uns[keys.UNIT] = MICRONS
    return cells
