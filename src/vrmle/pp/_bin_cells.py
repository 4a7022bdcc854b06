"""Cells to bins."""

from typing import Any

from anndata import AnnData

from vrmle._core.log import tell
from vrmle._data.building.binning import Binning, make_bins
from vrmle._data.reading.places import Places
from vrmle._data.reading.spatialdata import read_cells
from vrmle._parallel.threads import start_compiling


def bin_cells(
    cells: Any,
    bin_size: float | None = None,
    *,
    n_bins: int | None = None,
    shape: str = "square",
    library_key: str | None = None,
    layer: str | None = None,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    library_size: str | None = None,
    normalized: bool = False,
    min_counts: float = 0,
) -> AnnData:
    """Sum cells into a grid of square or hexagonal bins.

    Parameters
    ----------
    cells
        An AnnData of raw counts, in memory, backed, lazy or on dask; or a SpatialData. It is not changed.
    bin_size
        The distance between the centres of neighbouring bins, in the unit of the coordinates. With neither this
        nor ``n_bins``, a size is chosen for about ten cells a bin. For Visium HD, pass a multiple of its squares' side.
    n_bins
        Cut each sample's bounding box into this many bins a side, as the paper does. They need not be square.
    shape
        ``"square"`` or ``"hex"``.
    library_key
        The obs column that names each cell's sample. Each sample gets a grid of its own. For a SpatialData
        whose table annotates several elements, the default is its region column.
    layer
        The layer that holds the counts, if X does not.
    spatial_key
        Where obsm holds x and y.
    table_key
        Which table of a SpatialData to bin, if it has several.
    library_size
        An obs column with each cell's total count. By default it is ``obs["library_size"]``, or else the sum
        over the genes of ``cells``, without controls and proteins. Pass this if you have already dropped many genes
        or have normalised the values.
    normalized
        Accept any values, and store their mean in each bin. Analyse such bins with ``response="identity"``.
    min_counts
        Drop bins whose library size is below this. Debris and edges give bins with next to nothing in them.

    Returns
    -------
    A new AnnData of the non-empty bins. ``X`` holds the summed counts and ``obsm["spatial"]`` the centres.
    ``obs`` has ``n_cells``, ``library_size``, ``grid_row`` and ``grid_col``, the mean of each numeric column of
    the cells, and the commonest label of each categorical one, whose shares are in
    ``obsm["composition_{column}"]``. Tables of proportions in ``obsm`` are carried over too.

    Examples
    --------
    >>> cells = vr.datasets.toy_xenium()
    >>> bins = vr.pp.bin_cells(cells, bin_size=50)
    >>> int(bins.obs["n_cells"].sum()) == cells.n_obs
    True
    """
    start_compiling(None)
    cells, xy, library_key = read_cells(cells, table_key, spatial_key, library_key)
    how = Binning(bin_size, n_bins, shape, library_size, normalized, min_counts)
    bins, notices = make_bins(cells, how, Places(layer, library_key, spatial_key), xy)
    tell(notices)
    return bins
