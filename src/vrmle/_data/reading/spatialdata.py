"""Find the cells in a SpatialData. The package is imported only by those who have such an object."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._data.reading.fields import check_anndata, suggest

_TILE = 2048  # pixels a side


def is_spatialdata(data: Any) -> bool:
    return any(kind.__name__ == "SpatialData" for kind in type(data).__mro__)


def find_table(sdata: Any, table_key: str | None) -> AnnData:
    names = list(sdata.tables)
    if table_key is None and (len(names) == 1 or "table" in names):
        table_key = "table" if "table" in names else names[0]
    if table_key not in names:
        raise KeyError(f"Pass table_key= with the SpatialData's table of cells. {suggest(table_key, names)}")
    return sdata.tables[table_key]


def annotated_rows(sdata: Any, table: AnnData) -> dict[str, np.ndarray]:
    """The rows of ``table`` that belong to each element it annotates."""
    links = table.uns.get("spatialdata_attrs")
    if links is None:
        return {}
    regions = table.obs[links["region_key"]].astype(str).to_numpy()
    rows = {str(region): np.flatnonzero(regions == region) for region in np.unique(regions)}
    return rows if all(region in sdata for region in rows) else {}


def element_centroids(sdata: Any, table: AnnData, region: str, rows: np.ndarray, enough: float = np.inf) -> np.ndarray:
    """Where the given cells are in their element's own coordinates. NaN for any that it lacks.

    A label image is read only until ``enough`` cells have been found whole.
    """
    element = sdata[region]
    is_shapes = hasattr(element, "geometry")
    centroids = element.geometry.centroid.get_coordinates() if is_shapes else _label_centroids(element, enough)
    instances = table.obs[table.uns["spatialdata_attrs"]["instance_key"]].astype(str).to_numpy()[rows]
    found = centroids.index.astype(str).get_indexer(instances)
    return np.where(found[:, None] < 0, np.nan, centroids[["x", "y"]].to_numpy()[found])


def _label_centroids(element: Any, enough: float) -> pd.DataFrame:
    """One tile of the image is in memory at a time."""
    image = element if hasattr(element, "dims") and hasattr(element, "dtype") else element["scale0"]["image"]
    height = image.sizes["y"]
    width = image.sizes["x"]
    corners = [(y, x) for y in range(0, height, _TILE) for x in range(0, width, _TILE)]
    sums = []
    whole = []
    for corner in np.random.default_rng(0).permutation(corners):  # so that the first few are spread out
        tile = image.isel(y=slice(corner[0], corner[0] + _TILE), x=slice(corner[1], corner[1] + _TILE))
        pixels = np.asarray(tile.data)
        places = np.nonzero(pixels)
        codes, labels = pd.factorize(pixels[places])
        y = np.asarray(tile["y"])[places[-2]]
        x = np.asarray(tile["x"])[places[-1]]
        sums.append(
            pd.DataFrame({"n": np.bincount(codes), "x": np.bincount(codes, x), "y": np.bincount(codes, y)}, labels)
        )
        on_edge = np.concatenate([pixels[..., [0, -1], :].ravel(), pixels[..., [0, -1]].ravel()])
        whole.append(sums[-1].drop(index=np.unique(on_edge), errors="ignore"))
        if len(sums) < len(corners) and len(sums) >= 4 and sum(map(len, whole)) >= enough:
            sums = whole
            break
    total = pd.concat(sums).groupby(level=0).sum()
    return total[["x", "y"]].div(total["n"], axis=0)


def read_cells(
    data: Any, table_key: str | None, spatial_key: str, library_key: str | None
) -> tuple[AnnData, np.ndarray | None, str | None]:
    """The table, its coordinates if obsm lacks them, and the column that tells its samples apart."""
    if not is_spatialdata(data):
        check_anndata(data)
        if table_key is not None:
            raise ValueError("table_key= picks a table of a SpatialData. Leave it out for an AnnData.")
        return data, None, library_key
    table = find_table(data, table_key)
    regions = annotated_rows(data, table)
    if library_key is None and len(regions) > 1:
        library_key = table.uns["spatialdata_attrs"]["region_key"]
    if spatial_key in table.obsm or not regions:
        return table, None, library_key
    xy = np.empty((table.n_obs, 2))
    for region, rows in regions.items():
        xy[rows] = element_centroids(data, table, region, rows)
    if missing := int(np.isnan(xy).any(axis=1).sum()):
        raise ValueError(f"{missing:,} cells of the table have no shape in {list(regions)}. Drop them from the table.")
    return table, xy, library_key


def to_annotated(sdata: Any, table: AnnData, name: str, layout: Layout) -> dict[str, np.ndarray]:
    """By sample, the matrix from the element ``name`` to the own coordinates of the element that its cells annotate."""
    annotated = annotated_rows(sdata, table)
    if not annotated:
        raise ValueError(
            "The table annotates no element, so its coordinate system is not known. Link it with "
            "sdata.set_table_annotates_spatialelement, or pass transform= or scale=."
        )
    found: dict[str, np.ndarray] = {}
    for region, rows in annotated.items():
        if (matrix := _route(sdata, name, region, is_only_one=len(annotated) == 1)) is not None:
            found |= {layout.sample_names[sample]: matrix for sample in np.unique(layout.sample[rows])}
    if not found or (len(found) > 1 and len(annotated) > 1):
        raise ValueError(
            f"{name!r} shares a coordinate system with {len(found)} of the samples {list(annotated)}. Give the sample "
            "that it was drawn on a system of its own, and put the shapes in that."
        )
    return found


def find_points(sdata: Any, name: str | None) -> tuple[Any, np.ndarray | None]:
    """An element of points, and the matrix to the coordinates of the table's cells, if it has such a table."""
    names = list(sdata.points)
    name = names[0] if name is None and len(names) == 1 else name
    if name is None or name not in names:
        raise KeyError(f"Pass element= with the name of the SpatialData's points. {suggest(name, names)}")
    has_table = len(sdata.tables) == 1 or "table" in sdata.tables
    regions = list(annotated_rows(sdata, find_table(sdata, None))) if has_table else []
    routes = [_route(sdata, name, region, is_only_one=False) for region in regions]
    routes = [route for route in routes if route is not None]
    is_moved = len(routes) == 1 and not np.allclose(np.asarray(routes[0]), np.eye(3), atol=1e-9)
    return sdata[name], routes[0] if is_moved else None


