"""Space Ranger's output, for Visium and Visium HD.

squidpy's reader is not used: it needs the images and an .h5, and does not know Visium HD.
"""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.spatial import cKDTree

from vrmle._core.log import logger
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.units import MICRONS
from vrmle.io._clusters import read_clusters
from vrmle.io._files import TableError, ending_in, read_file
from vrmle.io._matrix import read_matrix, unzipped

_COLUMNS = ["in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]
_POSITIONS = ("tissue_positions.parquet", "tissue_positions.csv", "tissue_positions_list.csv")
_MATRICES = tuple(f"{kind}_feature_bc_matrix{end}" for kind in ("filtered", "raw") for end in (".h5", "", ".tar"))
_SPOT_PITCH = 100.0  # µm between the centres of Visium's spots


def _spatial(folder: Path) -> Path:
    return folder / "spatial" if (folder / "spatial").is_dir() else folder


def _squares(folder: Path) -> list[Path]:
    return sorted([*folder.glob("binned_outputs/square_*um"), *folder.glob("square_*um")])


def is_visium(folder: Path) -> bool:
    return bool(_squares(folder) or ending_in(_spatial(folder), *_POSITIONS) or ending_in(folder, *_MATRICES))


def read_visium(folder: Path) -> AnnData:
    if squares := _squares(folder):
        folder = next((path for path in squares if path.name == "square_008um"), squares[-1])
        logger.info(f"Reading Visium HD's {folder.name}. For another size, pass that folder.")
    matrices, tables = ending_in(folder, *_MATRICES, "matrix.mtx"), ending_in(_spatial(folder), *_POSITIONS)
    if not (matrices and tables):
        missing = "spatial/tissue_positions.csv" if matrices else "filtered_feature_bc_matrix.h5"
        raise FileNotFoundError(f"{folder} looks like Visium output, but has no {missing}. Copy it from the run.")
    if len({table.name.partition("tissue_positions")[0] for table in tables}) > 1:
        raise ValueError(f"{folder} holds several Visium samples. Give each a folder of its own.")
    counts, barcodes, features = read_file(read_matrix, matrices[0])
    places = read_file(_read_positions, tables[0])
    rows = places.index.get_indexer(barcodes)
    if (rows < 0).any():
        raise ValueError(
            f"{(rows < 0).sum():,} of the {len(rows):,} barcodes in {matrices[0].name} are not in {tables[0].name}. "
            "Use both files, whole, from the same run."
        )

    library = _read_library(_spatial(folder))
    obs = places.iloc[rows][_COLUMNS[:3]].rename_axis(None)
    obs = obs.assign(**read_clusters(folder, obs))
    var = features.set_index("name").rename_axis(None)
    xy = places[["pxl_col_in_fullres", "pxl_row_in_fullres"]].to_numpy(np.float64)
    scale = microns_per_pixel(library["scalefactors"], xy, places)
    if scale is None:
        raise ValueError(f"{_spatial(folder)} does not give the size of a pixel. Restore its scalefactors_json.json.")
    uns = {keys.UNIT: MICRONS, "spatial": {"sample": in_microns(library, scale)}}
    return AnnData(counts, entries.portable(obs), entries.portable(var), uns, obsm={"spatial": xy[rows] * scale})


def _read_positions(path: Path) -> pd.DataFrame:
    raw = io.BytesIO(unzipped(path.read_bytes()))
    if ".parquet" in path.name:
        return pd.read_parquet(raw).set_index("barcode")[_COLUMNS]
    table = pd.read_csv(raw, header=None, index_col=0, dtype=str, sep=None, engine="python", encoding="utf-8-sig")
    if table.shape[1] != len(_COLUMNS):
        raise TableError(f"it has {table.shape[1] + 1} columns, and Space Ranger writes six. Copy it from the run")
    if set(table.iloc[0]) == set(_COLUMNS):  # only later versions write a header
        return table[1:].set_axis(list(table.iloc[0]), axis=1).apply(pd.to_numeric)
    return table.set_axis(_COLUMNS, axis=1).apply(pd.to_numeric)


def _read_library(folder: Path) -> dict[str, Any]:
    from matplotlib.image import imread

    scales = ending_in(folder, "scalefactors_json.json")
    library: dict[str, Any] = {"scalefactors": {}, "images": {}}
    if scales:
        library["scalefactors"] = read_file(lambda path: json.loads(unzipped(path.read_bytes())), scales[0])
    for resolution in ("hires", "lowres"):
        for path in ending_in(folder, f"tissue_{resolution}_image.png")[:1]:
            try:
                library["images"][resolution] = np.rint(255 * imread(io.BytesIO(unzipped(path.read_bytes())))).astype(
                    np.uint8
                )
            except (OSError, SyntaxError, ValueError):
                logger.info(f"Leaving out {path.name}, which cannot be read as an image.")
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
    if len(xy) < 2 or "array_row" not in obs or obs.index.astype(str).str.startswith("s_0").any():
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
    return library | {"scalefactors": scales}
