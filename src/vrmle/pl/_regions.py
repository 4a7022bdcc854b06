"""Genes under the outlines of regions, and each region's leading genes."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import shapely
from anndata import AnnData

from vrmle._core.log import tell
from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data.building.measure import words_for
from vrmle._data.keeping.drawings import outlines
from vrmle._data.keeping.slots import REGIONS
from vrmle._data.keeping.stored import read_result
from vrmle._data.reading.features import kind_of
from vrmle._data.reading.fields import Genes, find_label, gene_names
from vrmle._steps.lookup import maps_of
from vrmle.get._regions import in_order
from vrmle.pl._axes import BLUE, GREY, Save, chart, finish, literal, make_axes
from vrmle.pl._leaks import draw_sides, of_type, panels, rows_of_genes
from vrmle.pl._maps import Canvas
from vrmle.pl._smooth import gene_map

#: Colours that stand out on the maps' own.
_OUTLINES = ("#00E5FF", "#7CFF4F", "#FFFFFF", "#4F8CFF", "#FFE94F", "#B0FFD9", "#FF9ECF", "#A0A0A0")


def regions(
    data: AnnData,
    genes: Genes | None = None,
    *,
    group: Any = None,
    cell_type: Any = None,
    n_genes: int = 5,
    key: str = "vrmle",
    ncols: int = 4,
    cmap: Any = None,
    vmax: float | None = None,
    unit: str | None = None,
    alpha: float | None = None,
    min_counts: float | None = None,
    ax: Any = None,
    show: bool | None = None,
    save: Save = None,
) -> Any:
    """Genes' maps under the regions' outlines, with each subject's fold. Without genes, every region's leading ones.

    Parameters
    ----------
    data, group, key
        As in :func:`vrmle.get.regions`.
    genes
        The genes to draw, by name or mask.
    cell_type
        After ``within=``: one type; all by default. A gene is then drawn beside the leak that is expected of it.
    n_genes
        Without ``genes``: how many to show for each region. A dot marks those that are significant.
    ncols, cmap, vmax, unit, alpha, min_counts, ax, show, save
        As in :func:`surface`.

    Returns
    -------
    The Axes, or for several panels a flat array of them. Nothing is written to ``data``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.demo_tissue(), 40)
    >>> vr.tl.compare_regions(bins, "region")
    >>> len(vr.pl.regions(bins, ["Tumour1", "Lymphocyte1"]))
    2
    """
    stored = read_result(data, REGIONS, key)
    entry = stored.entry
    table = of_type(in_order(stored), cell_type)
    if group is not None:
        known = list(table["group"].cat.categories)
        table = table[table["group"] == known[find_label(group, known, "group")]]
    if genes is None:
        return finish(_leading_genes(table, n_genes, kind_of(data).noun, cmap, vmax, ax), "regions", show, save)

    if "cell_type" in table:
        rows = rows_of_genes(data, table, genes)
        axes = panels(len(rows), ncols, ax)
        for panel, (_, row) in zip(axes, rows.iterrows(), strict=True):
            shares, leaks = (row[[f"{name}_outside", f"{name}_inside"]].to_numpy(float) for name in ("share", "leak"))
            draw_sides(panel, row, [entry["settings"]["reference"], row["group"]], np.arange(2), shares, leaks)
        return finish(axes[0] if len(axes) == 1 else axes, "regions", show, save)

    names = gene_names(data, genes)
    layout = stored.layout
    shown = maps_of(stored.opener, key, names, beside=stored)
    label = words_for(data, shown.measure).scale
    canvas = Canvas(data, layout, unit, alpha, min_counts)
    n_samples = len(layout.members)
    maps = [gene_map(canvas, gene, label, shown.maps[gene][0], cmap, vmax) for gene in names]
    if "by_subject" not in entry:
        axes = of_maps = np.ravel(canvas.draw_all(maps, ncols, ax))
    else:
        axes = _with_room_for_subjects(canvas, len(names), ncols, ax)
        of_maps = np.ravel(canvas.draw_all(maps, ncols, axes[:, 1:]))
        for gene, panel in zip(names, axes[:, 0], strict=True):
            _draw_subjects(panel, gene, table[table["gene"] == gene], entry["by_subject"])
    areas, doubts = outlines(data, layout, stored.settings["groupby"])
    tell(doubts)
    draw_outlines(of_maps.reshape(-1, n_samples), areas, list(table["group"].unique()))
    return finish(axes[0] if axes.size == 1 else axes.ravel(), "regions", show, save)


def draw_outlines(axes: np.ndarray, areas: dict[tuple[str, int], Any], names: list[str]) -> None:
    """``axes`` is (maps, samples)."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import withStroke

    style: dict[str, Any] = {"linewidth": 1.1, "path_effects": [withStroke(linewidth=2, foreground="#222222")]}
    colours = dict(zip(names, itertools.cycle(_OUTLINES)))
    for (name, sample), area in areas.items():
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(area))]
        for panel in axes[:, sample] if name in colours else ():
            panel.add_collection(LineCollection(rings, color=colours[name], **style), autolim=False)
    handles = [Line2D([], [], color=colour, label=literal(name), **style) for name, colour in colours.items()]
    axes[-1, 0].legend(
        handles=handles, loc="upper left", bbox_to_anchor=(0, 0), ncols=3, frameon=False, fontsize="small"
    )


