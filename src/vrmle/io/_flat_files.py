"""MERSCOPE and CosMx, which both give a dense table of counts and a table of cells.

squidpy's readers are not used: they hold the dense table whole, and its CosMx reader wants images and labels.
"""

import itertools
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.log import logger, warn
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.units import MICRONS
from vrmle.io._asked import Asked
from vrmle.io._files import Platform, read_file
from vrmle.io._text import Header, TableError, Text, as_annotations, as_ids, is_row_name, read_table

#: The side of a CosMx pixel in µm, on current instruments.
COSMX_PIXEL = 0.12028
MERSCOPE = Platform("MERSCOPE", {"table of counts": ("cell_by_gene.csv",), "table of cells": ("cell_metadata.csv",)})
COSMX = Platform("CosMx", {"table of counts": ("exprMat_file.csv",), "table of cells": ("metadata_file.csv",)})

#: From a table's header, the columns that identify a cell, and those that only repeat that.
_Identify = Callable[[list[str]], tuple[list[str], list[str]]]


def read_merscope(folder: Path, prefix: str | None) -> AnnData:
    def last_of_the_ids(names: list[str]) -> tuple[list[str], list[str]]:
        """The ids stand first, often with no header, unless saving the table has put row numbers before them."""
        leading = list(
            itertools.takewhile(lambda name: is_row_name(name) or re.fullmatch(r"X(\.\d)?|V1|index", name), names)
        )
        if "EntityID" in names:
            return ["EntityID"], leading
        return (leading or names[:1])[-1:], leading[:-1]

    ids = {"EntityID": "entity_?id|cell|cell_id"}
    centre = ["center_x", "center_y"]
    cells = Header(ids | {name: name for name in (*centre, "transcript_count")}, centre, "Restore MERSCOPE's header")
    counts, obs, genes = _read_pair(MERSCOPE.find(folder, prefix), Header(ids), cells, last_of_the_ids)
    return _cells(counts, obs, genes, centre, 1)


def cosmx_pixel(asked: Asked) -> float:
    return asked.scale_or(COSMX_PIXEL, "a CosMx pixel", "though prototype instruments had 0.168 or 0.18")


def read_cosmx(folder: Path, asked: Asked) -> AnnData:
    def number_and_field(names: list[str]) -> tuple[list[str], list[str]]:
        return ["cell_ID", "fov"], [name for name in names if name in ("cell", "cell_id", "X") or is_row_name(name)]

    centres = {unit: [f"Center{axis}_global_{unit}" for axis in "XY"] for unit in ("px", "mm")}
    ids = Header({"fov": "fov", "cell_ID": "cell_id"}, ("fov", "cell_ID"), "Restore CosMx's header")
    cells = replace(ids, known={**ids.known} | {name: name.lower() for names in centres.values() for name in names})
    counts, obs, genes = _read_pair(COSMX.find(folder, asked.prefix), ids, cells, number_and_field)
    obs["fov"] = pd.Categorical(obs.index.str.rpartition("_").get_level_values(2))
    if centres["px"][0] not in obs and centres["mm"][0] in obs:
        return _cells(counts, obs, genes, centres["mm"], asked.scale or 1000)
    return _cells(counts, obs, genes, centres["px"], cosmx_pixel(asked))


def _read_pair(
    files: dict[str, Path], of_counts: Header, of_cells: Header, identify: _Identify
) -> tuple[sparse.csr_matrix, pd.DataFrame, pd.Index]:
    counts_file = files["table of counts"]
    cells_file = files["table of cells"]
    counts, ids, genes = read_file(lambda path: _read_counts(path, of_counts, identify), counts_file)
    obs = read_file(lambda path: _read_cells(path, of_cells, identify), cells_file)
    if not (ids.is_unique and obs.index.is_unique):
        raise ValueError(f"Cell ids are repeated in {counts_file.name} or {cells_file.name}. Keep one row a cell.")
    rows = obs.index.get_indexer(ids)
    if (rows < 0).any():
        raise ValueError(
            f"{(rows < 0).sum():,} of the {len(ids):,} cells in {counts_file.name}, such as {ids[rows < 0][0]!r}, are "
            f"not in {cells_file.name}. Use both files, whole, from the same run."
        )
    if lost := len(obs) - len(ids):
        # An export may leave out the odd cell without transcripts, but not those at the end of the table alone.
        tell = warn if lost > len(obs) / 50 or rows.max() == len(ids) - 1 else logger.info
        tell(
            f"{lost:,} of the {len(obs):,} cells in {cells_file.name} have no row in {counts_file.name}, and are left "
            "out. If that file has been cut short, copy it again."
        )
    return counts, obs.iloc[rows].copy(), genes


def _by_id(table: pd.DataFrame, identify: _Identify) -> pd.DataFrame:
    ids, repeats = identify(list(table.columns))
    first, *others = (as_ids(table[name]) for name in ids)
    table = table.drop(columns=[*ids, *repeats]).set_axis(first + "_" + others[0] if others else first)
    return table[first != "0"] if others else table  # CosMx's cell 0 holds the transcripts outside any cell


def _read_counts(path: Path, header: Header, identify: _Identify) -> tuple[sparse.csr_matrix, pd.Index, pd.Index]:
    text = Text.of(path, header)
    parts = []
    ids = []
    empty = []
    labels = [name for names in identify(text.names) for name in names]
    for table in text.chunks(labels, numeric=set(text.names) - set(labels)):
        table = _by_id(table, identify)
        values = table.to_numpy(np.float64)
        blank = np.isnan(values).all(axis=1)
        if not np.isfinite(values[~blank]).all():
            raise TableError("some of its counts are missing or NA, as when a file is cut short. Copy it again")
        part = sparse.csr_matrix(values[~blank])
        parts.append(part.astype(np.int32) if (part.data % 1 == 0).all() else part)
        ids.append(table.index[~blank])
        empty += list(table.index[blank])
    if empty:
        logger.info(f"Leaving out {len(empty):,} rows of {path.name} with NA for every count, such as {empty[0]!r}.")
    return sparse.vstack(parts, format="csr"), ids[0].append(ids[1:]), table.columns


def _read_cells(path: Path, header: Header, identify: _Identify) -> pd.DataFrame:
    labels = identify(Text.of(path, header).names)[0]
    return _by_id(
        read_table(path, header, labels, [name for name in header.known if "center" in name.lower()]), identify
    )


def _cells(counts: sparse.csr_matrix, obs: pd.DataFrame, genes: pd.Index, centre: list[str], scale: float) -> AnnData:
    if missing := [name for name in centre if name not in obs]:
        raise ValueError(f"The table of cells has no numbers in {missing}. Copy it from the run again.")
    xy = scale * obs[centre].to_numpy(np.float64)
    obs = as_annotations(obs.drop(columns=centre).dropna(axis=1, how="all"))
    var = pd.DataFrame(index=genes)
    return AnnData(counts, entries.portable(obs), entries.portable(var), {keys.UNIT: MICRONS}, obsm={"spatial": xy})
