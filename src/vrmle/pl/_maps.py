"""Draw values on bins or points: true aspect, y downward, every sample at one scale, with a scale bar."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.log import logger
from vrmle._data.building.library import stored_library, thin_units
from vrmle._data.building.outliers import set_aside_before
from vrmle._data.reading.features import kind_of
from vrmle._data.reading.frame import frames_of
from vrmle._data.reading.units import read_unit
from vrmle.pl._axes import literal, make_axes
from vrmle.pl._colours import Colours

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = 3.0  # inches
_MOST_PIXELS = 25_000_000
#: The share of a panel's width that is left below the tissue for the scale bar.
_MARGIN = 0.12
#: Of bins with too few counts, of places without a bin, and of the dark parts of a fluorescent image.
_GREY = "#8E8E8E"
_BACKDROP = "#C9CCC6"
_DARKEST = (72, 84, 88)


@dataclass(frozen=True)
class Painting:
    title: str
    values: np.ndarray
    colours: Colours


class Canvas:
    """What the maps of one figure share."""

    def __init__(
        self,
        bins: AnnData,
        layout: Layout,
        unit: str | None,
        alpha: float | None,
        min_counts: float | None,
        dots: np.ndarray | None = None,
    ) -> None:
        """``dots`` are some cells to draw as dots, in front of the others in grey."""
        self._dots = dots
        self.kind = kind_of(bins)
        self.layout = layout
        self.unit = unit or read_unit(bins) or "units"
        self.alpha = alpha
        self.pictures = [frame.picture for frame in frames_of(bins, layout)]
        library = stored_library(bins)
        self.thin = np.zeros(bins.n_obs, bool) if library is None else thin_units(library, layout.sample, min_counts)
        if self.thin.any():
            logger.info(f"{self.thin.sum():,} bins with very few counts are grey. Pass min_counts=0 to colour them.")
        self.thin = self.thin | set_aside_before(bins)

    def shown(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.thin, np.nan, values)

    @cached_property
    def _size(self) -> np.ndarray:
        """The width and height of every panel, in the unit of the coordinates."""
        layout = self.layout
        extents = np.array([np.ptp(layout.xy[rows], axis=0) for rows in layout.members]) + 1.4 * layout.pitch
        width, height = extents.max(axis=0)
        return np.array([max(width, height / 3), height])

    def axes(self, ax: Any, rows: int, columns: int, count: int | None = None, bars: int = 1, zoom: float = 1) -> Any:
        """Axes sized for maps of this tissue, with room for ``bars`` colour bars across."""
        aspect = float(np.clip(self._size[1] / self._size[0] + _MARGIN, 0.5, 1.6))
        titles = 0.55 if len(self.layout.members) > 1 else 0.4
        side = _PANEL * zoom
        return make_axes(ax, rows, columns, (columns * side + bars * 0.9 + 0.2, rows * (side * aspect + titles)), count)

    def draw_all(self, maps: list[Painting], ncols: int, ax: Any) -> Any:
        """A panel for each map and sample. A map's samples share one colour bar."""
        n_samples = len(self.layout.members)
        columns = max(1, min(ncols, len(maps) * n_samples))
        # A map's samples sit within one row, or start a row of their own.
        stride = n_samples if n_samples <= columns else -(-n_samples // columns) * columns
        columns -= columns % n_samples if n_samples <= columns else 0
        places = [number * stride + sample for number in range(len(maps)) for sample in range(n_samples)]
        if ax is None:
            grid = self.axes(None, places[-1] // columns + 1, columns, places[-1] + 1, max(1, columns // n_samples))
            for spare in np.delete(grid, places):
                spare.remove()
            ax = grid[places]
        axes = make_axes(ax, 1, len(places), (0, 0))
        for panels, each in zip(axes.reshape(-1, n_samples), maps, strict=True):
            artists = [self.draw(panel, sample, each) for sample, panel in enumerate(panels)]
            each.colours.explain(artists[-1], panels)
        return axes[0] if len(axes) == 1 else axes

    def draw(self, ax: Axes, sample: int, each: Painting, scale_bar: bool = True) -> Any:
        """One sample's part of a map. Returns the artist, for a colour bar."""
        from matplotlib.colors import ListedColormap

        layout = self.layout
        picture = self.pictures[sample]
        rows = layout.members[sample]
        alpha = self.alpha if self.alpha is not None or picture is None else 0.8
        values = self.shown(each.values)[rows]
        thin = self.thin[rows] & np.isfinite(each.values[rows])
        artist = self._paint(ax, sample, values, cmap=each.colours.cmap, norm=each.colours.norm, alpha=alpha)
        if thin.any():
            self._paint(ax, sample, np.where(thin, 0.0, np.nan), cmap=ListedColormap([_GREY]), alpha=alpha)
        width, height = self._size
        xy = layout.xy[rows]
        left, top = (xy.min(axis=0) + xy.max(axis=0) - self._size) / 2
        self._draw_backdrop(ax, sample, left, top)
        ax.set(xlim=(left, left + width), ylim=(top + height + _MARGIN * width, top), aspect="equal")
        ax.set_axis_off()
        ax.xaxis.set_visible(False)  # or matplotlib would still measure its ticks
        ax.yaxis.set_visible(False)
        name = f"\n{textwrap.fill(layout.sample_names[sample], 32)}" if len(layout.members) > 1 else ""
        ax.set_title(literal(each.title + name).strip(), fontsize="medium", y=1)
        if scale_bar:
            _scale_bar(ax, left, top + height + _MARGIN * width / 2, width, self.unit)
        return artist

    def _draw_backdrop(self, ax: Axes, sample: int, left: float, top: float) -> None:
        """White and black are the ends or the middle of our colour scales, so a place without a bin is neither."""
        from matplotlib.patches import Rectangle

        box = Rectangle((left, top), *self._size, color=_BACKDROP, linewidth=0, zorder=-2, transform=ax.transData)
        picture = self.pictures[sample]
        if self._dots is None:
            ax.add_artist(box)
        if picture is not None:
            width, height = picture.size
            drawn = ax.imshow(self._in_colour[sample], extent=(0, width, height, 0), zorder=-1)
            drawn.set_clip_path(box)  # the scale bar stays on white

    @cached_property
    def _in_colour(self) -> list[Any]:
        return [picture and picture.in_colour(_DARKEST) for picture in self.pictures]

    def _paint(self, ax: Axes, sample: int, values: np.ndarray, **style: Any) -> Any:
        from matplotlib.collections import PolyCollection

        rows = self.layout.members[sample]
        pitch = self.layout.pitch[sample]
        part = self.layout.only(rows)
        if self._dots is not None:
            chosen = np.isin(rows, self._dots)
            x, y = part.xy.T
            ax.scatter(
                x[~chosen], y[~chosen], s=min(4, 2e4 / len(rows)), color="#E2E2E2", linewidths=0, rasterized=True
            )
            size = float(np.clip(1.2e4 / max(chosen.sum(), 1), 0.5, 7))
            return ax.scatter(x[chosen], y[chosen], c=values[chosen], s=size, linewidths=0, rasterized=True, **style)
        if part.shape == "square" and _fills_an_image(part, cells := part.cells_of_grid(), pitch):
            # Far quicker than polygons, and without seams.
            low = part.xy.min(axis=0) - pitch / 2
            high = part.xy.max(axis=0) + pitch / 2
            image = np.full(cells.max(axis=0)[::-1] + 1, np.nan)
            image[cells[:, 1], cells[:, 0]] = values
            extent = (low[0], high[0], high[1], low[1])
            return ax.imshow(image, extent=extent, origin="upper", interpolation="nearest", **style)
        style |= {"linewidths": 0, "antialiaseds": False, "rasterized": len(rows) > 5000}
        artist = PolyCollection(self._outlines[rows], array=values, **style)
        return ax.add_collection(artist, autolim=False)

    @cached_property
    def _outlines(self) -> Any:
        return self.layout.outlines()


def _fills_an_image(part: Layout, cells: np.ndarray, pitch: np.ndarray) -> bool:
    """Square bins whose coordinates have not been flipped since binning."""
    if np.prod(cells.max(axis=0) + 1) > _MOST_PIXELS:
        return False
    return bool(np.abs(part.xy - part.xy.min(axis=0) - cells * pitch).max() < pitch.min() / 100)


def _scale_bar(ax: Axes, x: float, y: float, width: float, unit: str) -> None:
    power = 10 ** np.floor(np.log10(width / 3))
    length = power * max(step for step in (1, 2, 5) if step * power <= width / 3 or step == 1)
    ax.plot([x, x + length], [y, y], color="black", linewidth=2, solid_capstyle="butt")
    ax.text(x + length + width / 40, y, literal(f"{length:g} {unit}"), va="center", fontsize="small")
