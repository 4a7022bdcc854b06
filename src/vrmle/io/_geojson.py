"""Shapes from GeoJSON, as QuPath and the report write it, and from a GeoDataFrame."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vrmle._data.reading.units import PIXELS
from vrmle.io._drawing import UNNAMED, Drawing
from vrmle.io._labels import tidy
from vrmle.io._text import TableError

#: A collection of multipolygons is nested eight deep.
_DEEPEST = 32
_LABELS = ("name", "label", "class", "annotation", "region")


def parse_json(text: str) -> Any:
    characters = (
        np.frombuffer(re.sub(r'"(?:[^"\\]|\\.)*+"', "", text).encode(), np.uint8) | 32
    )  # [ and ] become { and }
    brackets = characters[(characters == ord("{")) | (characters == ord("}"))]
    if np.cumsum(np.where(brackets == ord("{"), 1, -1)).max(initial=0) > _DEEPEST:
        raise TableError(f"it is nested over {_DEEPEST} deep, as no drawing is. Export it again")
    return json.loads(text)


def from_geojson(content: Any) -> Drawing:
    whole = content if isinstance(content, Mapping) else {}
    features = whole.get("features", [whole]) if whole else content
    if not isinstance(features, list | tuple) or not all(isinstance(feature, Mapping) for feature in features):
        raise TableError("it is JSON, but not GeoJSON. Export the annotations as GeoJSON")
    stated = [{"id": feature.get("id"), **_properties_of(feature)} for feature in features]
    rows = [
        (_label_of(stated[number]), _shape_of(features[number]), stated[number].get("sample", whole.get("sample")))
        for number in _drawn(stated)
    ]
    return Drawing.of_shapes(rows, **_about([whole, *stated]))


def from_frame(frame: pd.DataFrame) -> Drawing:
    """Without a column of names, the index gives them, unless it only numbers the rows."""
    names = [None] * len(frame) if pd.api.types.is_numeric_dtype(frame.index) else frame.index
    shapes = np.array(frame["geometry"], dtype=object)
    shapes[pd.isna(shapes)] = shapely.Polygon()
    if "radius" in frame:  # SpatialData's circles
        is_circle = (shapely.get_dimensions(shapes) == 0) & (frame["radius"] > 0).to_numpy()
        shapes[is_circle] = shapely.buffer(shapes[is_circle], frame["radius"].to_numpy()[is_circle], quad_segs=16)
    records = pd.DataFrame(frame).drop(columns="geometry").assign(**{"": None}).to_dict("records")
    stated = [{"region": name} | _in_lower_case(row) for name, row in zip(names, records, strict=True)]
    rows = [(_label_of(stated[number]), shapes[number], stated[number].get("sample")) for number in _drawn(stated)]
    return Drawing.of_shapes(rows, transformations=frame.attrs.get("transform"), **_about(stated))


def _properties_of(feature: Mapping[str, Any]) -> dict[str, Any]:
    properties = feature.get("properties")
    return _in_lower_case(properties) if isinstance(properties, Mapping) else {}


def _in_lower_case(properties: Mapping[Any, Any]) -> dict[str, Any]:
    """Without those that are missing, as a frame's are where only some shapes have one."""
    given = {name: value for name, value in properties.items() if pd.isna(value) is not True}
    return {str(name).lower(): value for name, value in given.items()}


def _shape_of(feature: Mapping[str, Any]) -> Any:
    try:
        return shapely.geometry.shape(feature.get("geometry", feature))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
        return shapely.Polygon()  # it is counted among the broken ones


def _qupath_type(properties: Mapping[str, Any]) -> str:
    """Empty for a shape from elsewhere. QuPath has had three ways to say it."""
    oldest = re.fullmatch(r"Path(\w+)Object", str(properties.get("id")))
    return str(properties.get("objecttype") or properties.get("object_type") or (oldest[1] if oldest else "")).lower()


def _drawn(stated: list[dict[str, Any]]) -> list[int]:
    """QuPath exports its detected cells with the annotations. They count only where there is nothing else."""
    present = [number for number, each in enumerate(stated) if not each.get("ismissing")]
    return [n for n in present if _qupath_type(stated[n]) not in ("cell", "detection", "tile")] or present


def _about(stated: list[Any]) -> dict[str, Any]:
    known = {name: next((each[name] for each in stated if each.get(name)), None) for name in ("unit", "library_key")}
    if known["unit"] is None and any(map(_qupath_type, stated)):
        known["unit"] = PIXELS
    return known


def _label_of(properties: Mapping[str, Any]) -> str:
    """QuPath's class, or else the shape's own name."""
    kind = properties.get("classification")
    if isinstance(kind, str) and kind.startswith("{"):  # as geopandas reads it
        kind = json.loads(kind)
    if isinstance(kind, Mapping):
        kind = kind.get("name") or ": ".join(kind.get("names", []))
    names = (tidy(str(name)) for name in (kind, *map(properties.get, _LABELS)) if name is not None)
    return next(filter(None, names), UNNAMED)
