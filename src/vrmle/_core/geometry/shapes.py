"""Drawn outlines: which one holds each point, and how far each point is from one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from scipy.spatial import cKDTree

from vrmle._core.geometry.layout import Layout

#: An outline is cut into about this many pieces at least, and a point is measured against the few nearest.
_PIECES = 20_000
_NEAREST = 4
#: The pairs of a shape and a point that are tried at a time, and the points for which a shape gets an index.
_PAIRS = 2_000_000
_WORTH_AN_INDEX = 20


def areas_and_marks(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each shape, the area that it encloses, and its points and open lines. Either may be empty."""
    shapes = shapely.force_2d(shapes)
    areas = shapes.copy()
    marks = np.full(len(shapes), shapely.Polygon())
    is_polygon = np.isin(shapely.get_type_id(shapes), [shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON])
    for number in np.flatnonzero(~(is_polygon & shapely.is_valid(shapes))):
        areas[number], marks[number] = _taken_apart(shapes[number])
    return areas, marks


def simple_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points, lines and polygons in ``shapes``, and the number of the shape that each is from."""
    parts = np.asarray(shapes, dtype=object)
    owner = np.arange(len(parts))
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    is_there = ~(shapely.is_empty(parts) | shapely.is_missing(parts))
    return parts[is_there], owner[is_there]


def _taken_apart(shape: Any) -> tuple[Any, Any]:
    """An outline that crosses itself holds all that it goes round."""
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        return shapely.Polygon(), shapely.Polygon()
    areas = []
    marks = []
    for part in simple_parts(np.array([shape]))[0]:
        if part.geom_type == "Polygon":
            areas.append(part)
        elif part.is_closed and len(part.coords) > 3:
            areas.append(shapely.Polygon(part.coords))
        else:
            marks.append(part)
    valid = shapely.make_valid(areas, method="structure", keep_collapsed=False)
    return shapely.union_all(valid), shapely.GeometryCollection(marks)


def merged(polygons: np.ndarray) -> Any:
    """Their union. Most stand alone, and need none of its work."""
    first, second = shapely.STRtree(polygons).query(polygons)
    first, second = first[first < second], second[first < second]
    meet = shapely.intersects(polygons[first], polygons[second])
    is_joined = np.isin(np.arange(len(polygons)), [first[meet], second[meet]])
    joined = shapely.get_parts(shapely.disjoint_subset_union_all(polygons[is_joined]))
    return shapely.multipolygons(np.concatenate([polygons[~is_joined], joined[shapely.area(joined) > 0]]))


def without_overlaps(shapes: np.ndarray) -> np.ndarray:
    """Where shapes overlap, the smaller one keeps the place."""
    rank = np.argsort(np.argsort(shapely.area(shapes), kind="stable"))
    kept = shapes.copy()
    larger, smaller = shapely.STRtree(shapes).query(shapes, "intersects")
    larger, smaller = (each[rank[smaller] < rank[larger]] for each in (larger, smaller))
    for number in np.unique(larger):
        kept[number] = shapes[number].difference(shapely.union_all(shapes[smaller[larger == number]]))
    return kept


def holder(shapes: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The number of the smallest shape that holds each point, or -1. A point on an outline is inside."""
    parts, owner = simple_parts(shapes)
    by_size = np.argsort(shapely.area(shapes), kind="stable")
    rank = np.argsort(by_size)[owner]
    smallest = np.full(len(xy), len(shapes))
    for part, point in _in_boxes(shapely.bounds(parts), xy):
        shapely.prepare(parts[np.flatnonzero(np.bincount(part) > _WORTH_AN_INDEX)])
        is_inside = shapely.intersects_xy(parts[part], xy[point, 0], xy[point, 1])
        np.minimum.at(smallest, point[is_inside], rank[part[is_inside]])
    return np.append(by_size, -1)[smallest]


def _in_boxes(boxes: np.ndarray, xy: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs of a box and a point in it, some at a time. The points are sorted into strips, and along each."""
    if not len(boxes):
        return
    low = np.array([axis.min() for axis in xy.T])
    n_strips = int(np.sqrt(len(xy)))
    side = np.maximum([np.ptp(axis) for axis in xy.T], 1e-9)

    def place(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along, across = np.clip((corners - low) / side, 0, 1).T
        return along / 2, np.floor(across * n_strips).astype(np.int64)

    key = np.add(*place(xy))
    order = np.argsort(key)
    key = key[order]
    left, top = place(boxes[:, :2])
    right, bottom = place(boxes[:, 2:])
    box, strip = _ranges(top, bottom + 1)
    starts = np.searchsorted(key, strip + left[box])
    stops = np.searchsorted(key, strip + right[box], "right")
    batch = np.cumsum(stops - starts) // _PAIRS
    for own in np.split(np.arange(len(box)), np.flatnonzero(np.diff(batch)) + 1):
        run, position = _ranges(starts[own], stops[own])
        yield box[own][run], order[position]


def _ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every member of these ranges: the number of its range, and itself."""
    lengths = stops - starts
    number = np.repeat(np.arange(len(starts)), lengths)
    return number, np.arange(lengths.sum()) + (starts - np.cumsum(lengths) + lengths)[number]


def signed_distance(area: Any, xy: np.ndarray, n_threads: int) -> np.ndarray:
    """To the outline of ``area``, negative inside."""
    distance = distance_to_marks(np.array([area.boundary]), xy, n_threads)
    return np.where(holder(np.array([area]), xy) == 0, -distance, distance)


def distance_to_marks(marks: np.ndarray, xy: np.ndarray, n_threads: int) -> np.ndarray:
    """To the nearest of some points and lines. shapely's own search takes ten times as long."""
    parts, _ = simple_parts(marks)
    corners, part = shapely.get_coordinates(parts, return_index=True)
    # Each corner starts a piece. That of a point, or of a line's end, has no length.
    steps = np.diff(corners, axis=0, append=corners[-1:]) * (np.diff(part, append=-1) == 0)[:, None]
    lengths = np.hypot(*steps.T)
    is_piece = (lengths > 0) | (np.bincount(part, lengths) == 0)[part]
    longest = 2 * lengths.sum() / max(len(corners), _PIECES) or 1
    n_cuts = np.maximum(np.ceil(lengths / longest), 1).astype(np.int64) * is_piece
    source, cut = _ranges(np.zeros_like(n_cuts), n_cuts)
    steps = steps.take(source, axis=0) / n_cuts[source, None]
    starts = corners.take(source, axis=0) + cut[:, None] * steps

    tree = cKDTree(starts + steps / 2, leafsize=32, balanced_tree=False, compact_nodes=False)
    distance = np.full(len(xy), np.inf)
    for piece in tree.query(xy, range(1, min(_NEAREST, len(starts)) + 1), workers=n_threads)[1].T:
        offset = xy - starts.take(piece, axis=0)
        step = steps.take(piece, axis=0)
        along = np.clip(np.einsum("ij,ij->i", offset, step) / (np.einsum("ij,ij->i", step, step) + 1e-300), 0, 1)
        distance = np.minimum(distance, np.hypot(*(offset - along[:, None] * step).T))
    return distance


def outline_of_units(layout: Layout, rows: np.ndarray) -> Any:
    """The area that some bins or spots of one sample cover."""
    tiles = shapely.polygons(layout.outlines()[rows])
    gap = layout.spacing * (0.3 if layout.shape == "points" else 0.01)
    grown = shapely.union_all(shapely.buffer(tiles, gap, join_style="mitre"))
    return grown.buffer(-gap, join_style="mitre").simplify(gap / 2)
