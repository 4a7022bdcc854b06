"""The tables of regions and of gradients."""

from typing import Any

import pandas as pd
from anndata import AnnData

from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data.keeping.slots import GRADIENT, REGIONS
from vrmle._data.keeping.stored import Stored, read_result
from vrmle._data.reading.fields import find_label

_FOLDS = ["log2_fold", "log2_fold_local", "log2_fold_local_low", "log2_fold_local_high"]
_LAST = ["pval", "pval_adj", "n_subjects", "verdict", "source", "relative_to"]


def regions(data: AnnData, group: Any = None, *, key: str = "vrmle") -> pd.DataFrame:
    """Each gene's change in each region. A region's significant genes come first, the most enriched at their head.

    Parameters
    ----------
    data
        After :func:`vrmle.tl.compare_regions`.
    group
        One region; all by default.
    key
        The ``key_added`` of that call.

    Returns
    -------
    A table; nothing is written. ``log2_fold`` compares the pooled shares, as you would on the map. ``log2_fold_local``,
    with its 95% interval in ``_low`` and ``_high``, is the change that was tested, which rests on the tissue near the
    border. ``pval_adj`` is adjusted within each region. With subjects, both folds are the subjects' mean. After
    ``within=`` there are also ``cell_type``, ``verdict`` and ``source``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.demo_tissue(), 40)
    >>> vr.tl.compare_regions(bins, "region")
    >>> list(vr.get.regions(bins, "tumour").columns[:4])
    ['group', 'gene', 'log2_fold', 'log2_fold_local']
    """
    table = in_order(read_result(data, REGIONS, key))
    if group is not None:
        names = list(table["group"].cat.categories)
        table = table[table["group"] == names[find_label(group, names, "group")]]
    return table.filter(["cell_type", "group", "gene", *_FOLDS, *_LAST]).reset_index(drop=True)


def gradient(data: AnnData, *, key: str = "vrmle") -> pd.DataFrame:
    """Each gene's change with distance. The significant genes come first, the largest changes at their head.

    Parameters
    ----------
    data
        After :func:`vrmle.tl.gradient`.
    key
        The ``key_added`` of that call.

    Returns
    -------
    A table; nothing is written. ``log2_fold`` is the trend's far end over its near end, and so negative for a gene that
    falls with distance. ``half_distance`` is where its profile has done half of its change.

    Examples
    --------
    >>> cells = vr.datasets.demo_tissue()
    >>> vr.pp.distance(cells, "region", "tumour")
    >>> bins = vr.pp.bin_cells(cells, 40)
    >>> vr.tl.gradient(bins, "distance_to_tumour", max_distance=200)
    >>> list(vr.get.gradient(bins).columns)
    ['gene', 'log2_fold', 'half_distance', 'pval', 'pval_adj']
    """
    table = in_order(read_result(data, GRADIENT, key))
    return table.filter(["cell_type", "gene", "log2_fold", "half_distance", *_LAST]).reset_index(drop=True)


def in_order(stored: Stored) -> pd.DataFrame:
    """The results of either step, indexed by their stored rows."""
    table = stored.entry["results"].astype({"gene": object}).reset_index(drop=True)
    table = table[stored.still_present(table["gene"])]
    is_found = table["verdict"] == "changed" if "verdict" in table else table["pval_adj"] < FDR_LEVEL
    # A pooled fold counts only if the test found a change in the same direction.
    size = table["size"].where(table["size"] * table["change"] > 0, 0)
    if "group" not in table:  # along a distance, a fall is as much of a finding as a rise
        size = size.abs()
    order = pd.DataFrame({"is_other": ~is_found, "size": -size.where(is_found, 0)})
    order = table.filter(["group", "cell_type", "verdict"]).join(order).join(table[["pval", "gene"]])
    return stored.with_unit(table.loc[order.sort_values(list(order.columns)).index])
