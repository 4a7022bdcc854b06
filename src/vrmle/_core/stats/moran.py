"""Moran's I."""

import numpy as np
from scipy import sparse


def morans_i(values: np.ndarray, adjacency: sparse.csr_matrix) -> float:
    """With the graph's own weights, over the units that have a value."""
    known = np.isfinite(values)
    graph = adjacency[known][:, known]
    centred = values[known] - values[known].mean() if known.any() else values[known]
    scale = graph.sum() * (centred @ centred)
    return float(len(centred) * (centred @ (graph @ centred)) / scale) if scale > 0 else np.nan
