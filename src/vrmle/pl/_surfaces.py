"""Maps of fitted genes."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.keeping.stored import Stored
from vrmle._data.reading.fields import Genes, gene_names
from vrmle._data.reading.layout import read_layout
from vrmle._steps.refit import fit_with, surfaces_of
from vrmle.pl._axes import Save, finish
from vrmle.pl._colours import scale
from vrmle.pl._columns import column_map, genes_among
from vrmle.pl._maps import Canvas, Painting

_TITLES = {
    "observed": "observed",
    "fixed": "fixed effects",
    "random": "random effect",
    "random_sd": "s.d. of random effect",
    "fitted": "fitted",
    "residual": "residual",
}
_SCALES = {"log1p": "Standardised log1p count", "rate": "Standardised rate", "identity": "Value"}


def _gather(stored: Stored, genes: list[str]) -> tuple[dict[str, dict[str, np.ndarray]], str]:
    """The genes' surfaces, and the name of their scale."""
    status = stored.entry["results"]["status"]
    for gene in genes:
        if status[gene] in ("constant", "failed"):
            raise ValueError(f"{gene!r} has status {status[gene]!r}, so it has no surfaces. Plot another gene.")
    return surfaces_of(stored, genes), _SCALES[stored.settings["response"]]


def decomposition(
    bins: AnnData,
    gene: str,
    *,
    key: str = "vrmle",
    cmap: Any = None,
    vmax: float | None = None,
    unit: str | None = None,
    alpha: float | None = None,
    min_counts: float | None = None,
    ax: Any = None,
    show: bool | None = None,
    save: Save = None,
) -> np.ndarray:
    """The paper's four panels: observed, fixed effects, random effect and fitted, on one scale centred on zero.

    Parameters
    ----------
    bins, gene, key
        As in :func:`vrmle.get.surface`.
    cmap
        A diverging colour map; ``"RdBu_r"`` by default.
    vmax
        The end of the colour scale; by default the 99.5th percentile of the absolute values.
    unit
        The unit of the coordinates, for the scale bar. By default ``uns["spatial_unit"]``.
    alpha
        The opacity of the bins. They are drawn over the tissue's image if ``uns["spatial"]`` has one.
    min_counts
        Bins with fewer counts are grey. By default, those under a tenth of their sample's median.
    ax
        Four Axes for each sample, to draw on instead of a new figure.
    show
        Call ``pyplot.show()``.
    save
        A file to save the figure to. As in scanpy, ``True`` or an ending such as ``".png"`` saves to ``figures/``.

    Returns
    -------
    An array of the four Axes, or with several samples one such row for each. Nothing is written to ``bins``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.fit(bins, "Domain1")
    >>> vr.pl.decomposition(bins, "Domain1").shape
    (4,)
    """
    stored = fit_with(bins, [gene], key)
    canvas = Canvas(bins, stored.layout, unit, alpha, min_counts)
    return finish(draw_decomposition(canvas, stored, gene, cmap, vmax, ax), "decomposition", show, save)


def draw_decomposition(
    canvas: Canvas, stored: Stored, gene: str, cmap: Any = None, vmax: float | None = None, ax: Any = None
) -> np.ndarray:
    surfaces, label = _gather(stored, [gene])
    parts = {part: surfaces[gene][part] for part in ("observed", "fixed", "random", "fitted")}
    colours = scale(np.concatenate([canvas.shown(values) for values in parts.values()]), label, True, cmap, vmax)
    axes = canvas.axes(ax, len(canvas.layout.members), 4).reshape(-1, 4)
    for sample, row in enumerate(axes):
        for panel, (part, values) in zip(row, parts.items(), strict=True):
            artist = canvas.draw(panel, sample, Painting(f"{gene}: {_TITLES[part]}", values, colours))
    colours.explain(artist, axes)
    return axes[0] if len(axes) == 1 else axes


def surface(
    bins: AnnData,
    genes: Genes,
    component: str = "random",
    *,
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
    """One surface of one or more genes, a panel for each gene and sample. A gene's samples share a scale.

    Parameters
    ----------
    bins, key
        As in :func:`vrmle.get.surface`.
    genes
        The genes to draw, by name or mask, or columns of obs.
    component
        ``"observed"``, ``"fixed"``, ``"random"``, ``"random_sd"``, ``"fitted"`` or ``"residual"``.
    ncols
        Panels in a row.
    cmap, vmax, unit, alpha, min_counts, show, save
        As in :func:`decomposition`. ``random_sd`` is drawn from zero, in ``"viridis"``.
    ax
        One Axes for each panel, to draw on instead of a new figure.

    Returns
    -------
    The Axes, or for several panels a flat array of them. Nothing is written to ``bins``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.screen(bins)
    >>> len(vr.pl.surface(bins, ["Domain1", "Hotspot1"], "fitted"))
    2
    """
    if component not in _TITLES:
        raise ValueError(f"Unknown component {component!r}. Choose one of {', '.join(_TITLES)}.")
    names = gene_names(bins, genes)
    fitted = genes_among(bins, names)
    if fitted:
        stored = fit_with(bins, fitted, key)
        surfaces, label = _gather(stored, fitted)
        layout = stored.layout
    else:
        surfaces, label = {}, ""
        layout = read_layout(bins)
    canvas = Canvas(bins, layout, unit, alpha, min_counts)

    def map_of(gene: str) -> Painting:
        parts = surfaces[gene]
        values = parts[component] if component in keys.COMPONENTS else parts["observed"] - parts["fitted"]
        # A boundary fit leaves only rounding in some components; do not blow that up into a pattern.
        flat = vmax is None and np.nanmax(np.abs(values)) < 1e-7 * np.nanstd(parts["observed"])
        colours = scale(canvas.shown(values), label, component != "random_sd", cmap, 1 if flat else vmax)
        return Painting(f"{gene}: {_TITLES[component]}", values, colours)

    maps = [map_of(name) if name in surfaces else column_map(bins, canvas, name, cmap, vmax) for name in names]
    return finish(canvas.draw_all(maps, ncols, ax), "surface", show, save)
