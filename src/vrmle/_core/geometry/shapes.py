"""Drawn outlines: which one holds each point, and how far each point is from one."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import cKDTree

from vrmle._core.geometry.layout import Layout

#: An outline is cut into about this many pieces at least, and a point is measured against the few nearest.
_PIECES = 20_000
_NEAREST = 4


def mended(shape: Any) -> Any:
    """The area that an outline encloses, even if it crosses itself. It is empty for points and open lines."""
    shape = shapely.force_2d(shape)
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        return shapely.Polygon()
    parts = shapely.get_parts(shapely.get_parts(shape))
    areas = [
        shapely.Polygon(part.coords) if part.is_closed and len(part.coords) > 3 else part
        for part in parts[shapely.get_dimensions(parts) == 1]
    ]
    areas = [part for part in (*parts, *areas) if part.geom_type == "Polygon"]
    valid = shapely.make_valid(areas, method="structure", keep_collapsed=False)
    if not areas:
        return shapely.Polygon()
    return valid[0] if len(valid) == 1 else shapely.union_all(valid)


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
    order = np.argsort(xy[:, 0], kind="stable")
    found = np.full(len(xy), -1)
    x, y = np.ascontiguousarray(xy[order].T)
    for number in np.argsort(shapely.area(shapes), kind="stable")[::-1]:
        for part in shapely.get_parts(shapes[number]):
            left, top, right, bottom = part.bounds
            first = np.searchsorted(x, left)
            stop = np.searchsorted(x, right, "right")
            near = first + np.flatnonzero((y[first:stop] >= top) & (y[first:stop] <= bottom))
            shapely.prepare(part)
            found[order[near[shapely.intersects_xy(part, x[near], y[near])]]] = number
    return found


def signed_distance(area: Any, xy: np.ndarray, n_threads: int) -> np.ndarray:
    """To the outline of ``area``, negative inside. shapely's own search takes ten times as long."""
    rings = shapely.get_rings(shapely.get_parts(area))
    typical = area.length / max(shapely.get_num_coordinates(area), _PIECES)
    corners, ring = shapely.get_coordinates(shapely.segmentize(rings, 2 * typical), return_index=True)
    is_piece = (np.diff(ring) == 0) & np.diff(corners, axis=0).any(axis=1)
    starts = corners[:-1][is_piece]
    steps = np.diff(corners, axis=0)[is_piece]
    tree = cKDTree(starts + steps / 2, leafsize=32, balanced_tree=False, compact_nodes=False)
    distance = np.full(len(xy), np.inf)
    for piece in tree.query(xy, _NEAREST, workers=n_threads)[1].T:
        offset = xy - starts[piece]
        step = steps[piece]
        along = np.clip((offset * step).sum(axis=1) / (step**2).sum(axis=1), 0, 1)
        distance = np.minimum(distance, np.hypot(*(offset - along[:, None] * step).T))
    return np.where(holder(np.array([area]), xy) == 0, -distance, distance)


def outline_of_units(layout: Layout, rows: np.ndarray) -> Any:
    """The area that some bins or spots of one sample cover."""
    tiles = shapely.polygons(layout.outlines()[rows])
    gap = layout.spacing * (0.3 if layout.shape == "points" else 0.01)
    grown = shapely.union_all(shapely.buffer(tiles, gap, join_style="mitre"))
    return grown.buffer(-gap, join_style="mitre").simplify(gap / 2)
