"""The table of genes within cell types."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data.keeping.slots import WITHIN
from vrmle._data.keeping.stored import Stored, read_result
from vrmle._data.reading.fields import find_label

_COLUMNS = ["group", "gene", "verdict", "source", "pval", "pval_adj", "score", "spatial_cv", "spatial_cv_low"]
_COLUMNS += ["spatial_cv_high", "mean_count", "spillover", "pattern_left", "share_ratio"]


def within(cells: AnnData, group: Any = None, *, key: str = "vrmle") -> pd.DataFrame:
    """The results for each type and gene. A type's own spatial genes come first.

    Parameters
    ----------
    cells
        Cells after :func:`vrmle.tl.screen_within`.
    group
        One type; all by default.
    key
        The ``key_added`` of that call.

    Returns
    -------
    A table; nothing is written. ``verdict`` is ``spatial``, ``spillover`` or ``not_spatial``. ``spillover`` is the
    estimated share of the gene's counts that leaked from other types, and ``source`` the likely type, for genes with
    that verdict. ``pval_adj`` is adjusted within each type. :doc:`/within` explains the other columns.

    Examples
    --------
    >>> cells = vr.datasets.simulate_tissue(8000, 60, spillover=0.2, rng=0)
    >>> vr.tl.screen_within(cells, "cell_type")
    >>> vr.get.within(cells, "Stromal")["verdict"].iloc[0]
    'spatial'
    """
    stored = read_result(cells, WITHIN, key)
    table = best_first(stored)
    if group is None:
        return table
    return table[table["group"] == screened_group(stored.entry, group)].reset_index(drop=True)


def best_first(stored: Stored) -> pd.DataFrame:
    table = stored.entry["results"].astype({"gene": object})
    table = table[stored.still_present(table["gene"])]
    # Among like verdicts, the pattern that is left counts, and a gene counts for less if it is at home elsewhere.
    own = np.where(table["verdict"] == "spatial", table["pattern_left"] * table["share_ratio"].clip(upper=1), 1)
    table = table.assign(order=-table["score"] * own).sort_values(["verdict", "order", "gene"], kind="stable")
    return table[_COLUMNS].reset_index(drop=True)


def screened_group(entry: dict[str, Any], group: Any) -> str:
    about = entry["groups"]
    name = about.index[find_label(group, list(about.index), "group")]
    if about.loc[name, "skipped"]:
        raise KeyError(f"{name!r} was skipped. {about.loc[name, 'skipped']}")
    return str(name)
