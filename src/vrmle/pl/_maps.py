"""Draw values on one sample's bins or points: true aspect, y downward, with a scale bar."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from vrmle._core.geometry.layout import Layout
from vrmle.pl._axes import literal, make_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = 3.0  # inches
_MOST_PIXELS = 25_000_000
#: The share of a panel's width that is left below the tissue for the scale bar.
_MARGIN = 0.12


def map_axes(
    ax: Any, layout: Layout, rows: int, columns: int, count: int | None = None, bars: int = 1, zoom: float = 1
) -> np.ndarray:
    """Axes sized for maps of this tissue, with room for ``bars`` colour bars across."""
    extents = np.array([np.ptp(layout.xy[part], axis=0) + layout.spacing for part in layout.members])
    aspect = float(np.clip((extents[:, 1] / extents[:, 0]).min() + _MARGIN, 0.5, 1.6))
    titles = 0.55 if len(layout.members) > 1 else 0.4
    side = _PANEL * zoom
    return make_axes(ax, rows, columns, (columns * side + bars * 0.9 + 0.2, rows * (side * aspect + titles)), count)


def draw_map(ax: Axes, layout: Layout, sample: int, values: np.ndarray, title: str, unit: str, **colours: Any) -> Any:
    """Returns the artist, for a colour bar. ``values`` covers all samples."""
    from matplotlib.collections import PolyCollection

    rows = layout.members[sample]
    part, values = layout.only(rows), values[rows]
    pitch, cells = layout.pitch[sample], part.cells_of_grid()
    low, high = part.xy.min(axis=0) - pitch / 2, part.xy.max(axis=0) + pitch / 2
    artist: Any
    if _fills_an_image(part, cells, pitch):  # far quicker than polygons, and without seams
        image = np.full(cells.max(axis=0)[::-1] + 1, np.nan)
        image[cells[:, 1], cells[:, 0]] = values
        artist = ax.imshow(
            image, extent=(low[0], high[0], high[1], low[1]), origin="upper", interpolation="nearest", **colours
        )
    else:
        artist = PolyCollection(
            layout.outlines()[rows],
            array=values,
            linewidths=0,
            antialiaseds=False,
            rasterized=len(rows) > 5000,
            **colours,
        )
        ax.add_collection(artist, autolim=False)
        low, high = low - pitch / 5, high + pitch / 5
    width = max(high[0] - low[0], (high[1] - low[1]) / 3)
    ax.set(xlim=(low[0], low[0] + width), ylim=(high[1] + _MARGIN * width, low[1]), aspect="equal")
    ax.set_axis_off()
    if len(layout.members) > 1:
        title = f"{title}\n{textwrap.fill(layout.sample_names[sample], 32)}"
    ax.set_title(literal(title), fontsize="medium")
    _scale_bar(ax, low[0], high[1] + _MARGIN * width / 2, width, unit)
    return artist


def _fills_an_image(part: Layout, cells: np.ndarray, pitch: np.ndarray) -> bool:
    """Square bins whose coordinates have not been flipped since binning."""
    if part.shape != "square" or np.prod(cells.max(axis=0) + 1) > _MOST_PIXELS:
        return False
    return bool(np.abs(part.xy - part.xy.min(axis=0) - cells * pitch).max() < pitch.min() / 100)


def _scale_bar(ax: Axes, x: float, y: float, width: float, unit: str) -> None:
    power = 10 ** np.floor(np.log10(width / 3))
    length = power * max(step for step in (1, 2, 5) if step * power <= width / 3 or step == 1)
    ax.plot([x, x + length], [y, y], color="black", linewidth=2, solid_capstyle="butt")
    ax.text(x + length + width / 40, y, literal(f"{length:g} {unit}"), va="center", fontsize="small")


def colour_scale(values: np.ndarray, diverging: bool, cmap: Any, vmax: float | None) -> tuple[dict[str, Any], str]:
    """Colour arguments for :func:`draw_map`, and which ends of the bar are exceeded.

    The top half per cent is left out of the range, or a few sparse bins would wash out the rest.
    """
    from matplotlib.colors import Normalize

    finite = values[np.isfinite(values)]
    if vmax is None:
        vmax = (np.quantile(np.abs(finite), 0.995) or np.abs(finite).max() or 1) if len(finite) else 1
    vmin = -vmax if diverging else 0
    extend = ("neither", "min", "max", "both")[int((finite < vmin).any()) + 2 * int((finite > vmax).any())]
    return {"cmap": cmap or ("RdBu_r" if diverging else "viridis"), "norm": Normalize(vmin, vmax)}, extend


def colour_bar(artist: Any, axes: Any, label: str, extend: str) -> None:
    axes = list(np.ravel(axes))
    bar = axes[0].figure.colorbar(artist, ax=axes, extend=extend, shrink=0.8, aspect=25, pad=0.02)
    bar.set_label(label, fontsize="small")
    bar.ax.tick_params(labelsize="small")
