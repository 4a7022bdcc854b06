"""The subjects' values, and their sections' maps."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data.building.measure import words_for
from vrmle._data.keeping.slots import CONDITIONS
from vrmle._data.keeping.stored import read_result
from vrmle._data.reading.fields import Genes, find_genes, gene_names
from vrmle._steps.lookup import maps_of
from vrmle.pl._axes import BLUE, GREY, Save, chart, finish, literal, make_axes
from vrmle.pl._leaks import draw_sides, of_type, panels, rows_of_genes
from vrmle.pl._maps import Canvas, Painting
from vrmle.pl._smooth import gene_map

_PANEL = 1.7  # inches


def conditions(
    bins: AnnData,
    genes: Genes,
    *,
    cell_type: Any = None,
    maps: bool = True,
    key: str = "vrmle",
    ncols: int = 8,
    cmap: Any = None,
    vmax: float | None = None,
    unit: str | None = None,
    alpha: float | None = None,
    min_counts: float | None = None,
    ax: Any = None,
    show: bool | None = None,
    save: Save = None,
) -> np.ndarray:
    """For each gene, every subject's strength of pattern, and the sections' maps on one colour scale, by condition.

    Parameters
    ----------
    bins, key
        As in :func:`vrmle.get.conditions`.
    genes
        The genes to draw, by name or mask.
    cell_type
        After ``within=``: one type; all by default. A gene is then drawn beside the leak that is expected of it.
    maps
        Pass ``False`` for the subjects' values alone.
    ncols
        Maps in a row.
    ax
        For each gene one Axes, and one more for each section if there are maps, instead of a new figure.
    cmap, vmax, unit, alpha, min_counts, show, save
        As in :func:`surface`.

    Returns
    -------
    An array of Axes with a row for each gene: the subjects' values, then the maps. Nothing is written to ``bins``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_study(rng=0), bin_size=50, library_key="sample")
    >>> vr.tl.compare_conditions(bins, "condition", subject="subject")
    >>> vr.pl.conditions(bins, "Domain1").shape
    (1, 17)
    """
    stored = read_result(bins, CONDITIONS, key)
    entry = stored.entry
    names = gene_names(bins, genes)
    made = entry["settings"]
    table = of_type(entry["results"].reset_index(drop=True), cell_type)
    if "cell_type" in table:
        clearest = table.sort_values("verdict", kind="stable").drop_duplicates(["gene", "cell_type"])
        rows = rows_of_genes(bins, clearest, names)
        side = pd.Index(made["conditions"]).get_indexer(entry["subjects"]["condition"])
        axes = panels(len(rows), min(ncols, 4), ax)
        for panel, (number, row) in zip(axes, rows.iterrows(), strict=True):
            shares = np.asarray(entry["shares"])[number]
            leaks = np.asarray(entry["leak"])[number]
            draw_sides(panel, row, made["conditions"], side, shares, leaks)
        return finish(axes[:, None], "conditions", show, save)
    find_genes(bins, names)
    if missing := [name for name in names if name not in entry["strengths"].index]:
        raise KeyError(f"{missing[0]!r} was not compared. Run vrmle.tl.compare_conditions again.")
    layout = stored.layout
    groups = _sections_by_condition(entry, layout.sample_names) if maps else {}
    count = 1 + sum(map(len, groups.values()))
    axes = _new_figure(len(names), groups, ncols) if ax is None else make_axes(ax, len(names), count, (0, 0))
    axes = axes.reshape(len(names), count)
    for gene, row in zip(names, axes, strict=True):
        _draw_subjects(row[0], entry, gene)
    if maps:
        shown = maps_of(stored.opener, key, names, beside=stored)
        label = words_for(bins, shown.measure).scale
        canvas = Canvas(bins, layout, unit, alpha, min_counts)
        for gene, row in zip(names, axes, strict=True):
            _draw_sections(row[1:], canvas, gene_map(canvas, "", label, shown.maps[gene][0], cmap, vmax), groups)
    return finish(axes, "conditions", show, save)


def _sections_by_condition(entry: dict[str, Any], sample_names: list[str]) -> dict[str, list[int]]:
    units = (
        entry["sections"]["unit"]
        .reindex(sample_names)
        .reset_index(drop=True)
        .dropna()
        .astype(int)
        .sort_values(kind="stable")
    )
    of_unit = entry["subjects"]["condition"].to_numpy()[units]
    return {name: list(units.index[of_unit == name]) for name in entry["settings"]["conditions"]}


def _new_figure(n_genes: int, groups: dict[str, list[int]], ncols: int) -> np.ndarray:
    """Each condition starts a row. The subjects' values stand to the left of a gene's rows."""
    from matplotlib import pyplot

    if not groups:
        columns = min(n_genes, 4)
        return make_axes(None, -(-n_genes // columns), columns, (3.2 * columns, 3.2 * -(-n_genes // columns)), n_genes)
    columns = max(1, min(ncols, max(map(len, groups.values()))))
    places: list[tuple[int, int]] = []
    for samples in groups.values():
        first_row = places[-1][0] + 1 if places else 0
        places += [(first_row + number // columns, 1 + number % columns) for number in range(len(samples))]
    rows = places[-1][0] + 1
    figure = pyplot.figure(figsize=(4 + _PANEL * columns, 1.15 * _PANEL * rows * n_genes), layout="constrained")
    axes = []
    for part in figure.subfigures(n_genes, 1, squeeze=False)[:, 0]:
        grid = part.add_gridspec(rows, columns + 1, width_ratios=[1.6] + [1] * columns)
        axes += [part.add_subplot(grid[:2, 0]), *(part.add_subplot(grid[place]) for place in places)]
    return np.array(axes, dtype=object)


def _draw_subjects(ax: Any, entry: dict[str, Any], gene: str) -> None:
    names = entry["settings"]["conditions"]
    table = entry["subjects"].assign(value=entry["strengths"].loc[gene].to_numpy())
    place = pd.Index(names).get_indexer(table["condition"])
    table["x"] = place + 0.3 * (table.groupby(place)["value"].rank(method="first") * 0.618 % 1 - 0.5)  # an even jitter
    for _, own in table.sort_values("x").groupby("subject", observed=True):
        ax.plot(own["x"], own["value"], color=GREY, linewidth=0.8, zorder=1)
    ax.scatter(table["x"], table["value"], color=BLUE, s=28, zorder=2)
    ax.set_xticks(range(len(names)), [literal(name) for name in names], rotation=30 if len(names) > 2 else 0)
    ax.set(xlim=(-0.5, len(names) - 0.5), ylim=(0, None))
    best = entry["results"].loc[entry["results"]["gene"] == gene, "pval_any_adj"].iloc[0]
    chart(ax, "", "Strength of pattern, by subject", gene + (f" (FDR {best:.2g})" if np.isfinite(best) else ""))


def _draw_sections(axes: np.ndarray, canvas: Canvas, shown: Painting, groups: dict[str, list[int]]) -> None:
    sections = [(name, sample) for name, samples in groups.items() for sample in samples]
    for number, (ax, (name, sample)) in enumerate(zip(axes, sections, strict=True)):
        artist = canvas.draw(ax, sample, Painting(name, shown.values, shown.colours), scale_bar=number == 0)
        ax.title.set_fontsize("small")
    shown.colours.explain(artist, axes)
