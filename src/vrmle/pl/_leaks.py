"""A cell type's share of a gene, beside what its neighbours are expected to leak into it."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data.reading.fields import Genes, find_genes, find_label, gene_names
from vrmle.pl._axes import BLUE, ORANGE, chart, literal, make_axes


def of_type(table: pd.DataFrame, cell_type: Any) -> pd.DataFrame:
    """The rows of one type, or all of them."""
    if cell_type is None:
        return table
    if "cell_type" not in table:
        raise ValueError("These results are not by cell type. Leave cell_type= out, or run the step with within=.")
    names = list(table["cell_type"].cat.categories)
    return table[table["cell_type"] == names[find_label(cell_type, names, "cell_type")]]


def rows_of_genes(data: AnnData, table: pd.DataFrame, genes: Genes) -> pd.DataFrame:
    names = gene_names(data, genes)
    find_genes(data, names)
    if missing := [gene for gene in names if gene not in set(table["gene"])]:
        raise KeyError(f"{missing[0]!r} was not tested. Run the step again.")
    return pd.concat([table[table["gene"] == gene] for gene in names])


def panels(count: int, ncols: int, ax: Any) -> np.ndarray:
    columns = max(1, min(ncols, count))
    rows = -(-count // columns)
    return make_axes(ax, rows, columns, (3.4 * columns, 2.9 * rows), count)


def title_of(row: pd.Series) -> str:
    said = (
        f"spill-over from {row['source']}" if row["verdict"] == "spillover" else str(row["verdict"]).replace("_", " ")
    )
    return f"{row['gene']} in {row['cell_type']}\n{said}"


def draw_sides(
    ax: Any, row: pd.Series, names: list[str], side: np.ndarray, shares: np.ndarray, leaks: np.ndarray
) -> None:
    """Each value of ``shares`` and ``leaks`` stands over one of ``names``, by its number in ``side``."""
    spread = 0.1 * (pd.Series(side).groupby(side).cumcount().to_numpy() * 0.618 % 1 - 0.5)
    ax.scatter(side - 0.12 + spread, shares, color=BLUE, label="Observed")
    ax.scatter(side + 0.12 + spread, leaks, color=ORANGE, marker="s", s=22, label="Expected leak")
    ax.set_xticks(range(len(names)), list(map(literal, names)))
    ax.set(xlim=(-0.5, len(names) - 0.5), ylim=(0, 1.1 * np.nanmax([*shares, *leaks, 1e-9])))
    chart(ax, "", "Counts per 10,000", title_of(row))
    ax.legend(frameon=False, fontsize="small")
