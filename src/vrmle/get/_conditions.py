"""The table of changes between conditions."""

import pandas as pd
from anndata import AnnData

from vrmle._data.keeping.slots import CONDITIONS
from vrmle._data.keeping.stored import read_result


def conditions(bins: AnnData, *, key: str = "vrmle") -> pd.DataFrame:
    """Each gene's change in strength of pattern and in share, the most significant change of pattern first.

    Parameters
    ----------
    bins
        Bins after :func:`vrmle.tl.compare_conditions`.
    key
        The ``key_added`` of that call.

    Returns
    -------
    A table indexed by gene, with a row for each ``condition`` but the reference; nothing is written. ``log2_change`` is
    positive where the gene is more patterned than in the reference, with its 95% interval in ``log2_change_low`` and
    ``log2_change_high``, then ``pval`` and ``pval_adj``. ``log2_share_change`` is the change in its share, with its own
    interval, ``pval_share`` and ``pval_share_adj``. After ``within=`` the rows go by ``cell_type``, and those whose
    share has the ``verdict`` ``changed`` come first. :doc:`/conditions` explains the other columns.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_study(rng=0), bin_size=50, library_key="sample")
    >>> vr.tl.compare_conditions(bins, "condition", subject="subject")
    >>> bool(vr.get.conditions(bins)["log2_change"].iloc[0] < 0)
    True
    """
    stored = read_result(bins, CONDITIONS, key)
    table = stored.entry["results"].astype({"gene": object, "condition": object})
    if "verdict" in table:
        first = ["cell_type", "verdict", "source"]
        table = table.sort_values(["cell_type", "verdict", "pval_share", "gene"])
        table = table[first + list(table.columns.drop(first))]
    else:
        table = table.sort_values(["pval", "gene"])
    table = table.set_index("gene")
    return stored.with_unit(table[stored.still_present(table.index)].copy())
