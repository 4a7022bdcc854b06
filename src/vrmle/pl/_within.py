"""A gene's map in one cell type."""

from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._data.building.measure import words_for
from vrmle._data.keeping.slots import WITHIN
from vrmle._data.keeping.stored import read_result
from vrmle._data.reading.fields import Genes, find_genes, find_label, gene_names
from vrmle._methods.cell_types import bins_of_type, open_cells
from vrmle._methods.smoothing import smooth_genes
from vrmle.get._within import screened_group
from vrmle.pl._axes import Save, finish
from vrmle.pl._leaks import title_of
from vrmle.pl._maps import Canvas
from vrmle.pl._smooth import gene_map


def within(
    cells: AnnData,
    group: Any,
    genes: Genes,
    *,
    key: str = "vrmle",
    ncols: int = 4,
    cmap: Any = None,
    vmax: float | None = None,
    unit: str | None = None,
    alpha: float | None = None,
    ax: Any = None,
    show: bool | None = None,
    save: Save = None,
) -> Any:
    """Each cell of one type, coloured by the gene's smoothed share in that type alone. The other cells are grey.

    Parameters
    ----------
    cells, group, key
        As in :func:`vrmle.get.within`.
    genes
        The genes to draw, by name or mask. The title has each one's verdict; the map includes any spill-over.
    ncols, cmap, vmax, unit, alpha, ax, show, save
        As in :func:`surface`.

    Returns
    -------
    The Axes, or for several panels a flat array of them. Nothing is written to ``cells``.

    Examples
    --------
    >>> cells = vr.datasets.simulate_tissue(8000, 60, n_niche_genes=2, rng=0)
    >>> vr.tl.screen_within(cells, "cell_type", groups="Immune")
    >>> vr.pl.within(cells, "Immune", "Niche1").get_title()
    'Niche1 in Immune\\nspatial'
    """
    stored = read_result(cells, WITHIN, key)
    entry = stored.entry
    name = screened_group(entry, group)
    names = gene_names(cells, genes)
    columns = find_genes(cells, names)
    typed = open_cells(stored.opener, stored.opener.sources(stored.places), stored.settings["groupby"], "groupby")
    rows = np.flatnonzero(typed.kind == find_label(name, typed.names, "group"))
    problem, bin_of_cell, _ = bins_of_type(typed, rows, entry["groups"].loc[name, "bin_size"])
    means = smooth_genes(problem, columns, False, None).values[0]

    canvas = Canvas(cells, typed.layout, unit, alpha, min_counts=0, dots=rows)
    table = entry["results"][entry["results"]["group"] == name].set_index("gene")
    maps = []
    for gene, mean in zip(names, means, strict=True):
        values = np.full(cells.n_obs, np.nan)
        row = table.reindex([gene]).assign(gene=gene, cell_type=name).iloc[0]
        values[rows] = mean[bin_of_cell]
        maps.append(gene_map(canvas, title_of(row), words_for(cells, {}).scale, values, cmap or "viridis", vmax))
    return finish(canvas.draw_all(maps, ncols, ax), "within", show, save)
