"""Space Ranger's output, for Visium and Visium HD.

squidpy's reader is not used: it needs the images and an .h5, and does not know Visium HD.
"""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy.spatial import cKDTree

from vrmle._core.geometry.affine import scaling
from vrmle._core.log import logger
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.frame import FULL_IMAGE
from vrmle._data.reading.samples import are_visium_spots
from vrmle._data.reading.units import MICRONS
from vrmle.io._asked import Asked
from vrmle.io._clusters import read_clusters
from vrmle.io._files import Platform, matrix_names, read_file
from vrmle.io._matrix import read_matrix
from vrmle.io._text import Header, as_ids, placed, read_bytes, read_table, read_text

_COLUMNS = ["in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]
_SPOT_PITCH = 100.0  # µm between the centres of Visium's spots
_BESIDE = {
    "scales": ("scalefactors_json.json",),
    "hires": ("tissue_hires_image.png",),
    "lowres": ("tissue_lowres_image.png",),
    "clusters": ("analysis", "analysis.tar"),
}
VISIUM = Platform(
    "Visium",
    {
        "count matrix": (
            *matrix_names("filtered_feature_bc_matrix"),
            *matrix_names("raw_feature_bc_matrix"),
            "matrix.mtx",
        ),
        "table of positions": ("tissue_positions_list.csv", "tissue_positions.parquet", "tissue_positions.csv"),
    },
    _BESIDE | {"libraries": ("aggregation.csv",)},
)
SEGMENTED = Platform(
    "segmented Visium HD",
    {
        "count matrix": (*matrix_names("filtered_feature_cell_matrix"), *matrix_names("raw_feature_cell_matrix")),
        "file of outlines": ("cell_segmentations.geojson",),
    },
    _BESIDE,
)


def squares_in(folder: Path) -> Path | None:
    """Of Visium HD's sizes, 8 µm if it is there."""
    squares = sorted([*folder.glob("binned_outputs/square_*um"), *folder.glob("square_*um")])
    return next((path for path in squares if path.name == "square_008um"), squares[-1]) if squares else None


def read_visium(folder: Path, asked: Asked) -> AnnData:
    if squares := squares_in(folder):
        cells = " For cells, pass segmented_outputs." if (folder / "segmented_outputs").is_dir() else ""
        logger.info(f"Reading Visium HD's {squares.name}. For another size, pass that folder.{cells}")
    files = VISIUM.find(squares or folder, asked.prefix)
    places = read_file(_read_positions, files["table of positions"])
    xy = places[["pxl_col_in_fullres", "pxl_row_in_fullres"]].to_numpy(np.float64, copy=True)
    return _in_microns(files, "table of positions", places[_COLUMNS[:3]], xy, asked)


def read_segmented(folder: Path, asked: Asked) -> AnnData:
    """The cells of Space Ranger 4, each at the centre of its outline."""
    files = SEGMENTED.find(folder, asked.prefix)
    barcodes, xy = read_file(_read_outlines, files["file of outlines"])
    return _in_microns(files, "file of outlines", pd.DataFrame(index=barcodes), xy, asked)


def _in_microns(files: dict[str, Path], part: str, places: pd.DataFrame, xy: np.ndarray, asked: Asked) -> AnnData:
    """The matrix, joined to the ``places`` that were read from that ``part``, whose ``xy`` are in pixels."""
    counts, barcodes, features = read_file(read_matrix, files["count matrix"])
    rows = places.index.get_indexer(barcodes)
    if (rows < 0).any():
        raise ValueError(
            f"{(rows < 0).sum():,} of the {len(rows):,} barcodes in {files['count matrix'].name} are not in "
            f"{files[part].name}. Use both files, whole, from the same run."
        )
    areas = _capture_areas(places.index, files)
    libraries = {}
    for name in areas.categories:
        own = np.asarray(areas == name)
        folder = files[part].parent / "spatial" / name
        library = _read_library(files if len(areas.categories) == 1 else _beside(folder))
        scale = asked.scale or microns_per_pixel(library["scalefactors"], xy[own], places[own])
        is_other_array = "array_row" in places and not places.index.str.startswith("s_0").any()
        if scale is None and is_other_array and (usual := _by_gaps(xy[own])):  # DBiT-seq, say
            scale = asked.scale_or(usual, "a pixel", "which puts the spots 100 µm apart, as Visium's are")
        if scale is None:
            raise ValueError(
                f"{files[part].parent} does not give the size of a pixel. Restore its scalefactors_json.json."
            )
        xy[own] = xy[own] * scale
        libraries[keys.safe_key(name)] = in_microns(library, scale)
    obs = places.assign(sample=areas) if len(libraries) > 1 else places
    obs = obs.iloc[rows].assign(**read_clusters(files.get("clusters"), obs.iloc[rows]))
    var = features.set_index("name").rename_axis(None)
    var.index = make_index_unique(var.index)  # symbols repeat in a whole transcriptome
    uns = {keys.UNIT: MICRONS, "spatial": libraries}
    return AnnData(counts, entries.portable(obs), entries.portable(var), uns, obsm={"spatial": xy[rows]})


def _capture_areas(barcodes: pd.Index, files: dict[str, Path]) -> pd.Categorical:
    """``spaceranger aggr`` numbers its libraries at the end of each barcode, in the order of its table."""
    if "aggr" not in files.get("table of positions", Path()).name and barcodes.str.endswith("-1").all():
        return pd.Categorical.from_codes(np.zeros(len(barcodes), int), ["sample"])
    numbers = pd.Series(barcodes).str.extract(r"-(\d+)$", expand=False).fillna("1").astype(int)
    names = {number: str(number) for number in sorted(numbers.unique())}
    if len(names) == 1:
        return pd.Categorical(["sample"] * len(barcodes))
    if "libraries" in files:
        header = Header({"name": "library_id|sample_id"}, ["name"])
        listed = read_file(lambda path: read_table(path, header, ["name"]), files["libraries"])["name"]
        names |= {number: name for number, name in enumerate(listed, 1) if number in names}
    logger.info(f"This run aggregates {len(names)} capture areas. obs['sample'] names them.")
    return pd.Categorical(numbers.map(names), pd.Index(names.values(), dtype=object))


def _beside(folder: Path) -> dict[str, Path]:
    return {part: folder / names[0] for part, names in _BESIDE.items() if (folder / names[0]).is_file()}


def _read_positions(path: Path) -> pd.DataFrame:
    names = ("barcode", *_COLUMNS)  # only later versions write a header
    header = Header({name: name for name in names}, names, "Copy it from the run again", bare=names)
    table = read_table(path, header, text=["barcode"], numeric=_COLUMNS[3:])
    return placed(table.set_axis(as_ids(table["barcode"]))[_COLUMNS], _COLUMNS)


def _read_outlines(path: Path) -> tuple[pd.Index, np.ndarray]:
    features = json.loads(read_text(path))["features"]
    ids = [str(feature["properties"]["cell_id"]) for feature in features]
    centres = shapely.centroid([shapely.geometry.shape(feature["geometry"]) for feature in features])
    barcodes = [f"cellid_{int(name):09}-1" if name.isdecimal() else name for name in ids]
    return pd.Index(barcodes, dtype=object), np.column_stack([shapely.get_x(centres), shapely.get_y(centres)])


def _read_library(files: dict[str, Path]) -> dict[str, Any]:
    from matplotlib.image import imread

    library: dict[str, Any] = {"scalefactors": {}, "images": {}}
    if "scales" in files:
        library["scalefactors"] = read_file(lambda path: json.loads(read_text(path)), files["scales"])
    for resolution in files.keys() & {"hires", "lowres"}:
        try:
            image = imread(io.BytesIO(read_bytes(files[resolution])))
            library["images"][resolution] = np.rint(255 * image).astype(np.uint8)
        except (OSError, SyntaxError, ValueError):
            logger.info(f"Leaving out {files[resolution].name}, which cannot be read as an image.")
    return library


def microns_per_pixel(scales: dict[str, Any], xy: np.ndarray, obs: pd.DataFrame) -> float | None:
    """Visium HD states it. On Visium it follows from the distance between spots that are neighbours on the array."""
    if "microns_per_pixel" in scales:
        return float(scales["microns_per_pixel"])
    if "bin_size_um" in scales:
        return (
            float(scales["bin_size_um"] / scales["spot_diameter_fullres"])
            if "spot_diameter_fullres" in scales
            else None
        )
    if len(xy) < 2 or not are_visium_spots(obs):
        return None
    # Positions are rounded to whole pixels, so one gap is a poor measure. A fit of the whole array is a good one.
    places = np.column_stack([obs[list(keys.ARRAY_COLUMNS)].to_numpy(np.float64), np.ones(len(xy))])
    steps, _, rank, _ = np.linalg.lstsq(places, xy)
    pitch = 2 * float(np.linalg.norm(steps[0]))  # a row has every other column
    if rank == 3 and np.abs(places @ steps - xy).max() < pitch / 4:
        return _SPOT_PITCH / pitch
    return _by_gaps(xy)


def _by_gaps(xy: np.ndarray) -> float | None:
    if len(xy) < 2:
        return None
    gaps = cKDTree(xy).query(xy, k=2)[0][:, 1]
    closest = gaps[(gaps > 0) & (gaps < 1.3 * np.quantile(gaps, 0.05))]
    return _SPOT_PITCH / float(np.median(closest)) if len(closest) else None


def in_microns(library: dict[str, Any], scale: float) -> dict[str, Any]:
    """The entry of ``uns["spatial"]`` for coordinates that have been multiplied by ``scale``."""
    scales = dict(library.get("scalefactors", {}))
    for name in scales:
        if name.endswith("_scalef") or name == "microns_per_pixel":
            scales[name] = scales[name] / scale
        elif name.endswith("_fullres"):
            scales[name] = scales[name] * scale
    return library | {"scalefactors": scales, keys.FROM_PIXELS: {FULL_IMAGE: scaling(scale)}}
