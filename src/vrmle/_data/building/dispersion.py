"""Each gene's overdispersion among the cells of a bin, which only binning can measure."""

import numpy as np
from scipy import sparse

from vrmle._core.stats.dispersion import within_bins
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import in_memory


def keep_dispersion(
    update: Update,
    sources: Sources,
    bin_of_cell: np.ndarray,
    depth: np.ndarray,
    sums: sparse.csr_matrix,
    cell_squares: np.ndarray,
) -> None:
    """Store it, unless hardly any bin has two cells to compare."""
    n_cells = np.bincount(bin_of_cell, depth > 0)
    if np.maximum(n_cells - 1, 0).sum() >= len(n_cells) / 4:
        update.var[keys.DISPERSION] = within_bins(cell_squares, sums, np.bincount(bin_of_cell, depth), n_cells)
        update.setup["dispersion"] = sources.stamp()


def stored_dispersion(sources: Sources) -> np.ndarray:
    """NaN for the genes whose dispersion is not known, or is that of other counts."""
    bins = sources.adata
    if (
        keys.DISPERSION not in bins.var
        or not sources.judge("dispersion", entries.read_setup(bins).get("dispersion")).usable
    ):
        return np.full(bins.n_vars, np.nan)
    return np.array(in_memory(bins.var)[keys.DISPERSION], dtype=np.float64)
