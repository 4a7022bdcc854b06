"""The screen's ranking."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle.get import results
from vrmle.pl._axes import BLUE, GREY, Save, chart, finish, literal, make_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def screen(
    bins: AnnData,
    *,
    n_top: int = 10,
    alpha: float = FDR_LEVEL,
    key: str = "vrmle",
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes:
    """Each gene's score against its rank, with the best genes named.

    Parameters
    ----------
    bins
        Bins that have been screened.
    n_top
        How many genes to name.
    alpha
        Genes with ``pval_adj`` below this are blue.
    key
        The ``key_added`` of the screen.
    ax
        The Axes to draw on, instead of a new figure.
    show, save
        As in :func:`decomposition`.

    Returns
    -------
    The Axes. Nothing is written to the AnnData.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.screen(bins)
    >>> len(vr.pl.screen(bins, n_top=5).texts)
    5
    """
    table = results(bins, key=key)
    if "score" not in table or table["score"].isna().all():
        raise ValueError("Nothing has been tested, so there is no ranking. Run vrmle.tl.screen on counts that vary.")
    table = table.dropna(subset="score")
    top = table.head(n_top)
    found = table["pval_adj"] < alpha
    panel = make_axes(ax, 1, 1, (5.5, max(4, 1.2 + 0.27 * len(top))))[0]
    for chosen, colour, label in ((found, BLUE, f"FDR < {alpha:g}"), (~found, GREY, "Not significant")):
        part = table[chosen]
        panel.scatter(part["rank"], part["score"], s=12, color=colour, linewidths=0, label=f"{label} ({len(part):,})")
    # Names go in an even column with leader lines, because the best genes' points often touch.
    for height, (gene, row) in zip(
        np.linspace(0.97, 0.97 - 0.06 * min(len(top) - 1, 12), len(top)), top.iterrows(), strict=True
    ):
        panel.annotate(
            literal(str(gene)),
            (row["rank"], row["score"]),
            (min(0.7, 0.15 + len(top) / len(table)), height),
            textcoords="axes fraction",
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "color": "#BBBBBB", "linewidth": 0.6, "relpos": (0, 0.5)},
        )
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    chart(panel, "Rank", "Score")
    return finish(panel, "screen", show, save)
