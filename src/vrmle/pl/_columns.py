"""Any column of obs, on the same map as a gene."""

from typing import Any

import numpy as np
from anndata import AnnData

from vrmle._data.reading.annotations import is_numeric
from vrmle._data.reading.fields import in_memory, read_labels
from vrmle.pl._colours import labels, scale
from vrmle.pl._maps import Canvas, Painting


def genes_among(bins: AnnData, names: list[str]) -> list[str]:
    """The names that are not columns of obs. A name that is both is a gene."""
    if not names:
        raise ValueError("No genes were given. Name at least one.")
    return [name for name in names if name in bins.var_names or name not in bins.obs]


def column_map(bins: AnnData, canvas: Canvas, name: str, cmap: Any, vmax: float | None) -> Painting:
    column = in_memory(bins.obs)[name]
    if not is_numeric(column):
        codes, names = read_labels(column)
        return Painting(name, np.where(codes < 0, np.nan, codes), labels(names or [""]))
    values = column.to_numpy(np.float64, na_value=np.nan)
    return Painting(name, values, scale(canvas.shown(values), name, bool((values < 0).any()), cmap, vmax))
