"""Regions as people draw or list them: in QuPath, Xenium Explorer, Loupe, the report or Python."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vrmle._data.reading.units import MICRONS
from vrmle.io._files import read_file
from vrmle.io._text import Header, TableError, Text, as_ids, clean, is_row_name, read_text

UNNAMED = "region"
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


@dataclass(frozen=True)
class Drawing:
    #: What messages call it.
    name: str
    #: A row for each shape, with its ``label`` and ``geometry``, or for each listed unit, with its ``label`` and
    #: ``id``. ``sample`` is missing unless the source states it.
    table: pd.DataFrame
    #: The unit of its coordinates and the obs column of its samples, if it states them.
    unit: str | None = None
    library_key: str | None = None
    is_file: bool = False


def read_drawings(source: Any, sample: str | None = None) -> list[Drawing]:
    """Every drawing that ``source`` holds. A ``sample`` is the one that the user has assigned it to."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"{path} is not a file. Pass a GeoJSON or a CSV of regions.")
        found = replace(read_file(_from_file, path), name=str(path), is_file=True)
    elif isinstance(source, pd.DataFrame) and "geometry" in source:
        found = _from_frame(source)
    elif isinstance(source, shapely.Geometry):
        found = _shapes([(UNNAMED, source, None)])
    elif _is_geojson(source) or (isinstance(source, list) and source and all(map(_is_geojson, source))):
        found = _from_geojson(source)
    elif isinstance(source, Mapping) and all(map(_are_shapes, source.values())):
        found = _shapes([(label, each, None) for label, shapes in source.items() for each in np.ravel([shapes])])
    elif isinstance(source, Mapping) and sample is None:
        return [drawing for name, each in source.items() for drawing in read_drawings(each, str(name))]
    elif isinstance(source, list | tuple) and source:
        return [drawing for each in source for drawing in read_drawings(each, sample)]
    else:
        raise TypeError(
            f"Cannot take regions from {type(source).__name__}. Pass a file, a dict of shapely shapes by name, a "
            "GeoDataFrame, or a dict of those by sample."
        )
    return [found if sample is None else _assigned(found, sample)]


def _assigned(drawing: Drawing, sample: str) -> Drawing:
    """One file may hold the shapes of several samples."""
    stated = drawing.table["sample"]
    own = drawing.table[stated.isna() | (stated == sample)]
    if own.empty and len(stated):
        raise ValueError(
            f"{drawing.name} was drawn on the sample {stated.iloc[0]!r}, and not on {sample!r}. Pass that one's own."
        )
    return replace(drawing, table=own.assign(sample=sample))


def _is_geojson(value: Any) -> bool:
    return (
        isinstance(value, Mapping)
        and isinstance(value.get("type"), str)
        and bool(value.keys() & {"features", "geometry", "coordinates", "geometries"})
    )


def _are_shapes(value: Any) -> bool:
    return all(isinstance(each, shapely.Geometry) for each in (value if isinstance(value, list | tuple) else [value]))


def _shapes(rows: list[tuple[Any, Any, Any]], **known: Any) -> Drawing:
    table = pd.DataFrame(rows, columns=["label", "geometry", "sample"], dtype=object)
    return Drawing(
        "The drawing", table.assign(label=table["label"].map(str), sample=table["sample"].map(str, "ignore")), **known
    )


def _from_file(path: Path) -> Drawing:
    text = read_text(path)
    return _from_geojson(json.loads(text)) if text.lstrip()[:1] in ("{", "[") else _from_table(path)


def _label_of(properties: Mapping[str, Any]) -> str:
    """QuPath's class, or else the shape's own name."""
    kind = properties.get("classification")
    if isinstance(kind, str) and kind.startswith("{"):  # as geopandas reads it
        kind = json.loads(kind)
    if isinstance(kind, Mapping):
        kind = kind.get("name") or ": ".join(kind.get("names", []))
    names = (kind, *(properties.get(name) for name in ("name", "label", "region")))
    return next((clean(str(name)) for name in names if not pd.isna(name) and clean(str(name))), UNNAMED)


def _from_geojson(content: Any) -> Drawing:
    whole = content if isinstance(content, Mapping) else {}
    features = whole.get("features", [whole]) if whole else content
    rows = []
    if not all(isinstance(feature, Mapping) for feature in features):
        raise TableError("it is JSON, but not GeoJSON. Export the annotations as GeoJSON")
    stated = [feature.get("properties") or {} for feature in features]
    for feature, properties in zip(features, stated, strict=True):
        if properties.get("objectType") in ("cell", "detection", "tile"):  # QuPath exports these with its annotations
            continue
        try:
            geometry = shapely.geometry.shape(feature.get("geometry", feature))
        except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
            geometry = shapely.Polygon()  # it is counted among those without an area
        rows.append((_label_of(properties), geometry, properties.get("sample", whole.get("sample"))))
    known = {
        name: next((each[name] for each in (whole, *stated) if each.get(name)), None)
        for name in ("unit", "library_key")
    }
    return _shapes(rows, **known)


def _from_frame(frame: pd.DataFrame) -> Drawing:
    """Without a column of names, the index gives them, unless it only numbers the rows."""
    names = [None] * len(frame) if pd.api.types.is_numeric_dtype(frame.index) else frame.index
    rows = [
        (_label_of({"region": name} | row), row["geometry"] or shapely.Polygon(), row.get("sample"))
        for name, row in zip(names, frame.to_dict("records"), strict=True)
    ]
    return _shapes(rows)


def _from_table(path: Path) -> Drawing:
    text = Text.of(path, _HEADER)
    table = pd.concat(text.chunks(text=set(text.names) - {"x", "y"}, numeric=["x", "y"]))
    comments = "\n".join(line.strip('"\n,;\t ') for line in text.above)
    single = re.search(r"#\s*Selection name\s*:(.*)", comments, re.I)
    name = clean(single[1]) if single else None
    if "id" in table:
        others = [column for column in table if column not in ("id", "x", "y") and not is_row_name(column)]
        column = next(
            (each for each in ("selection", "label") if each in table), None if name or not others else others[0]
        )
        labels = table[column] if column else name or path.name.partition(".")[0]
        listed = pd.DataFrame({"id": as_ids(table["id"]), "sample": None}, table.index).assign(label=labels)
        return Drawing("", listed.dropna(subset="label"))
    if "x" not in table or "y" not in table:
        raise TableError(f"it has the columns {text.names[:8]}. {_HEADER.remedy}")
    shape = table.get("selection", table.get("label", pd.Series(name or UNNAMED, table.index))).fillna(UNNAMED)
    labels = table.get("label", shape)
    labels = labels.where(labels.notna() & (labels != "Unclassified"), shape)
    rows = [
        (labels[corners.index[0]], _polygon(corners[["x", "y"]].to_numpy(np.float64)), None)
        for _, corners in table.groupby(shape, sort=False)
    ]
    return _shapes(rows, unit=MICRONS if re.search("selection|µm", comments, re.I) else None)


def _polygon(corners: np.ndarray) -> Any:
    """Several outlines may follow each other under one name. Each ends where it began."""
    rings: list[np.ndarray] = []
    start = 0
    for end in range(len(corners)):
        if end == len(corners) - 1 or (end > start + 2 and (corners[end] == corners[start]).all()):
            rings = [*rings, corners[start : end + 1]]
            start = end + 1
    return shapely.MultiPolygon([shapely.Polygon(ring) for ring in rings if len(ring) > 2 and np.isfinite(ring).all()])
