"""What all figures share."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vrmle._core.log import logger

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Save = bool | str | os.PathLike[str] | None

#: From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
GREY = "#8C8C8C"


def make_axes(ax: Any, rows: int, columns: int, size: tuple[float, float], count: int | None = None) -> np.ndarray:
    """``count`` Axes as a flat array: the caller's, or those of a new figure of ``size`` inches."""
    count = count or rows * columns
    if ax is not None:
        axes = np.array(ax, dtype=object).ravel()
        if len(axes) != count:
            raise ValueError(f"This figure has {count} panels, but ax holds {len(axes)}. Pass one Axes for each.")
        return axes
    from matplotlib import pyplot

    axes = pyplot.subplots(rows, columns, figsize=size, layout="compressed", squeeze=False)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def chart(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(literal(title), fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def literal(name: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return name.replace("$", r"\$")


def root_figure(axes: Any) -> Any:
    """The whole figure, even if the Axes are in a part of one."""
    figure = np.ravel(axes)[0].figure
    return figure if hasattr(figure, "savefig") else figure.canvas.figure


def finish(axes: Any, name: str, show: bool | None, save: Save) -> Any:
    """Save and show as asked, and hand ``axes`` back."""
    if save:
        if save is True or (isinstance(save, str) and re.fullmatch(r"\.\w+|_[^/\\]*", save)):  # as in scanpy
            ending = "" if save is True else save
            path = Path("figures") / f"vrmle_{name}{ending}{'' if '.' in ending else '.pdf'}"
        else:
            path = Path(save).expanduser()
        path.parent.mkdir(parents=True, exist_ok=True)
        root_figure(axes).savefig(path, dpi=150, bbox_inches="tight")
        logger.info(f"Saved the figure to {path}")
    if show:
        from matplotlib import pyplot

        pyplot.show()
    return axes
