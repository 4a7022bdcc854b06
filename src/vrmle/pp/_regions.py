"""Drawings to a column of regions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.geometry.shapes import areas_and_marks, holder, without_overlaps
from vrmle._core.log import logger, tell, warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.drawings import keep_shapes
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_anndata, check_column_name, in_memory, link_columns, read_samples, suggest
from vrmle._data.reading.frame import frames_of
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.samples import doubts_about_sections
from vrmle._data.reading.spatialdata import is_spatialdata, read_cells, to_annotated
from vrmle.io._drawing import Drawing
from vrmle.io._drawings import read_drawings
from vrmle.io._labels import warn_if_spelt_alike
from vrmle.pp._listed import listed_rows
from vrmle.pp._placing import Given, Reading, Section


def regions(
    data: Any,
    source: Any = None,
    *,
    key_added: str = "region",
    scale: float | None = None,
    transform: Any = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Label each cell, bin or spot with the drawn region that it lies in.

    Outlines that cross themselves are mended. Where shapes overlap, the smaller one wins. See :doc:`/regions`.

    Parameters
    ----------
    data
        Cells, bins or spots. Regions of cells follow them into :func:`bin_cells`. Or a SpatialData, whose table is
        labelled.
    source
        A GeoJSON file from QuPath or the report; a CSV of coordinates or of cells from Xenium Explorer, or of barcodes
        from Loupe; a dict of shapely shapes by name; a GeoDataFrame; or a list of these. For several samples, a dict of
        them by sample. For a SpatialData, the name of its shapes, unless only one element can be meant.
    key_added
        The column of obs to write.
    scale
        The data's units for each unit of the drawing: for pixels, the µm in a pixel. By default the file's own unit
        is used. A drawing that could lie in two places is refused.
    transform
        A 3 × 3 matrix on (x, y, 1), which is applied before ``scale``. Or the path of a Xenium alignment file, for a
        drawing on that H&E. Or the image of the run that it was drawn on: ``"DAPI"``, ``"H&E"`` or ``"image"``.
    library_key, spatial_key
        The obs column of samples and the obsm key of coordinates. By default, those used before.
    copy
        Return a changed copy and leave ``data`` alone.

    Returns
    -------
    Writes a categorical ``obs[key_added]``, which is missing outside every shape, and the shapes to
    ``uns["vrmle_drawings"]``. Points, lines and outlines without a unit label nothing, but :func:`distance` takes them.

    Examples
    --------
    >>> import shapely
    >>> cells = vr.datasets.toy_xenium()
    >>> vr.pp.regions(cells, {"core": shapely.Point(900, 1200).buffer(300)})
    >>> list(cells.obs["region"].cat.categories)
    ['core']
    """
    given = Given(scale, transform)
    if is_spatialdata(data):
        data, layout, drawings = _from_spatialdata(data, source, given, library_key, spatial_key)
    else:
        check_anndata(data)
        drawings = read_drawings(source)
        _check_no_element(data, drawings, given)
        layout = read_layout(data, library_key or _column_of_samples(data, drawings), spatial_key)
    if key_added == "region" and key_added in link_columns(data):
        key_added = "drawn_region"
        warn("obs['region'] links this table to its SpatialData, so the regions go to key_added='drawn_region'.")
    check_column_name(data, key_added, layout.library_key)
    drawings = [replace(each, table=each.table.assign(sample=_samples_of(each, layout))) for each in drawings]
    lists = [each for each in drawings if "id" in each.table]
    if len(lists) < len(drawings):
        tell(doubts_about_sections(data, layout))

    shapes = _in_place([each for each in drawings if "geometry" in each.table], data, layout, given)
    names = pd.unique(np.concatenate([shapes["label"], *(each.table["label"] for each in lists)]))
    warn_if_spelt_alike(names, "regions")
    labels = np.full(data.n_obs, None, dtype=object)
    for sample, own in shapes[shapely.area(shapes["geometry"].to_numpy()) > 0].groupby("sample"):
        rows = layout.members[layout.sample_names.index(sample)]
        geometry = own["geometry"].to_numpy()
        labels[rows] = np.array([*own["label"], None], dtype=object)[holder(geometry, layout.xy[rows])]
        shapes.loc[own.index, "geometry"] = pd.Series(without_overlaps(geometry), own.index)
    for drawing in lists:
        rows, listed = listed_rows(drawing, data, layout)
        labels[rows] = listed
        shapes = shapes[:0]  # the outlines no longer tell the whole of it

    column = _counted(pd.Categorical(labels, pd.Index(names, dtype=object)), layout, are_drawn=not lists)
    update = Update(obs={key_added: column}, obsm={keys.composition_key(key_added): None})
    keep_shapes(update, data, key_added, shapes)
    update.remember_keys(layout)
    return update.apply(data, copy)


