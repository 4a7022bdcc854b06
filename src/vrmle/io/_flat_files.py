"""MERSCOPE and CosMx, which both give a dense table of counts and a table of cells.

squidpy's readers are not used: they hold the dense table whole, and its CosMx reader wants images and labels.
"""

import gzip
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.log import logger
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.units import MICRONS
from vrmle.io._files import TableError, ending_in, read_file

#: The side of a CosMx pixel in µm, on current instruments.
COSMX_PIXEL = 0.12028
_ENTRIES = 20_000_000  # read at a time


def is_merscope(folder: Path) -> bool:
    return bool(ending_in(folder, "cell_by_gene.csv", "cell_metadata.csv"))


def is_cosmx(folder: Path) -> bool:
    return bool(ending_in(folder, "exprMat_file.csv", "metadata_file.csv"))


def read_merscope(folder: Path) -> AnnData:
    def first_column(table: pd.DataFrame) -> pd.Series:
        return table.pop(table.columns[0])

    counts, obs, genes = _read_pair(folder, "MERSCOPE", "cell_by_gene.csv", "cell_metadata.csv", first_column)
    return _cells(counts, obs, genes, _coordinates(obs, ["center_x", "center_y"], "MERSCOPE"))


def read_cosmx(folder: Path) -> AnnData:
    def field_and_number(table: pd.DataFrame) -> pd.Series:
        if missing := [name for name in ("fov", "cell_ID") if name not in table]:
            raise TableError(f"it has no column {' or '.join(missing)}. Restore CosMx's header")
        table.drop(index=table.index[table["cell_ID"] == 0], inplace=True)  # transcripts outside any cell
        ids = table.pop("cell_ID").astype(str) + "_" + table.pop("fov").astype(str)
        table.drop(columns=["cell", "cell_id"], errors="ignore", inplace=True)
        return ids

    counts, obs, genes = _read_pair(folder, "CosMx", "exprMat_file.csv", "metadata_file.csv", field_and_number)
    obs["fov"] = pd.Categorical(obs.index.str.rpartition("_").get_level_values(2))
    if "CenterX_global_px" not in obs and "CenterX_global_mm" in obs:
        return _cells(counts, obs, genes, 1000 * _coordinates(obs, ["CenterX_global_mm", "CenterY_global_mm"], "CosMx"))
    logger.info(f"Taking a CosMx pixel as {COSMX_PIXEL} µm. Prototype instruments had 0.168 or 0.18.")
    xy = COSMX_PIXEL * _coordinates(obs, ["CenterX_global_px", "CenterY_global_px"], "CosMx")
    return _cells(counts, obs, genes, xy)


#: Takes the columns that identify a cell out of a table, and returns the ids.
_Identify = Callable[[pd.DataFrame], pd.Series]


def _read_pair(
    folder: Path, platform: str, counts_name: str, cells_name: str, identify: _Identify
) -> tuple[sparse.csr_matrix, pd.DataFrame, pd.Index]:
    paths = []
    for name in (counts_name, cells_name):
        found = ending_in(folder, name)
        if not found:
            raise FileNotFoundError(f"{folder} looks like {platform} output, but has no {name}. Copy it from the run.")
        if len({path.name.removesuffix(".gz") for path in found}) > 1:
            raise ValueError(f"{folder} holds several files {[path.name for path in found]}. Keep one sample a folder.")
        paths.append(found[0])
    counts, ids, genes = read_file(partial(_read_counts, identify=identify), paths[0])
    obs = read_file(partial(_read_cells, identify=identify), paths[1])
    if not (ids.is_unique and obs.index.is_unique):
        raise ValueError(f"Cell ids are repeated in {paths[0].name} or {paths[1].name}. Keep one row a cell.")
    rows = obs.index.get_indexer(ids)
    if (rows < 0).any():
        raise ValueError(
            f"{(rows < 0).sum():,} of the {len(ids):,} cells in {paths[0].name}, such as {ids[rows < 0][0]!r}, are not "
            f"in {paths[1].name}. Use both files, whole, from the same run."
        )
    return counts, obs.iloc[rows].copy(), genes


def _read_csv(path: Path, **options: Any) -> Any:
    """Long ids stay text, and the separator and the compression are told from the content."""
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    with (gzip.open if zipped else open)(path, "rb") as file:
        header = file.readline().decode("utf-8-sig", errors="replace")
    separator = max(",;\t", key=header.count)
    options |= {"sep": separator, "compression": "gzip" if zipped else None, "encoding": "utf-8-sig"}
    first = pd.read_csv(path, **(options | {"nrows": 0, "chunksize": None})).columns[0]
    return pd.read_csv(path, dtype=None if first in ("fov", "cell_ID") else {first: str}, **options)


def _read_counts(path: Path, identify: _Identify) -> tuple[sparse.csr_matrix, pd.Index, pd.Index]:
    parts, ids = [], []
    with _read_csv(path, chunksize=max(1, _ENTRIES // _read_csv(path, nrows=0).shape[1])) as chunks:
        for table in chunks:
            ids.append(identify(table))
            if text := [name for name, dtype in table.dtypes.items() if dtype.kind not in "iuf"]:
                raise TableError(f"its columns {text[:3]} are not numbers. Copy it from the run again")
            values = table.to_numpy()
            if not np.isfinite(values).all():
                raise TableError("some of its counts are missing, as when a file is cut short. Copy it again")
            parts.append(sparse.csr_matrix(values.astype(np.int32) if values.dtype.kind != "f" else values))
    return sparse.vstack(parts, format="csr"), pd.Index(pd.concat(ids), dtype=object).rename(None), table.columns


def _read_cells(path: Path, identify: _Identify) -> pd.DataFrame:
    table = _read_csv(path, low_memory=False)
    table.index = pd.Index(identify(table), dtype=object).rename(None)
    return table.dropna(axis=1, how="all")


def _coordinates(obs: pd.DataFrame, names: list[str], platform: str) -> np.ndarray:
    if missing := [name for name in names if name not in obs or obs[name].dtype.kind not in "iuf"]:
        raise ValueError(f"The {platform} table of cells has no numbers in {missing}. Copy it from the run again.")
    return np.column_stack([obs.pop(name).to_numpy(np.float64) for name in names])


def _cells(counts: sparse.csr_matrix, obs: pd.DataFrame, genes: pd.Index, xy: np.ndarray) -> AnnData:
    for name in obs.columns[[dtype.kind == "O" for dtype in obs.dtypes]]:
        obs[name] = obs[name].astype("category")
    var = entries.portable(pd.DataFrame(index=genes))
    return AnnData(counts, entries.portable(obs), var, {keys.UNIT: MICRONS}, obsm={"spatial": xy})
