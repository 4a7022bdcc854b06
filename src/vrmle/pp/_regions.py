"""Drawings to a column of regions."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.geometry.shapes import holder, mended, without_overlaps
from vrmle._core.log import logger, tell, warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.drawings import keep_shapes
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_anndata, check_column_name, in_memory, suggest
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.samples import doubts_about_sections
from vrmle._data.reading.units import libraries, read_unit, spelt_unit
from vrmle.io._drawings import Drawing, read_drawings


def regions(
    data: AnnData,
    source: Any,
    *,
    key_added: str = "region",
    scale: float | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Label each cell, bin or spot with the drawn region that it lies in.

    Outlines that cross themselves are mended. Where shapes overlap, the smaller one wins. See :doc:`/regions`.

    Parameters
    ----------
    data
        Cells, bins or spots. Regions of cells follow them into :func:`bin_cells`.
    source
        A GeoJSON file from QuPath or the report; a CSV of coordinates or of cells from Xenium Explorer, or of barcodes
        from Loupe; a dict of shapely shapes by name; a GeoDataFrame; or a list of these. For several samples, a dict of
        them by sample.
    key_added
        The column of obs to write.
    scale
        The data's units for each unit of the drawing: for pixels, the µm in a pixel. Without it, a file that lies
        mostly beyond the tissue is refused.
    library_key, spatial_key
        The obs column of samples and the obsm key of coordinates. By default, those used before.
    copy
        Return a changed copy and leave ``data`` alone.

    Returns
    -------
    Writes a categorical ``obs[key_added]``, which is missing outside every shape, and the shapes to
    ``uns["vrmle_drawings"]``.

    Examples
    --------
    >>> import shapely
    >>> cells = vr.datasets.toy_xenium()
    >>> vr.pp.regions(cells, {"core": shapely.Point(900, 1200).buffer(300)})
    >>> list(cells.obs["region"].cat.categories)
    ['core']
    """
    check_anndata(data)
    if scale is not None and not (isinstance(scale, Real) and 0 < scale < np.inf):
        raise ValueError(f"{option('scale', scale)} is not allowed. Pass a positive number.")
    drawings = read_drawings(source)
    layout = read_layout(data, library_key or _column_of_samples(data, drawings), spatial_key)
    check_column_name(key_added, layout.library_key)
    drawings = [replace(each, table=each.table.assign(sample=_samples_of(each, layout))) for each in drawings]
    if any("geometry" in each.table for each in drawings):
        tell(doubts_about_sections(data, layout))

    drawn = [_in_place(each, data, layout, scale) for each in drawings if "geometry" in each.table]
    shapes = pd.concat(drawn, ignore_index=True) if drawn else pd.DataFrame(columns=["label", "geometry", "sample"])
    labels = np.full(data.n_obs, None, dtype=object)
    for sample, own in shapes.groupby("sample"):
        rows = layout.members[layout.sample_names.index(sample)]
        geometry = own["geometry"].to_numpy()
        labels[rows] = np.array([*own["label"], None], dtype=object)[holder(geometry, layout.xy[rows])]
        shapes.loc[own.index, "geometry"] = pd.Series(without_overlaps(geometry), own.index)
    for drawing in drawings:
        if "id" in drawing.table:
            rows, listed = _listed(drawing, data, layout)
            labels[rows] = listed
            shapes = shapes[:0]  # the outlines no longer tell the whole of it

    names = pd.unique(
        np.concatenate(
            [each["label"] for each in drawn] + [each.table["label"] for each in drawings if "id" in each.table]
        )
    )
    column = pd.Categorical(labels, pd.Index(names, dtype=object))
    update = Update(obs={key_added: _counted(column, layout)}, obsm={keys.composition_key(key_added): None})
    keep_shapes(update, data, key_added, shapes)
    update.remember_keys(layout)
    return update.apply(data, copy)


def _column_of_samples(data: AnnData, drawings: list[Drawing]) -> str | None:
    """If no step has named it, the one that the drawings state, or the only one that has their samples."""
    named = {sample for each in drawings for sample in each.table["sample"].dropna()}
    if not named or entries.read_setup(data).get("library_key"):
        return None
    obs = in_memory(data.obs)
    found = [each.library_key for each in drawings if each.library_key in obs][:1] or [
        name for name, values in obs.items() if values.dtype.kind != "f" and named <= set(map(str, values.unique()))
    ]
    if "sample" in obs and ("sample" in found or not found):
        return "sample"
    return found[0] if len(found) == 1 else None


def _samples_of(drawing: Drawing, layout: Layout) -> pd.Series:
    stated = drawing.table["sample"]
    names = layout.sample_names
    if unknown := [sample for sample in stated.dropna().unique() if sample not in names]:
        if layout.library_key is not None:
            raise ValueError(
                f"{drawing.name} is of the sample {unknown[0]!r}, which is not in obs[{layout.library_key!r}]. "
                f"{suggest(unknown[0], names)}"
            )
        raise ValueError(
            f"{drawing.name} is of the sample {unknown[0]!r}, and the data name no samples. Put that name in a column "
            f"of obs, and pass {option('library_key')}."
        )
    if len(names) > 1 and stated.hasnans and "geometry" in drawing.table:
        raise ValueError(
            f"{drawing.name} does not say which of the {len(names)} samples it was drawn on. Pass a dict of drawings "
            f"by sample, such as {{{names[0]!r}: ...}}, or list them in a sample sheet's column 'regions'."
        )
    return stated.where(stated.notna(), names[0]) if len(names) == 1 else stated


