"""Maps of fitted genes."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._data import keys
from vrmle._data.fields import Genes, gene_names
from vrmle._data.layout import read_layout
from vrmle._run.refit import fitted_entry, surfaces_of
from vrmle.pl._maps import colour_bar, colour_scale, draw_map, map_axes

_TITLES = {
    "observed": "observed",
    "fixed": "fixed effects",
    "random": "random effect",
    "random_sd": "s.d. of random effect",
    "fitted": "fitted",
    "residual": "residual",
}
_SCALES = {"log1p": "Standardised log1p count", "rate": "Standardised rate", "identity": "Value"}


def _gather(bins: AnnData, genes: list[str], key: str) -> tuple[Layout, dict[str, dict[str, np.ndarray]], str]:
    entry = fitted_entry(bins, genes, key)
    settings, status = entry["settings"], entry["results"]["status"]
    for gene in genes:
        if status[gene] in ("constant", "failed"):
            raise ValueError(f"{gene!r} has status {status[gene]!r}, so it has no surfaces. Plot another gene.")
    layout = read_layout(bins, settings.get("library_key"), settings["spatial_key"])
    return layout, surfaces_of(bins, genes, key), _SCALES[settings["response"]]


def decomposition(
    bins: AnnData,
    gene: str,
    *,
    key: str = "vrmle",
    cmap: Any = None,
    vmax: float | None = None,
    unit: str = "µm",
    ax: Any = None,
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
        The unit of the coordinates, for the scale bar.
    ax
        Four Axes for each sample, to draw on instead of a new figure.

    Returns
    -------
    An array of the four Axes, or with several samples one such row for each. Nothing is written.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.fit(bins, "Domain1")
    >>> vr.pl.decomposition(bins, "Domain1").shape
    (4,)
    """
    layout, surfaces, label = _gather(bins, [gene], key)
    parts = {part: surfaces[gene][part] for part in ("observed", "fixed", "random", "fitted")}
    colours, extend = colour_scale(np.concatenate(list(parts.values())), True, cmap, vmax)
    axes = map_axes(ax, layout, len(layout.members), 4).reshape(-1, 4)
    for sample, row in enumerate(axes):
        for panel, (part, values) in zip(row, parts.items(), strict=True):
            artist = draw_map(panel, layout, sample, values, f"{gene}: {_TITLES[part]}", unit, **colours)
    colour_bar(artist, axes, label, extend)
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
    unit: str = "µm",
    ax: Any = None,
) -> Any:
    """One surface of one or more genes, a panel for each gene and sample. A gene's samples share a scale.

    Parameters
    ----------
    bins, key
        As in :func:`vrmle.get.surface`.
    genes
        The genes to draw, by name or mask.
    component
        ``"observed"``, ``"fixed"``, ``"random"``, ``"random_sd"``, ``"fitted"`` or ``"residual"``.
    ncols
        Panels in a row.
    cmap, vmax, unit
        As in :func:`decomposition`. ``random_sd`` is drawn from zero, in ``"viridis"``.
    ax
        One Axes for each panel, to draw on instead of a new figure.

    Returns
    -------
    The Axes, or for several panels a flat array of them. Nothing is written.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.screen(bins)
    >>> len(vr.pl.surface(bins, ["Domain1", "Hotspot1"], "fitted"))
    2
    """
    if component not in _TITLES:
        raise ValueError(f"Unknown component {component!r}. Choose one of {', '.join(_TITLES)}.")
    layout, surfaces, label = _gather(bins, gene_names(bins, genes), key)
    n_samples = len(layout.members)
    count = len(surfaces) * n_samples
    columns = max(1, min(ncols, count))
    # A gene's samples share one bar where they fill whole rows or sit within one.
    together = columns % n_samples == 0 or n_samples % columns == 0
    bars = max(1, columns // n_samples) if together else columns
    axes = map_axes(ax, layout, -(-count // columns), columns, count, bars)
    for panels, (gene, parts) in zip(axes.reshape(-1, n_samples), surfaces.items(), strict=True):
        values = parts[component] if component in keys.COMPONENTS else parts["observed"] - parts["fitted"]
        # A boundary fit leaves only rounding in some components; do not blow that up into a pattern.
        flat = vmax is None and np.nanmax(np.abs(values)) < 1e-7 * np.nanstd(parts["observed"])
        colours, extend = colour_scale(values, component != "random_sd", cmap, 1 if flat else vmax)
        for sample, panel in enumerate(panels):
            artist = draw_map(panel, layout, sample, values, f"{gene}: {_TITLES[component]}", unit, **colours)
        for group in [panels] if together else panels:
            colour_bar(artist, group, label, extend)
    return axes[0] if count == 1 else axes
