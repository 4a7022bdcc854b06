"""Bins back into a SpatialData."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data.keeping import entries
from vrmle._data.reading.fields import in_memory
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.spatialdata import annotated_rows, element_centroids, find_table, is_spatialdata


def to_spatialdata(
    bins: AnnData,
    sdata: Any,
    *,
    table_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle_bins",
    overwrite: bool = False,
) -> None:
    """Add bins to the SpatialData they came from, as polygons and a table, aligned with its cells.

    Parameters
    ----------
    bins
        Bins from :func:`vrmle.pp.bin_cells`, with any results.
    sdata
        The SpatialData.
    table_key
        The table of cells, as passed to :func:`vrmle.pp.bin_cells`.
    spatial_key
        Where its obsm holds x and y. By default, where it did when the cells were binned.
    key_added
        The name of the new shapes.
    overwrite
        Replace elements of these names.

    Returns
    -------
    Writes ``sdata.shapes[key_added]``, or with several samples ``"{key_added}_0"``, ``_1`` and so on, and a copy
    of ``bins`` that annotates them to ``sdata.tables["{key_added}_table"]``. The shapes are in every coordinate
    system of the cells' element.

    Examples
    --------
    >>> from spatialdata import SpatialData
    >>> from spatialdata.models import TableModel
    >>> sdata = SpatialData(tables={"table": TableModel.parse(vr.datasets.toy_xenium())})
    >>> vr.tl.to_spatialdata(vr.pp.bin_cells(sdata, bin_size=50), sdata)
    >>> list(sdata.shapes), list(sdata.tables)
    (['vrmle_bins'], ['table', 'vrmle_bins_table'])
    """
    if not is_spatialdata(sdata):
        raise TypeError(f"Expected a SpatialData, but got {type(sdata).__name__}. Pass the bins first, then sdata.")
    import geopandas
    import shapely
    from spatialdata import SpatialData
    from spatialdata.models import ShapesModel, TableModel

    layout = read_layout(bins)
    cells = find_table(sdata, table_key)
    if layout.shape == "points":
        raise ValueError("These are not bins, so they have no outlines. Make bins with vrmle.pp.bin_cells.")
    names = [key_added] if len(layout.members) == 1 else [f"{key_added}_{s}" for s in range(len(layout.members))]
    table_name = f"{key_added}_table"
    taken = [name for name in (*names, table_name) if name in sdata]
    if taken and not overwrite:
        raise ValueError(f"The SpatialData already has {taken}. Pass overwrite=True, or another key_added.")

    outlines = layout.outlines()
    shapes = {}
    spatial_key = spatial_key or entries.binned_coordinates(bins)
    for name, sample, rows in zip(names, layout.sample_names, layout.members, strict=True):
        own = np.ones(cells.n_obs, dtype=bool)
        if layout.library_key is not None and layout.library_key in cells.obs:
            own = (cells.obs[layout.library_key].astype(str) == sample).to_numpy()
        polygons = geopandas.GeoDataFrame(geometry=shapely.polygons(outlines[rows]), index=rows)
        shapes[name] = ShapesModel.parse(polygons, transformations=_transformations(sdata, cells, own, spatial_key))

    table = bins.copy()
    region = pd.Categorical.from_codes(layout.sample, names)
    table.obs = in_memory(table.obs).assign(vrmle_region=region, vrmle_instance=np.arange(bins.n_obs))
    table.uns.pop(TableModel.ATTRS_KEY, None)
    try:
        table = TableModel.parse(table, region=names, region_key="vrmle_region", instance_key="vrmle_instance")
        SpatialData(shapes=shapes, tables={table_name: table})  # validates everything before sdata is touched
    except ValueError as error:
        raise ValueError(f"SpatialData refuses these bins; rename what it lists. {error}") from error
    sdata.shapes.update(shapes)
    sdata.tables[table_name] = table


def _transformations(sdata: Any, cells: AnnData, own: np.ndarray, spatial_key: str) -> dict[str, Any] | None:
    """From the table's coordinates to each coordinate system of the element that these cells annotate.

    Xenium's table is in µm, while its labels and its "global" system are in pixels. So the map from the table to
    the element is measured, from the cells' centroids in both.
    """
    from spatialdata.transformations import Affine, get_transformation

    regions = {region: rows[own[rows]] for region, rows in annotated_rows(sdata, cells).items()}
    if not regions:
        moved = [
            name
            for _, name, element in sdata.gen_spatial_elements()
            for transform in get_transformation(element, get_all=True).values()
            if not np.allclose(transform.to_affine_matrix(("x", "y"), ("x", "y")), np.eye(3))
        ]
        if moved:
            raise ValueError(
                f"The table annotates no element, and {moved[0]!r} is transformed, so there is no telling where the "
                "bins belong. Link the table to its cells with sdata.set_table_annotates_spatialelement."
            )
        return None
    region = max(regions, key=lambda name: len(regions[name]))
    rows = regions[region]
    to_element = np.eye(3)
    if spatial_key in cells.obsm:
        source = np.asarray(cells.obsm[spatial_key])[rows, :2]
        target = element_centroids(sdata, cells, region, rows, 500)
        known = np.isfinite(target).all(axis=1)
        source = np.column_stack([source, np.ones(len(source))])[known]
        target = target[known]
        if len(source) >= 3 and np.abs(source[:, :2] - target).mean() > 1e-3 * np.ptp(target, axis=0).max():
            to_element[:2] = np.linalg.lstsq(source, target)[0].T
    axes = ("x", "y")
    return {
        system: Affine(transform.to_affine_matrix(axes, axes) @ to_element, axes, axes)
        for system, transform in get_transformation(sdata[region], get_all=True).items()
    }