def _in_place(drawing: Drawing, data: AnnData, layout: Layout, scale: float | None) -> pd.DataFrame:
    """The valid shapes in the data's coordinates, once it is plausible that they belong there."""
    areas = np.array([mended(shape) for shape in drawing.table["geometry"]], dtype=object)
    table = drawing.table.assign(geometry=shapely.transform(areas, lambda xy: xy * (scale or 1)))
    table = table[shapely.area(areas) > 0]
    if table.empty:
        raise ValueError(
            f"{drawing.name} has no valid shape with an area. Draw closed outlines, and not points or lines."
        )
    if left_out := len(drawing.table) - len(table):
        warn(f"{drawing.name} has {left_out} points, lines or broken shapes without an area, which are left out.")

    unit = read_unit(data)
    stated = spelt_unit(drawing.unit)
    if scale is None and None not in (unit, stated) and stated != unit:
        raise ValueError(f"{drawing.name} is in {stated}, and the data are in {unit}. {_about_scale(data)}")
    for sample, own in table.groupby("sample"):
        xy = layout.xy[layout.members[layout.sample_names.index(sample)]]
        shapes = own["geometry"].to_numpy()
        tissue = shapely.box(*xy.min(axis=0), *xy.max(axis=0))
        covered = np.mean(holder(shapes, xy[:: max(1, len(xy) // 5000)]) >= 0) or np.mean(holder(shapes, xy) >= 0)
        if covered and shapely.area(shapely.intersection(shapes, tissue)).sum() > shapely.area(shapes).sum() / 2:
            continue
        message = (
            f"{drawing.name} {'lies mostly beyond' if covered else 'covers none of'} the "
            f"tissue{f' of {sample!r}' * (len(layout.members) > 1)}: it spans {_span(shapely.total_bounds(shapes))}, "
            f"and the tissue {_span(tissue.bounds)}. It may be of another sample, or in another unit. "
            f"{_about_scale(data)}"
        )
        if not covered or (drawing.is_file and scale is None and stated is None):
            raise ValueError(message + f" If it is right as it is, pass {option('scale', 1)}." * bool(covered))
        if scale != 1:
            warn(message)
    return table


def _span(bounds: Any) -> str:
    return "x {0:.5g} to {2:.5g} and y {1:.5g} to {3:.5g}".format(*bounds)


def _about_scale(data: AnnData) -> str:
    sizes = [
        each["scalefactors"][keys.PIXEL_SIZE]
        for each in libraries(data).values()
        if keys.PIXEL_SIZE in each.get("scalefactors", {})
    ]
    size = (
        f"a pixel of this run's full image is {float(sizes[0]):.5g} µm"
        if sizes
        else "a pixel of Xenium's own images is 0.2125 µm"
    )
    return (
        f"Pass {option('scale')} with the data's units for each unit of the drawing. QuPath draws in pixels, and "
        f"{size}."
    )


def _listed(drawing: Drawing, data: AnnData, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a list of cells or barcodes names, and their labels."""
    table = drawing.table.drop_duplicates(["id", "label"])
    obs = in_memory(data.obs)
    if (again := table["id"].duplicated()).any():
        raise ValueError(f"{drawing.name} gives {table['id'][again].iloc[0]!r} two labels. Keep one row for each.")
    sample = table["sample"].dropna()
    rows = layout.members[layout.sample_names.index(sample.iloc[0])] if len(sample) else np.arange(data.n_obs)
    spellings = [pd.Index(ids).astype(str)[rows] for ids in (obs.index, obs.get("cell_id", obs.index))]
    ids = max(spellings, key=lambda each: each.isin(table["id"]).sum())
    place = pd.Index(table["id"]).get_indexer(ids)
    if not ids[place >= 0].is_unique:
        raise ValueError(f"The ids in {drawing.name} occur in several samples. Pass a dict of lists by sample.")
    n_found = int((place >= 0).sum())
    message = (
        f"Only {n_found:,} of the {len(table):,} ids in {drawing.name} are among the data's, such as {ids[0]!r}. It "
        "may be of another sample."
    )
    if not n_found:
        raise ValueError(f"{message} A list of cells applies to the cells, before they are binned.")
    if n_found < len(table) / 2:
        warn(message)
    return rows[place >= 0], table["label"].to_numpy()[place[place >= 0]]


def _counted(column: pd.Categorical, layout: Layout) -> pd.Categorical:
    """Say how many units each region got. One that got none is dropped."""
    sizes = column.value_counts()
    noun = "cells or spots" if layout.shape == "points" else "bins"
    listed = ", ".join(f"{name} {size:,}" for name, size in sizes[:20].items()) + ", …" * (len(sizes) > 20)
    logger.info(f"Regions, in {noun}: {listed}; {column.isna().sum():,} are outside.")
    if (sizes == 0).any():
        warn(f"No {noun} lie in the regions {list(sizes.index[sizes == 0][:5])}, which are left out.")
    return column.remove_unused_categories()
