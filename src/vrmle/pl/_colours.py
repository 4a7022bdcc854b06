"""Colour scales, and the bars and legends that explain them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vrmle.pl._axes import literal


@dataclass(frozen=True)
class Colours:
    cmap: Any
    norm: Any
    label: str
    #: Which ends of the bar are exceeded.
    extend: str = "neither"
    #: The names of the values 0, 1, 2, …, if they are labels.
    names: tuple[str, ...] = ()

    def explain(self, artist: Any, axes: Any) -> None:
        from matplotlib.patches import Patch

        axes = list(np.ravel(axes))
        if self.names:
            patches = [Patch(color=self.cmap(code), label=literal(name)) for code, name in enumerate(self.names)]
            options = {"frameon": False, "fontsize": "x-small", "ncols": -(-len(patches) // 16), "handlelength": 1}
            axes[-1].legend(handles=patches, loc="center left", bbox_to_anchor=(1, 0.5), **options)
            return
        rows = len({round(panel.get_position().y0, 3) for panel in axes})
        bar = axes[0].figure.colorbar(artist, ax=axes, extend=self.extend, shrink=0.8 / rows**0.7, aspect=25, pad=0.02)
        bar.set_label(literal(self.label), fontsize="small")
        bar.ax.tick_params(labelsize="small")


def scale(values: np.ndarray, label: str, diverging: bool, cmap: Any, vmax: float | None) -> Colours:
    """Centred on zero, or from zero. The top half per cent is left out, or a few bins would wash out the rest."""
    from matplotlib.colors import Normalize

    finite = values[np.isfinite(values)]
    if vmax is None:
        vmax = (np.quantile(np.abs(finite), 0.995) or np.abs(finite).max() or 1) if len(finite) else 1
    vmin = -vmax if diverging else 0
    extend = ("neither", "min", "max", "both")[int((finite < vmin).any()) + 2 * int((finite > vmax).any())]
    return Colours(cmap or ("RdBu_r" if diverging else "viridis"), Normalize(vmin, vmax), label, extend)


def labels(names: list[str]) -> Colours:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, Normalize

    palettes = ["tab10"] if len(names) <= 10 else ["tab20", "tab20b", "tab20c"]
    colours = np.concatenate([colormaps[name](np.arange(colormaps[name].N)) for name in palettes])
    cmap = ListedColormap(np.resize(colours, (len(names), 4)))
    return Colours(cmap, Normalize(-0.5, len(names) - 0.5), "", names=tuple(names))