def _route(sdata: Any, name: str, region: str, is_only_one: bool) -> np.ndarray | None:
    """From one element's own coordinates to another's, by the systems that they share."""
    from spatialdata.transformations import get_transformation

    own = get_transformation(sdata[name], get_all=True)
    theirs = get_transformation(sdata[region], get_all=True)
    shared = [system for system in own if system in theirs]
    routes = [np.linalg.inv(_matrix(theirs[system])) @ _matrix(own[system]) for system in shared]
    if not all(np.allclose(route, routes[0], atol=1e-6) for route in routes):
        raise ValueError(
            f"The coordinate systems {shared} put {name!r} in different places on {region!r}. Remove the "
            "transformations that do not hold."
        )
    if routes:
        return routes[0]
    return _by_way_of_others(sdata, name, region) if is_only_one else None


def _matrix(transformation: Any) -> np.ndarray:
    """An element in three dimensions is seen from above."""
    try:
        return np.asarray(transformation.to_affine_matrix(("x", "y"), ("x", "y")))
    except ValueError:
        return np.asarray(transformation.to_affine_matrix(("x", "y", "z"), ("x", "y", "z")))[np.ix_(*[[0, 1, 3]] * 2)]


def _by_way_of_others(sdata: Any, name: str, region: str) -> np.ndarray:
    from spatialdata.transformations import get_transformation_between_coordinate_systems

    try:
        return _matrix(get_transformation_between_coordinate_systems(sdata, sdata[name], sdata[region]))
    except RuntimeError as error:
        raise ValueError(f"No one transformation leads from {name!r} to {region!r}. Pass transform=.") from error