def _with_room_for_subjects(canvas: Canvas, n_genes: int, ncols: int, ax: Any) -> np.ndarray:
    """For each gene, a panel for the subjects and one for each section. Each gene starts a row."""
    count = 1 + len(canvas.layout.members)
    if ax is not None:
        return make_axes(ax, n_genes, count, (0, 0)).reshape(n_genes, count)
    columns = min(count, max(ncols, round(count**0.5)))
    rows = -(-count // columns)
    grid = canvas.axes(None, n_genes * rows, columns, zoom=0.8).reshape(n_genes, -1)
    for spare in grid[:, count:].ravel():
        spare.remove()
    return grid[:, :count]


def _draw_subjects(ax: Any, gene: str, rows: pd.DataFrame, by_subject: pd.DataFrame) -> None:
    ax.axhline(0, color=GREY, linewidth=0.8)
    for place, values in enumerate(by_subject.to_numpy()[rows.index]):
        ax.scatter(place + np.linspace(-0.15, 0.15, len(values)), values, color=BLUE, s=22)
    ax.set_xticks(
        range(len(rows)),
        [literal(f"{row.group}\nFDR {row.pval_adj:.2g}") for row in rows.itertuples()],
        fontsize="small",
    )
    ax.set_xlim(-0.5, len(rows) - 0.5)
    chart(ax, "", "log₂ fold, by subject", gene)


def _leading_genes(table: pd.DataFrame, n_genes: int, noun: str, cmap: Any, vmax: float | None, ax: Any) -> Any:
    table = table.assign(row=table["group"].astype(str), found=table["pval_adj"] < FDR_LEVEL)
    if "cell_type" in table:
        table = table.assign(
            row=table["cell_type"].astype(str) + " in " + table["row"], found=table["verdict"] == "changed"
        )
    leading = table[table["found"]] if table["found"].any() else table
    genes = pd.unique(leading.groupby("row", sort=False).head(n_genes)["gene"])
    rows = pd.unique(leading["row"] if "cell_type" in table else table["row"])
    folds, found = (
        table.pivot(index="row", columns="gene", values=name).loc[rows, genes] for name in ("log2_fold", "found")
    )
    panel = make_axes(ax, 1, 1, (3.5 + 0.28 * len(genes), 2 + 0.32 * len(rows)))[0]
    limit = vmax or float(np.nanquantile(np.abs(folds), 0.98)) or 1
    image = panel.imshow(folds, cmap=cmap or "RdBu_r", vmin=-limit, vmax=limit)
    panel.scatter(*np.nonzero(found.to_numpy(bool).T), s=9, color="black", edgecolors="white", linewidths=0.4)
    panel.set_xticks(range(len(genes)), list(map(literal, genes)), rotation=90, fontsize="small")
    panel.set_yticks(range(len(rows)), list(map(literal, rows)), fontsize="small")
    panel.set_title(
        f"Leading {noun}s; dots are findings" if table["found"].any() else f"No {noun} differs significantly",
        fontsize="medium",
    )
    panel.figure.colorbar(image, ax=panel, label="log₂ fold", aspect=10)
    return panel
