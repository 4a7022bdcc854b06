"""Regions from a table: Xenium Explorer's corners or cells, and Loupe's barcodes."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vrmle._data.reading.units import MICRONS
from vrmle.io._drawing import UNNAMED, Drawing
from vrmle.io._labels import as_labels, tidy
from vrmle.io._text import Header, TableError, Text, as_ids, header_key, is_row_name

_HEADER = Header(
    {
        "x": r"x|x_?\(?[µμu]m\)?",
        "y": r"y|y_?\(?[µμu]m\)?",
        "id": "cell_?id|barcodes?",
        "selection": "selection(_name)?",
        "label": "class|region|label|group|annotation|name",
    },
    remedy="It needs the columns X and Y, or Cell ID or Barcode and a label",
)
_POSITION = re.compile(r"[xy]_(coordinate|centroid)|(umap|t_?sne|pc)_?\d")


def from_table(content: str, path: Path) -> Drawing:
    """Several exports may have been joined, each below its own name."""
    starts = [match.start() for match in re.finditer(r'(?im)^[\ufeff"]*#\s*Selection names?\s*:', content)]
    cuts = [0, *starts[1:], len(content)]
    parts = [_from_export(content[cuts[k] : cuts[k + 1]].encode(), path) for k in range(len(cuts) - 1)]
    if len({"id" in part.table for part in parts}) > 1:
        raise TableError("it joins lists of cells and outlines. Keep each kind in a file of its own")
    return Drawing("", pd.concat([part.table for part in parts], ignore_index=True), parts[0].unit)


def _from_export(content: bytes, path: Path) -> Drawing:
    text = Text.of(content, _HEADER)
    table = pd.concat(text.chunks(text=set(text.names) - {"x", "y"}, numeric=["x", "y"]))
    comments = "\n".join(line.strip('"\n,;\t ') for line in text.above)
    single = re.search(r"#\s*Selection name\s*:(.*)", comments, re.I)
    name = tidy(single[1]) if single else None

    def labels_in(column: str) -> pd.Series:
        return as_labels(table[column], str(path), is_from_r=text.above[-1].startswith('"'))

    if "id" in table:
        column = _column_of_labels(table, is_named=name is not None)
        labels = labels_in(column) if column else name or path.name.partition(".")[0]
        listed = pd.DataFrame({"id": as_ids(table["id"]), "sample": None}, table.index).assign(label=labels)
        return Drawing("", listed.dropna(subset="label"))
    if "x" not in table or "y" not in table:
        raise TableError(f"it has the columns {text.names[:8]}. {_HEADER.remedy}")
    columns = [labels_in(column) for column in ("selection", "label") if column in table]
    shape = columns[0].to_numpy(object) if columns else np.full(len(table), name, dtype=object)
    shape = np.where(pd.isna(shape), UNNAMED, shape)
    label = columns[-1].to_numpy(object) if columns else shape
    label = np.where(pd.isna(label) | (label == "Unclassified"), shape, label)
    outlines = table[["x", "y"]].groupby([shape, label], sort=False)
    rows = [(own, _polygon(corners.to_numpy(np.float64)), None) for (_, own), corners in outlines]
    is_explorers = re.search("selection|µm", comments, re.I) or re.search(r"[µμu]m", " ".join(text.header))
    return Drawing.of_shapes(rows, unit=MICRONS if is_explorers else None)


def _column_of_labels(table: pd.DataFrame, is_named: bool) -> str | None:
    """``None`` if the whole list is one region."""
    if known := [column for column in ("selection", "label") if column in table]:
        return known[0]
    others = [column for column in table if column not in ("id", "x", "y") and not is_row_name(column)]
    if is_named or not others:
        return None
    for column in others:
        are_fractions = table[column].dropna().astype(str).str.fullmatch(r"-?\d+[.,]\d*[1-9]\d*")
        is_measure = are_fractions.mean() > 0.5 and table[column].nunique() > 50
        if not (is_measure or _POSITION.fullmatch(header_key(column))):
            return column
    raise TableError(
        f"its columns {others[:4]} hold coordinates or other numbers, and no labels. Export the categories"
    )


def _polygon(corners: np.ndarray) -> Any:
    """Several outlines may follow each other under one name. Each ends where it began."""
    rings: list[np.ndarray] = []
    start = 0
    for end in range(len(corners)):
        if end == len(corners) - 1 or (end > start + 2 and (corners[end] == corners[start]).all()):
            rings = [*rings, corners[start : end + 1]]
            start = end + 1
    return shapely.MultiPolygon([shapely.Polygon(ring) for ring in rings if len(ring) > 2 and np.isfinite(ring).all()])