def _from_spatialdata(
    sdata: Any, source: Any, given: Given, library_key: str | None, spatial_key: str | None
) -> tuple[AnnData, Layout, list[Drawing]]:
    """Its table, and the drawings. An element's shapes are brought into the coordinates of the table's cells."""
    table, xy, library_key = read_cells(sdata, None, spatial_key or "spatial", library_key)
    if xy is None:
        layout = read_layout(table, library_key, spatial_key)
    else:
        layout = Layout.of_points(xy, *read_samples(table.obs, library_key), library_key, spatial_key or "spatial")
    annotated = np.ravel(table.uns.get("spatialdata_attrs", {}).get("region", [])).tolist()
    others = [name for name in sdata.shapes if name not in annotated]
    if source is None and len(others) == 1:
        source = others[0]
    name = next((name for name, element in sdata.shapes.items() if element is source), source)
    is_name = isinstance(name, str) and (name in sdata.shapes or "." not in name)
    if source is None or (is_name and name not in sdata.shapes):
        raise KeyError(f"Pass the name of the SpatialData's element of drawn shapes. {suggest(source, others)}")
    if not is_name:
        drawings = read_drawings(source)
        _check_no_element(table, drawings, given)
        return table, layout, drawings
    (drawing,) = read_drawings(sdata[name])
    drawing = replace(drawing, name=f"The element {name!r}", unit=None)
    if given:
        return table, layout, [drawing]
    drawings = []
    for sample, matrix in to_annotated(sdata, table, name, layout).items():
        shapes = Reading(matrix, "").apply(drawing.table["geometry"].to_numpy())
        drawings.append(replace(drawing, table=drawing.table.assign(geometry=shapes, sample=sample)))
    return table, layout, drawings


def _check_no_element(data: AnnData, drawings: list[Drawing], given: Given) -> None:
    """Apart from its SpatialData, an element's numbers could be in any of its coordinate systems."""
    for drawing in drawings:
        systems = drawing.transformations or {}
        is_moved = any(type(each).__name__ != "Identity" for each in systems.values())
        if systems and (is_moved or link_columns(data)) and not given:
            raise ValueError(
                f"These shapes have transformations into the coordinate systems {list(systems)}, and the table alone "
                f"does not say where its cells lie there. Call vrmle.pp.regions(sdata, 'name of the shapes'), or pass "
                f"{option('scale', 1)} if both have the same coordinates."
            )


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


def _in_place(drawings: list[Drawing], data: AnnData, layout: Layout, given: Given) -> pd.DataFrame:
    """The valid shapes, in the data's coordinates. Each row is an area, or else some points and lines."""
    frames = frames_of(data, layout)
    placed = [pd.DataFrame(columns=["label", "geometry", "sample"], dtype=object)]
    for drawing in drawings:
        understood: dict[str, None] = {}
        for sample, own in _valid_shapes(drawing).groupby("sample"):
            number = layout.sample_names.index(sample)
            name = f"the tissue of {sample!r}" if len(frames) > 1 else "the tissue"
            shapes = own["geometry"].to_numpy()
            reading, notices = Section(layout.xy[layout.members[number]], frames[number], name).place(
                drawing, shapes, given
            )
            tell(notices)
            understood[reading.words] = None
            placed.append(own.assign(geometry=reading.apply(shapes)).astype(object))
        logger.info(f"{drawing.name} is read in {' and in '.join(understood)}.")
    return pd.concat(placed, ignore_index=True)


def _valid_shapes(drawing: Drawing) -> pd.DataFrame:
    areas, marks = areas_and_marks(drawing.table["geometry"].to_numpy())
    has_area = shapely.area(areas) > 0
    has_marks = ~shapely.is_empty(marks)
    if not (has_area | has_marks).any():
        raise ValueError(f"{drawing.name} has no valid shape. Draw outlines, points or lines, and export them again.")
    if n_broken := int((~has_area & ~has_marks).sum()):
        warn(f"{drawing.name} has {n_broken:,} broken or empty shapes, which are left out.")
    return pd.concat([drawing.table.assign(geometry=areas)[has_area], drawing.table.assign(geometry=marks)[has_marks]])


def _counted(column: pd.Categorical, layout: Layout, are_drawn: bool) -> pd.Categorical:
    """Say how many units each region got. One that got none is no category."""
    sizes = column.value_counts()
    noun = "cells or spots" if layout.shape == "points" else "bins"
    listed = ", ".join(f"{name} {size:,}" for name, size in sizes[:20].items()) + ", …" * (len(sizes) > 20)
    logger.info(f"Regions, in {noun}: {listed}; {column.isna().sum():,} are outside.")
    if (sizes == 0).any():
        empty = f"No {noun} lie in the regions {list(sizes.index[sizes == 0][:5])}"
        if are_drawn:
            logger.info(f"{empty}. They cannot be tested, but distances can be measured from them.")
        else:
            warn(f"{empty}, which are left out.")
    return column.remove_unused_categories()
