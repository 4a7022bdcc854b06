"""The bins and their graph."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle._data import keys
from vrmle._data.opening import Opener
from vrmle._data.reading.places import Places
from vrmle.pl._axes import ORANGE, Save, finish
from vrmle.pl._colours import scale
from vrmle.pl._maps import Canvas, Painting

#: Beyond this many units in a sample, edges are finer than a pixel and would only hide the bins.
_MOST_WITH_EDGES = 20_000


def grid(
    bins: AnnData,
    *,
    edges: bool | None = None,
    ncols: int = 4,
    unit: str | None = None,
    alpha: float | None = None,
    ax: Any = None,
    show: bool | None = None,
    save: Save = None,
) -> Any:
    """The bins shaded by cell count, the graph's edges, and in orange the links that join islands.

    Parameters
    ----------
    bins
        Bins, or spots or cells with coordinates. Without a graph, the default one is shown.
    edges
        Whether to draw the ordinary edges; by default, in samples of up to 20,000 bins.
    ncols, unit, alpha, ax, show, save
        As in :func:`surface`.

    Returns
    -------
    The Axes, or an array with one for each sample. Nothing is written to ``bins``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50, shape="hex")
    >>> vr.pl.grid(bins).get_title()
    '... bins, ... to islands'
    """
    from matplotlib.colors import LinearSegmentedColormap

    opener = Opener(bins)
    layout = opener.layout(Places())
    neighbours = opener.neighbours(opener.sources(Places()))
    pairs = sparse.triu(neighbours.touching.sign() - neighbours.links, 1, format="coo")  # the links are negative
    binned = layout.shape != "points"
    shade = keys.N_CELLS if layout.has_cells else keys.LIBRARY_SIZE
    n_cells = np.asarray(bins.obs[shade], dtype=float) if binned else np.ones(bins.n_obs)
    pale = LinearSegmentedColormap.from_list("cells", ["#E8F1F8", "#3D95CE"])
    canvas = Canvas(bins, layout, unit, alpha, min_counts=0)
    colours = scale(
        n_cells, f"{'Cells' if layout.has_cells else 'Molecules'} in the bin", False, pale, None if binned else 3
    )
    count = len(layout.members)
    columns = max(1, min(ncols, count))
    axes = canvas.axes(ax, -(-count // columns), columns, count, zoom=1.5)
    for sample, (panel, rows) in enumerate(zip(axes, layout.members, strict=True)):
        here = layout.sample[pairs.row] == sample
        links = here & (pairs.data < 0)
        title = (
            f"{len(rows):,} {'bins' if binned else 'units'}, {links.sum()} link{'s' * int(links.sum() != 1)} to islands"
        )
        artist = canvas.draw(panel, sample, Painting(title, n_cells, colours))
        if edges or (edges is None and len(rows) <= _MOST_WITH_EDGES):
            width = min(0.6, 10 / np.sqrt(len(rows)))
            panel.plot(*_segments(layout.xy, pairs, here & ~links), color="#333333", linewidth=width)
        panel.plot(*_segments(layout.xy, pairs, links), color=ORANGE, linewidth=2, solid_capstyle="round")
    if binned:
        colours.explain(artist, axes)
    return finish(axes[0] if count == 1 else axes, "grid", show, save)


def _segments(xy: np.ndarray, pairs: sparse.coo_matrix, chosen: np.ndarray) -> np.ndarray:
    """All edges as one line, broken by NaN: much quicker to draw than a collection."""
    start = xy[pairs.row[chosen]]
    end = xy[pairs.col[chosen]]
    return np.stack([start, end, np.full_like(start, np.nan)], axis=1).reshape(-1, 2).T
