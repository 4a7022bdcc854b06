"""Keep the shapes behind a column of regions, and give them back for as long as they agree with it."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.geometry.shapes import outline_of_units
from vrmle._core.log import warn
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import in_memory, read_labels

#: The share of the units that may have left their shapes before those are taken to be out of date.
_ASTRAY = 0.02


def drawn_columns(adata: AnnData) -> list[str]:
    return list(entries.read_entry(adata, keys.DRAWINGS).get("columns", {}))


def keep_shapes(update: Update, adata: AnnData, name: str, shapes: pd.DataFrame) -> None:
    """``shapes`` has the columns label, sample and geometry, in the data's coordinates.

    It is empty for a list of units.
    """
    stored = shapes[["label", "sample"]].assign(wkb=shapely.to_wkb(shapes["geometry"].to_numpy(), hex=True))
    own = {"shapes": stored.astype(object).reset_index(drop=True) if len(stored) else None, "n_shapes": len(stored)}
    update.uns[keys.DRAWINGS] = {"columns": entries.read_entry(adata, keys.DRAWINGS).get("columns", {}) | {name: own}}


def drawn_areas(adata: AnnData, layout: Layout, name: str) -> dict[tuple[str, int], Any]:
    """The area of each label in each sample. It is empty if the column was not drawn, or has changed since."""
    stored = entries.read_entry(adata, keys.DRAWINGS).get("columns", {}).get(name, {}).get("shapes")
    if stored is None:
        return {}
    labels, areas, astray = in_memory(adata.obs)[name].astype(object).map(str).to_numpy(), {}, 0.0
    stored = stored.astype(object)
    for number, (sample, rows) in enumerate(zip(layout.sample_names, layout.members, strict=True)):
        own = stored[(stored["sample"] == sample) | (len(layout.members) == stored["sample"].nunique() == 1)]
        for label, part in own.groupby("label", sort=False):
            areas[label, number] = shapely.union_all(shapely.from_wkb(part["wkb"].to_numpy()))
        astray += _astray(
            {label: area for (label, each), area in areas.items() if each == number}, labels, layout, rows
        )
    if astray > _ASTRAY:
        warn(
            f"obs[{name!r}] no longer agrees with the shapes that were drawn for it, since labels, samples or "
            "coordinates have changed. Going by the labels alone. Run vrmle.pp.regions again to use the outlines."
        )
        return {}
    return areas


def _astray(areas: dict[str, Any], labels: np.ndarray, layout: Layout, rows: np.ndarray) -> float:
    """The share of some of one sample's labelled units that lie away from their label's area."""
    rows = rows[labels[rows] != "nan"]
    rows = rows[:: max(1, len(rows) // 300)]
    # A bin has the label of most of its cells, and its centre may lie outside.
    reach = layout.spacing if layout.shape != "points" else 1e-6 * np.ptp(layout.xy)
    shapes = np.array([areas.get(label) for label in labels[rows]], dtype=object)
    shapely.prepare(shapes)
    return float(np.mean(~shapely.dwithin(shapes, shapely.points(layout.xy[rows]), reach))) if len(rows) else 0.0


def outlines(adata: AnnData, layout: Layout, name: str) -> dict[tuple[str, int], Any]:
    """To draw: the areas as they were drawn, or else those that each label's bins or spots cover."""
    if areas := drawn_areas(adata, layout, name):
        return areas
    codes, labels = read_labels(in_memory(adata.obs)[name])
    return {
        (labels[code], number): outline_of_units(layout, rows[codes[rows] == code])
        for number, rows in enumerate(layout.members)
        for code in np.unique(codes[rows])
        if code >= 0 and (layout.shape != "points" or len(rows) < 20_000)  # beyond that they are cells
    }
