"""Figures that check a fit or a test."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from vrmle._core.icar.holdout import METRICS
from vrmle._core.icar.maximise import DROP
from vrmle._data.keeping.slots import CALIBRATION, CROSS_VALIDATION
from vrmle._data.keeping.stored import read_result
from vrmle._steps.refit import fit_with, profile
from vrmle.pl._axes import BLUE, GREEN, GREY, ORANGE, PINK, SKY, Save, chart, finish, literal, make_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def likelihood(
    bins: AnnData, gene: str, *, key: str = "vrmle", ax: Any = None, show: bool | None = None, save: Save = None
) -> Any:
    """A gene's profiled ELBO against the spatial fraction and, for ``cavi`` and ``lowrank``, the ELBO by step.

    Parameters
    ----------
    bins, gene, key
        As in :func:`vrmle.get.surface`.
    ax
        One Axes for the profile alone, or two to add the trace, instead of a new figure.
    show, save
        As in :func:`decomposition`.

    Returns
    -------
    The Axes, or an array of two when the trace is drawn. Nothing is written to the AnnData.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.fit(bins, "Domain1", method="cavi")
    >>> len(vr.pl.likelihood(bins, "Domain1"))
    2
    """
    stored = fit_with(bins, [gene], key)
    entry = stored.entry
    row = entry["results"].loc[gene]
    trace = entry.get("elbo_trace", {}).get(gene)
    fraction, elbo = profile(stored, gene)
    count = 1 if trace is None or (ax is not None and np.size(ax) == 1) else 2
    axes = make_axes(ax, 1, count, (4.6 * count, 3.5))
    axes[0].plot(fraction, elbo - elbo.max(), color=BLUE, label="Profile")
    axes[0].axhline(-DROP, color=GREY, linestyle=":", label="95% interval")
    label = f"Estimate ({entry['settings']['method']}, {row['status']})"
    axes[0].axvline(row["spatial_fraction"], color=ORANGE, linestyle="--", label=label)
    axes[0].set_yscale("symlog", linthresh=1, linscale=0.5)
    axes[0].set_ylim(top=0.3)
    axes[0].legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, frameon=False, fontsize="x-small")
    chart(axes[0], "Spatial fraction", "ELBO minus its maximum", gene)
    if count == 1:
        return finish(axes[0], "likelihood", show, save)
    axes[1].loglog(np.arange(1, len(trace) + 1), np.maximum(elbo.max() - trace, 1e-10), color=BLUE)
    chart(axes[1], "Step", "ELBO's distance below the maximum", f"{gene}: {entry['settings']['method']}")
    return finish(axes, "likelihood", show, save)


def cross_validation(
    bins: AnnData,
    *,
    metric: str = "rmse",
    key: str = "vrmle",
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Axes:
    """Held-out errors of the full and reduced models: the mean as a bar, and each split as a point.

    Parameters
    ----------
    bins
        Bins after :func:`vrmle.tl.cross_validate`.
    metric
        ``"rmse"``, ``"mae"`` or ``"mse"``.
    key
        The ``key_added`` of that call.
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
    >>> table = vr.tl.cross_validate(bins, ["Domain1", "Flat1"], n_repeats=2)
    >>> vr.pl.cross_validation(bins).get_xlabel()
    'Held-out RMSE (random splits)'
    """
    if metric not in METRICS:
        raise ValueError(f"Unknown metric {metric!r}. Choose one of {', '.join(METRICS)}.")
    entry = read_result(bins, CROSS_VALIDATION, key).entry
    splits = entry["splits"]
    genes = list(splits["gene"].unique())
    panel = make_axes(ax, 1, 1, (5.5, 1.3 + 0.55 * len(genes)))[0]
    for model, shift, colour in (("full", -0.2, BLUE), ("reduced", 0.2, ORANGE)):
        part = splits[splits["model"] == model]
        means = part.groupby("gene", observed=True)[metric].mean()[genes]
        panel.barh(np.arange(len(genes)) + shift, means, 0.36, color=colour, alpha=0.7, label=f"{model.title()} model")
        panel.scatter(part[metric], [genes.index(gene) + shift for gene in part["gene"]], s=7, color="black")
    panel.set_yticks(range(len(genes)), [literal(gene) for gene in genes])
    panel.set_ylim(len(genes) - 0.5, -0.5)
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    kind = "random" if entry["settings"]["split"] == "random" else "blocked"
    chart(panel, f"Held-out {metric.upper()} ({kind} splits)", "")
    return finish(panel, "cross_validation", show, save)


def calibration(
    cells: AnnData, *, key: str = "vrmle", ax: Axes | None = None, show: bool | None = None, save: Save = None
) -> Axes:
    """The QQ plot of the null p-values. Points on or below the diagonal are calibrated.

    Parameters
    ----------
    cells
        Cells after :func:`vrmle.tl.calibration`.
    key
        The ``key_added`` of that call.
    ax
        The Axes to draw on, instead of a new figure.
    show, save
        As in :func:`decomposition`.

    Returns
    -------
    The Axes. Nothing is written to the AnnData.

    Examples
    --------
    >>> cells = vr.datasets.toy_xenium()
    >>> rates = vr.tl.calibration(cells, bin_size=100, n_genes=60)
    >>> len(vr.pl.calibration(cells).get_legend().get_texts())
    4
    """
    from scipy.stats import beta

    entry = read_result(cells, CALIBRATION, key).entry
    panel = make_axes(ax, 1, 1, (4.8, 4.4))[0]
    n = int(entry["rates"]["n_genes"].min())
    ranks = np.arange(1, n + 1)
    expected = -np.log10(ranks / (n + 1))
    band = -np.log10(beta.ppf([[0.025], [0.975]], ranks, n + 1 - ranks))
    panel.fill_between(expected, *band, color="#E3E3E3", label="Uniform, 95% band")
    panel.plot(expected, expected, color=GREY, linewidth=1)
    styles = itertools.cycle(zip((BLUE, ORANGE, GREEN, PINK, SKY), "os^Dv", strict=True))
    for (null, row), (colour, marker) in zip(entry["rates"].iterrows(), styles, strict=False):
        pvalues = np.sort(entry["pvalues"][null])
        x = -np.log10(np.arange(1, len(pvalues) + 1) / (len(pvalues) + 1))
        y = -np.log10(np.maximum(pvalues, 1e-300))
        label = f"{null.title()}: {row['fpr_0.05']:.1%} below 0.05"
        label += f", {row['called']:.1%} called spatial" if "called" in row else ""
        panel.scatter(x, y, s=10, color=colour, marker=marker, linewidths=0, label=label)
    panel.legend(loc="upper left", frameon=False, fontsize="small")
    chart(panel, "Expected −log₁₀ p", "Observed −log₁₀ p", "Null genes")
    return finish(panel, "calibration", show, save)
