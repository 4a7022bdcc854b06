"""Any supported run or file, told by what it holds."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from anndata import AnnData
from anndata.utils import make_index_unique

from vrmle._core.log import logger
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.reading.counts import check_counts, holds_counts
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import read_coordinates
from vrmle._data.reading.matrix import load_csr, pick_matrix
from vrmle._data.reading.samples import on_tissue
from vrmle._data.reading.units import MICRONS, PIXELS, libraries, read_unit
from vrmle.io._files import is_xenium, run_inside, visible
from vrmle.io._flat_files import COSMX_PIXEL, is_cosmx, is_merscope, read_cosmx, read_merscope
from vrmle.io._stored import holding, is_zarr, open_stored
from vrmle.io._visium import in_microns, is_visium, microns_per_pixel, read_visium
from vrmle.io._xenium import read_xenium

_PLATFORMS = {"Xenium": is_xenium, "Visium": is_visium, "MERSCOPE": is_merscope, "CosMx": is_cosmx}
_READERS = {"Visium": read_visium, "MERSCOPE": read_merscope, "CosMx": read_cosmx}
_ACCEPTED = "Pass the folder of a Xenium, Visium, Visium HD, MERSCOPE or CosMx run, unzipped, or an .h5ad or .zarr."


def read(path: str | os.PathLike[str], *, layer: str | None = None, prefix: str | None = None) -> AnnData:
    """Read a Xenium, Visium, Visium HD, MERSCOPE or CosMx run, or an AnnData in an ``.h5ad`` or ``.zarr``.

    Parameters
    ----------
    path
        The file, the run's folder, or a folder above one run. Of Visium HD the 8 µm squares are read, unless you pass
        the folder of another size.
    layer
        For a stored AnnData: the layer of raw counts. By default X, or else a layer or ``.raw`` that holds counts.
    prefix
        As in :func:`read_xenium`.

    Returns
    -------
    A new AnnData of cells or spots × genes, with raw counts in ``X`` and nothing in ``layers``. Controls, proteins and
    spots off the tissue are left out. ``obsm["spatial"]`` has global coordinates, and ``uns["spatial_unit"]`` says
    ``"µm"``. A stored AnnData whose scale cannot be told keeps its coordinates as they are.

    Examples
    --------
    >>> cells = vr.io.read("data/toy_xenium")
    >>> cells.shape, cells.uns["spatial_unit"]
    ((20000, 60), 'µm')
    """
    with opened(Path(path).expanduser(), prefix) as (cells, _):
        cells = in_memory_alone(with_counts(cells, layer))
    check_counts(
        cells.X,
        cells,
        None,
        f"or read the file with anndata and bin it with {option('normalized', True)}",
        advise=False,
    )
    return to_microns(genes_on_tissue(cells))


@contextmanager
def opened(path: Path, prefix: str | None) -> Iterator[tuple[AnnData, str]]:
    """The cells, and their platform or "AnnData". The matrices of the latter stay on disk."""
    path, platform = _recognise(path)
    if prefix is not None and platform != "Xenium":
        logger.info(f"{option('prefix')} is for Xenium runs, and has no effect on {platform}.")
    if platform == "AnnData":
        with open_stored(path) as cells:
            yield cells, platform
        return
    cells = read_xenium(path, prefix=prefix) if platform == "Xenium" else _READERS[platform](path)
    if platform == "Visium":  # symbols repeat in a whole transcriptome
        cells.var_names = make_index_unique(cells.var_names)
    yield genes_on_tissue(cells), platform


def _recognise(path: Path) -> tuple[Path, str]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. {_ACCEPTED}")
    if path.suffix.lower() == ".h5ad" or is_zarr(path):
        return path, "AnnData"
    if path.is_file():
        hint = f" It belongs to a {found} run: pass {path.parent}." if (found := _platform(path.parent)) else ""
        raise ValueError(f"{path} is a file, and not an .h5ad.{hint or ' ' + _ACCEPTED}")
    run = path if _platform(path) else run_inside(path, _platform)
    if run is None:
        names = [entry.name for entry in visible(path)]
        found = f"holds {names[:8]}{' and more' if names[8:] else ''}" if names else "is empty"
        raise ValueError(f"There is no run in {path}, which {found}. {_ACCEPTED}")
    return run, _platform(run)


def _platform(folder: Path) -> str:
    return next((name for name, recognises in _PLATFORMS.items() if recognises(folder)), "")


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
    rows, genes = on_tissue(cells.obs), is_gene(cells)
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
        ((name, library),), xy = found.items(), read_coordinates(cells, "spatial")
        scale = microns_per_pixel(library.get("scalefactors", {}), xy, cells.obs)
        if scale is None:
            return cells
        cells.obsm["spatial"], cells.uns["spatial"] = xy * scale, {name: in_microns(dict(library), scale)}
    else:
        return cells
    logger.info("Converted the coordinates from pixels to µm.")
    cells.uns[keys.UNIT] = MICRONS
    return cells
