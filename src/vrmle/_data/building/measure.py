"""What a gene's counts are measured against, and the words for that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._core.geometry.layout import Layout
from vrmle._core.options import RELATIVE_TO, option
from vrmle._data import keys
from vrmle._data.reading.features import CELL_TYPE, kind_of
from vrmle._data.reading.fields import in_memory, read_depth

#: Maps are in counts for this much exposure: so many transcripts, or one cell, or one bin.
SCALE = 10_000


def check_relative_to(relative_to: str) -> None:
    if relative_to not in RELATIVE_TO:
        raise ValueError(f"{option('relative_to', relative_to)} is unknown. Choose one of {', '.join(RELATIVE_TO)}.")


def measure_in(recipe: dict[str, Any]) -> dict[str, Any]:
    """The part of a choice of covariates that maps depend on too. A choice leaves out what it has at its default."""
    return {name: recipe[name] for name in ("relative_to", "keep_outliers") if name in recipe}


def as_measure(relative_to: str, keep_outliers: bool) -> dict[str, Any]:
    check_relative_to(relative_to)
    measure: dict[str, Any] = {} if relative_to == "library" else {"relative_to": relative_to}
    return measure | {"keep_outliers": True} if keep_outliers else measure


def exposure_of(
    adata: AnnData, layout: Layout, recipe: dict[str, Any], library: np.ndarray | None
) -> np.ndarray | None:
    """What each unit's counts are divided by."""
    relative_to = recipe.get("relative_to", "library")
    if relative_to == "library":
        return library
    if relative_to == "area":
        return np.full(adata.n_obs, float(SCALE))
    if keys.N_CELLS in adata.obs:
        return SCALE * read_depth(in_memory(adata.obs), keys.N_CELLS)
    if layout.shape != "points" or set(keys.ARRAY_COLUMNS) <= set(adata.obs.columns):
        raise ValueError(
            f"{option('relative_to', 'cells')} needs the number of cells in each bin or spot. Put it in "
            f"obs[{keys.N_CELLS!r}], or pass {option('relative_to', 'area')}."
        )
    return np.full(adata.n_obs, float(SCALE))  # each unit is a cell


@dataclass(frozen=True)
class Words:
    #: The label of a map, and what it shows, as in "the gene's …".
    scale: str
    quantity: str


def words_for(adata: AnnData, recipe: dict[str, Any]) -> Words:
    kind = kind_of(adata)
    counted = "Cells" if kind is CELL_TYPE else "Counts"
    relative_to = recipe.get("relative_to", "library")
    if relative_to == "library":
        return Words(f"{counted} per 10,000", f"share of the {kind.whole}")
    place = "bin" if keys.GRID_COLUMNS[0] in adata.obs else "spot"
    per = "cell" if relative_to == "cells" else place
    return Words(f"{counted} per {per}", f"amount per {per}")
