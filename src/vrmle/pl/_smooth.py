"""Smoothed maps."""

from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.building.measure import SCALE, words_for
from vrmle._data.opening import Opener
from vrmle._data.reading.fields import Genes, gene_names
from vrmle._steps.lookup import Shown, maps_of
from vrmle._steps.smooth import places_of_counts
from vrmle.pl._axes import Save, finish
from vrmle.pl._colours import scale
from vrmle.pl._columns import column_map, genes_among
from vrmle.pl._maps import Canvas, Painting

_TITLES = {"mean": "", "low": ": lower limit", "high": ": upper limit"}


def smooth(
    bins: AnnData,
    genes: Genes,
    *,
    component: str = "mean",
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
    """Smoothed maps in counts per 10,000 transcripts, a panel for each gene and sample. A gene's samples share a scale.

    Parameters
    ----------
    bins, key
        As in :func:`vrmle.get.smooth`.
    genes
        The genes to draw, by name or mask, or columns of obs.
    component
        ``"mean"``, or ``"low"`` or ``"high"`` for an end of the 95% interval.
    ncols, cmap, vmax, unit, alpha, min_counts, ax, show, save
        As in :func:`surface`.

    Returns
    -------
    The Axes, or for several panels a flat array of them. Nothing is written to ``bins``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> len(vr.pl.smooth(bins, ["Domain1", "Hotspot1", "cell_type"]))
    3
    """
    if component not in _TITLES:
        raise ValueError(f"Unknown component {component!r}. Choose one of {', '.join(_TITLES)}.")
    names = gene_names(bins, genes)
    wanted = genes_among(bins, names)
    opener = Opener(bins)
    shown = maps_of(opener, key, wanted) if wanted else Shown({}, {})
    canvas = Canvas(bins, opener.layout(places_of_counts(opener, key)), unit, alpha, min_counts)
    label = words_for(bins, shown.measure).scale
    part = list(keys.SMOOTH_PARTS).index(component)

    def painting(name: str) -> Painting:
        if name not in shown.maps:
            return column_map(bins, canvas, name, cmap, vmax)
        return gene_map(canvas, name + _TITLES[component], label, shown.maps[name][part], cmap, vmax)

    return finish(canvas.draw_all(list(map(painting, names)), ncols, ax), "smooth", show, save)


def gene_map(canvas: Canvas, title: str, label: str, values: np.ndarray, cmap: Any, vmax: float | None) -> Painting:
    shown = canvas.shown(values)
    if not np.isfinite(shown).any():
        title = f"{title} (too few counts)"
        values = np.zeros(len(values))
    elif vmax is None:  # a nearly flat gene must not look as if it were high everywhere
        vmax = float(max(np.nanquantile(shown, 0.995), min(2 * np.nanmean(shown), SCALE)))
    return Painting(title, values, scale(shown, label, False, cmap or "magma", vmax))
