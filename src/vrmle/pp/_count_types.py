"""Cells to bins of cell types."""

import warnings

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.log import logger, tell
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.update import Update
from vrmle._data.reading.annotations import read_types
from vrmle._data.reading.features import CELL_TYPE
from vrmle._data.reading.fields import check_anndata, doubts_about_coordinates, in_memory, read_coordinates
from vrmle._data.reading.layout import are_bins
from vrmle._data.reading.units import about_the_tissue
from vrmle.pp._bin_cells import bin_cells


def count_types(
    cells: AnnData,
    groupby: str,
    bin_size: float | None = None,
    *,
    shape: str = "square",
    library_key: str | None = None,
    spatial_key: str = "spatial",
) -> AnnData:
    """Count the cells of each type in each bin, so that every step can be asked of types in the place of genes.

    A type's share is of the labelled cells. The shares sum to one, so a type also falls wherever another rises. See
    :doc:`/counting`.

    Parameters
    ----------
    cells
        Single cells with coordinates. Their counts are not used.
    groupby
        The obs column of types. Cells without a label are left out.
    bin_size, shape, library_key, spatial_key
        As in :func:`bin_cells`.

    Returns
    -------
    A new AnnData of bins × cell types, whose ``library_size`` is their number of cells. Regions, distances and other
    columns follow the cells as in :func:`bin_cells`.

    Examples
    --------
    >>> types = vr.pp.count_types(vr.datasets.demo_tissue(), "cell_type", 50)
    >>> vr.tl.compare_regions(types, "region", "follicle")
    >>> vr.get.regions(types)["gene"].iloc[0]
    'Lymphocyte'
    """
    check_anndata(cells)
    obs = in_memory(cells.obs)
    if are_bins(obs):
        raise ValueError("These are bins, which mix cell types. Pass the cells that they were made from.")
    kind, names = read_types(obs, groupby, "groupby")
    if len(names) < 2:
        raise ValueError(f"obs[{groupby!r}] has one label, whose share is one everywhere. Pass a column with several.")
    if n_unlabelled := int((kind < 0).sum()):
        logger.info(f"Leaving out {n_unlabelled:,} cells without a label.")
    rows = np.flatnonzero(kind >= 0)
    ones = sparse.csr_matrix(
        (np.ones(len(rows), np.int32), kind[rows], np.arange(len(rows) + 1)), (len(rows), len(names))
    )
    labelled = entries.portable(obs.iloc[rows].assign(**{keys.LIBRARY_SIZE: 1.0}))
    with warnings.catch_warnings(action="ignore"):  # of repeated names, which the user has heard before
        counted = AnnData(ones, labelled, pd.DataFrame(index=pd.Index(names, dtype=object)), about_the_tissue(cells))
    counted.obsm[spatial_key] = read_coordinates(cells, spatial_key)[rows]
    tell(doubts_about_coordinates(cells, spatial_key))
    Update(setup={"features": CELL_TYPE.noun}).apply(counted)
    return bin_cells(counted, bin_size, shape=shape, library_key=library_key, spatial_key=spatial_key)
