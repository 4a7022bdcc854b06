"""The programs' maps, and the correlations behind them."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.keeping.slots import PROGRAMS
from vrmle._data.keeping.stored import read_result
from vrmle._data.reading.fields import as_names, in_memory, suggest
from vrmle.pl._axes import Save, finish, literal, make_axes
from vrmle.pl._colours import scale
from vrmle.pl._maps import Canvas, Painting


def programs(
    bins: AnnData,
    names: str | list[str] | None = None,
    *,
    kind: str = "map",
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
    """A map of each program's score, or the genes' spatial correlations as an ordered heat map.

    Parameters
    ----------
    bins, key
        As in :func:`vrmle.get.programs`.
    names
        The programs to draw, each by its name or by one of its genes; all by default.
    kind
        ``"map"`` or ``"correlation"``.
    ncols, cmap, vmax, unit, alpha, min_counts, ax, show, save
        As in :func:`surface`.

    Returns
    -------
    The Axes, or for several panels a flat array of them. Nothing is written to ``bins``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_tissue(8000, 60, n_programs=3, rng=0), bin_size=40)
    >>> vr.tl.programs(bins)
    >>> len(vr.pl.programs(bins, ["ProgramA1", "ProgramB1"]))
    2
    """
    if kind not in ("map", "correlation"):
        raise ValueError(f"Unknown kind {kind!r}. Choose 'map' or 'correlation'.")
    stored = read_result(bins, PROGRAMS, key, "maps" if kind == "map" else "table")
    entry = stored.entry
    chosen = _choose(entry["genes"]["program"], as_names(names))
    if kind == "correlation":
        return finish(_heat_map(entry, chosen, names is None, cmap, ax), "programs", show, save)
    scores = in_memory(bins.obsm[stored.name])
    canvas = Canvas(bins, stored.layout, unit, alpha, min_counts)
    sizes = entry["genes"]["program"].value_counts()
    maps = []
    for name in chosen:
        values = scores[name].to_numpy(np.float64)
        colours = scale(canvas.shown(values), "Fold change", False, cmap or "magma", vmax)
        maps.append(Painting(f"{keys.original_name(name)}\n{sizes[name]} {canvas.kind.noun}s", values, colours))
    return finish(canvas.draw_all(maps, ncols, ax), "programs", show, save)


def _choose(program: pd.Series, names: list[str]) -> list[str]:
    known = list(program.cat.categories)
    if not known:
        raise ValueError("There are no programs to draw. Try larger bins, or a lower resolution= in vrmle.tl.programs.")
    lookup = program.dropna().to_dict() | {
        spelt: name for name in known for spelt in (name, name.replace(keys.look_alike("/"), "/"))
    }
    for name in names:
        if name not in lookup:
            raise KeyError(f"{name!r} is neither a program nor a gene of one. {suggest(name, lookup)}")
    return as_names([lookup[name] for name in names]) or known


def _heat_map(entry: dict[str, Any], chosen: list[str], with_unassigned: bool, cmap: Any, ax: Any) -> Any:
    from matplotlib.patches import Rectangle

    program = entry["genes"]["program"]
    keep = np.flatnonzero(program.isin(chosen) | with_unassigned)
    panel = make_axes(ax, 1, 1, (9, 7))[0]
    program = program.iloc[keep]
    values = np.asarray(entry["correlation"], dtype=np.float32)[np.ix_(keep, keep)]
    image = panel.imshow(values, cmap=cmap or "RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    spans = [np.flatnonzero(program == name) for name in chosen]
    for span in spans:
        side = int(np.ptp(span)) + 1
        panel.add_patch(Rectangle((span[0] - 0.5,) * 2, side, side, fill=False, linewidth=0.8))
    labels = [literal(keys.original_name(name)) for name in chosen]
    panel.set_yticks([span.mean() for span in spans], labels, fontsize="x-small")
    named = range(len(keep)) if len(keep) <= 70 else []
    panel.set_xticks(named, [literal(program.index[i]) for i in named], rotation=90, fontsize="x-small")
    panel.figure.colorbar(image, ax=panel, shrink=0.5, label="Spatial correlation")
    return panel
