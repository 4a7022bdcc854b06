"""Counts with a separate table of positions, joined by name."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from vrmle._core.log import logger, warn
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.units import MICRONS
from vrmle.io._files import read_file
from vrmle.io._text import Header, Text, as_annotations, as_ids, placed, read_table

_HEADER = Header(
    {
        "x": "x|x_?coord(inate)?|spatial_?1|imagecol|pxl_col_in_fullres|x_centroid|center_x",
        "y": "y|y_?coord(inate)?|spatial_?2|imagerow|pxl_row_in_fullres|y_centroid|center_y",
        "barcode": "barcodes?|cell|cell_?id|name|id",
    },
    ("x", "y"),
    "It needs a column of names, and x and y",
    bare=("barcode", "x", "y"),
)
#: Cells × genes, the cells' names and the genes'.
Counts = tuple[sparse.csr_matrix, list[str], list[str]]


def _read_positions(path: Path) -> pd.DataFrame:
    names = Text.of(path, _HEADER).names
    ids = "barcode" if "barcode" in names else names[0]
    table = read_table(path, _HEADER, [ids], ["x", "y"])
    return placed(table.set_axis(as_ids(table.pop(ids))), ["x", "y"])


def with_positions(counts: Counts, of_counts: Path, path: Path, scale: float | None) -> AnnData:
    """``scale`` takes the positions at ``path`` to µm, if it is known."""
    matrix, barcodes, genes = counts
    table = read_file(_read_positions, path)
    names = pd.Index(barcodes, dtype=object)
    if not names.is_unique:
        raise ValueError(f"{of_counts} repeats the name {names[names.duplicated()][0]!r}. Make them unique.")
    if not names.isin(table.index).any():  # R turns the dash of a column's name into a dot
        names = names.str.replace(".", "-", regex=False).astype(object)
    rows = table.index.get_indexer(names)
    if (rows < 0).any():
        raise ValueError(
            f"{(rows < 0).sum():,} of the {len(names):,} names in {of_counts.name}, such as {names[rows < 0][0]!r}, "
            f"are not in {path.name}. Use both files, whole, from the same run."
        )
    if n_left := len(table) - len(names):
        say = warn if n_left > len(table) / 2 else logger.info
        say(f"{n_left:,} of the {len(table):,} positions in {path.name} have no counts in {of_counts.name}.")
    table = table.iloc[rows]
    xy = (scale or 1) * np.array(table[["x", "y"]], dtype=np.float64, order="C")
    obs = entries.portable(as_annotations(table.drop(columns=["x", "y"])))
    var = pd.DataFrame(index=make_index_unique(pd.Index(genes, dtype=object)))
    if (matrix.data % 1 == 0).all() and np.abs(matrix.data).max(initial=0) < 2**31:
        matrix = matrix.astype(np.int32)
    return AnnData(matrix, obs, var, {keys.UNIT: MICRONS} if scale else {}, obsm={"spatial": xy})
