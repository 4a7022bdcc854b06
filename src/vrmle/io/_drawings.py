"""Regions as people draw or list them: in QuPath, Xenium Explorer, Loupe, the report or Python."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from vrmle.io._drawing import UNNAMED, Drawing
from vrmle.io._files import read_file
from vrmle.io._geojson import from_frame, from_geojson, parse_json
from vrmle.io._selections import from_table
from vrmle.io._text import TableError, open_bytes, read_text

#: A drawing's file may have this many bytes, once it is unzipped.
_MOST_BYTES = 1_000_000_000


def read_drawings(source: Any, sample: str | None = None) -> list[Drawing]:
    """Every drawing that ``source`` holds. A ``sample`` is the one that the user has assigned it to."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"{path} is not a file. Pass a GeoJSON or a CSV of regions.")
        found = replace(read_file(_from_file, path), name=str(path), is_file=True)
    elif isinstance(source, pd.DataFrame) and "geometry" in source:
        found = from_frame(source)
    elif isinstance(source, shapely.Geometry):
        found = Drawing.of_shapes([(UNNAMED, source, None)])
    elif _is_geojson(source) or (isinstance(source, list) and source and all(map(_is_geojson, source))):
        found = from_geojson(source)
    elif isinstance(source, Mapping) and all(map(_are_shapes, source.values())):
        found = Drawing.of_shapes(
            [(label, each, None) for label, shapes in source.items() for each in np.ravel([shapes])]
        )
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


def _from_file(path: Path) -> Drawing:
    if _is_too_large(path):
        raise TableError(f"it has over {_MOST_BYTES / 1e9:g} GB. Export the annotations alone, without the cells")
    text = read_text(path)
    return from_geojson(parse_json(text)) if text.lstrip()[:1] in ("{", "[") else from_table(text, path)


def _is_too_large(path: Path) -> bool:
    """A small archive may hold a huge file."""
    with open_bytes(path) as stream:
        return path.stat().st_size > _MOST_BYTES or (stream.seek(_MOST_BYTES) == _MOST_BYTES and bool(stream.read(1)))
