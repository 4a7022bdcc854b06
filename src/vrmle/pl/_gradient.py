"""Genes' profiles along a distance."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data.building.measure import words_for
from vrmle._data.keeping.slots import GRADIENT
from vrmle._data.keeping.stored import read_result
from vrmle._data.reading.features import kind_of
from vrmle._data.reading.fields import Genes
from vrmle._data.reading.units import read_unit
from vrmle.get._regions import in_order
from vrmle.pl._axes import BLUE, ORANGE, Save, chart, finish, literal, make_axes
from vrmle.pl._leaks import of_type, panels, rows_of_genes, title_of


def gradient(
    data: AnnData,
    genes: Genes | None = None,
    *,
    cell_type: Any = None,
    n_genes: int = 30,
    key: str = "vrmle",
    ncols: int = 4,
    cmap: Any = None,
    ax: Any = None,
    show: bool | None = None,
    save: Save = None,
) -> Any:
    """Each gene's share against distance, with a 95% band. Without genes, a heat map of the leading genes' profiles.

    Parameters
    ----------
    data, key
        As in :func:`vrmle.get.gradient`.
    genes
        The genes to draw, by name or mask.
    cell_type
        After ``within=``: one type; all by default. A gene is then drawn beside the leak that is expected of it.
    n_genes
        Without ``genes``: how many to show, half of them falling and half rising if there are that many. They are in
        the order of their peaks, so a gene that is highest at a border stands out.
    ncols, cmap, ax, show, save
        As in :func:`surface`.

    Returns
    -------
    The Axes, or for several panels a flat array of them. Nothing is written to ``data``.

    Examples
    --------
    >>> cells = vr.datasets.demo_tissue()
    >>> vr.pp.distance(cells, "region", "tumour")
    >>> bins = vr.pp.bin_cells(cells, 40)
    >>> vr.tl.gradient(bins, "distance_to_tumour", max_distance=200)
    >>> vr.pl.gradient(bins, "Margin1").get_xlabel()
    'distance_to_tumour (µm)'
    """
    stored = read_result(data, GRADIENT, key)
    entry = stored.entry
    table = of_type(in_order(stored), cell_type)
    along = entry["settings"]["along"]
    unit = read_unit(data)
    label = literal(f"{along} ({unit})" if unit and along.startswith("distance") else along)
    if genes is None:
        return finish(_heat_map(entry, table, n_genes, label, kind_of(data).noun, cmap, ax), "gradient", show, save)

    rows = rows_of_genes(data, table, genes)
    axes = panels(len(rows), ncols, ax)
    for panel, (number, row) in zip(axes, rows.iterrows(), strict=True):
        places, share, reach = (np.asarray(entry[name])[number] for name in ("places", "profile", "reach"))
        panel.fill_between(places, np.maximum(share - reach, 0), share + reach, color=BLUE, alpha=0.2, linewidth=0)
        panel.plot(places, share, color=BLUE, marker="o", markersize=3, label="Observed")
        if "leak" in entry:
            panel.plot(places, np.asarray(entry["leak"])[number], color=ORANGE, linestyle="--", label="Expected leak")
            panel.legend(frameon=False, fontsize="small")
        panel.set_ylim(0, None)
        chart(
            panel,
            label,
            words_for(data, stored.settings.get("design", {})).scale,
            title_of(row) if "leak" in entry else f"{row['gene']} (FDR {row['pval_adj']:.2g})",
        )
    return finish(axes[0] if len(axes) == 1 else axes, "gradient", show, save)


def _heat_map(
    entry: dict[str, Any], table: pd.DataFrame, n_genes: int, label: str, noun: str, cmap: Any, ax: Any
) -> Any:
    table = table.dropna(subset="pval")
    found = table[table["verdict"] == "changed" if "verdict" in table else table["pval_adj"] < FDR_LEVEL]
    pool = found if len(found) else table
    chosen = (
        pool.groupby([pool["change"] > 0, *([pool["cell_type"].astype(str)] if "cell_type" in pool else [])])
        .cumcount()
        .sort_values(kind="stable")
        .index[:n_genes]
    )
    # Each type has bands of its own, so all rows are read at those of the one that has most.
    all_places = np.asarray(entry["places"])[chosen]
    known = np.isfinite(np.asarray(entry["places"])[chosen])
    fullest = known.sum(axis=1).argmax()
    places = all_places[fullest][known[fullest]]
    rows = zip(all_places, np.asarray(entry["profile"])[chosen], known, strict=True)
    profiles = np.array([np.interp(places, own[mask], profile[mask]) for own, profile, mask in rows])
    relative = profiles / np.maximum(np.nanmax(profiles, axis=1, keepdims=True), 1e-30)
    order = np.argsort(
        np.nan_to_num(relative**4) @ np.arange(len(places)) / np.nansum(relative**4, axis=1), kind="stable"
    )
    names = table["gene"] + (" in " + table["cell_type"].astype(str) if "cell_type" in table else "")
    panel = make_axes(ax, 1, 1, (7, 1.6 + 0.19 * len(chosen)))[0]
    image = panel.imshow(relative[order], cmap=cmap or "magma", vmin=0, vmax=1, aspect="auto")
    panel.set_yticks(range(len(chosen)), list(map(literal, names[chosen[order]])), fontsize="small")
    panel.set_xticks(range(len(places)), [f"{place:.3g}" for place in places], rotation=90, fontsize="small")
    chart(
        panel,
        f"{label}, in bands of equal counts",
        "",
        f"Leading {noun}s" if len(found) else f"No {noun} changes significantly",
    )
    panel.figure.colorbar(image, ax=panel, shrink=0.6, label="Level, over its peak")
    return panel
