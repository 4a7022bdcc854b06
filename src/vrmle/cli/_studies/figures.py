"""The two figures of the simulation study. Error bars are two Monte Carlo standard errors."""

from typing import Any

import pandas as pd

from vrmle.pl._axes import BLUE, GREEN, GREY, ORANGE, chart, make_axes

_STYLES = {"vrmle": (BLUE, "o"), "lowrank": (ORANGE, "s"), "bayes": (GREEN, "^"), "ml": (GREY, "v")}


def _against_size(ax: Any, table: pd.DataFrame, column: str, label: str, title: str) -> None:
    for method, (colour, marker) in _STYLES.items():
        part = table[table["method"] == method].dropna(subset=column)
        if len(part):
            error = 2 * part[f"{column}_se"]
            ax.errorbar(part["n"], part[column], error, color=colour, marker=marker, markersize=4, label=method)
    ax.set_xscale("log")
    sizes = sorted(set(table["n"]))
    ax.set_xticks(sizes, [str(size) for size in sizes], fontsize="small")
    ax.set_xticks([], minor=True)
    if ax.containers:
        ax.legend(frameon=False)
    chart(ax, "Units in the simulated lattice, n", label, title)


def divergence(table: pd.DataFrame) -> Any:
    axes = make_axes(None, 1, 2, (9, 3.6))
    per_unit = table.assign(kl=table["kl"] / table["n"], kl_se=table["kl_se"] / table["n"])
    title = "KL from q to the posterior at the true variances"
    _against_size(axes[0], table, "kl", "Mean KL divergence", title)
    _against_size(axes[1], per_unit, "kl", "Mean KL divergence / n", "The same, for each unit")
    for ax in axes:
        ax.set_yscale("log")
    return axes


def noise_error(table: pd.DataFrame) -> Any:
    ax = make_axes(None, 1, 1, (4.8, 3.6))[0]
    _against_size(ax, table, "sigma2_e_rmse", "RMSE of the noise variance", "True value 0.7")
    ax.set_ylim(bottom=0)
    return ax
