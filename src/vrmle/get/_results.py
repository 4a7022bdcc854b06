"""The table of genes."""

import pandas as pd
from anndata import AnnData

from vrmle._data.keeping.slots import SCREEN
from vrmle._data.keeping.stored import read_result
from vrmle._data.reading.features import GENE_SET, kind_of
from vrmle._data.reading.fields import in_memory

_FIRST = ("sample", "rank", "score", "pval", "neg_log10_pval", "pval_adj", "n_samples_significant", "spatial_scale")
_EFFECT = ("spatial_cv", "spatial_cv_low", "spatial_cv_high", "mean_count")


def results(bins: AnnData, *, key: str = "vrmle", per_sample: bool = False) -> pd.DataFrame:
    """The stored estimates and tests, best gene first.

    Parameters
    ----------
    bins
        Bins that have been screened or fitted.
    key
        The ``key_added`` of that run.
    per_sample
        Give a row for each gene and ``sample``, from the screens of each sample alone.

    Returns
    -------
    A copy of the table, indexed by gene; nothing is written. It is in order of ``rank`` after a screen, and
    otherwise of ``lr_stat``. Genes that have since been dropped are left out. :doc:`/results` explains the columns.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.tl.screen(bins)
    >>> vr.get.results(bins)["rank"].head(3).tolist()
    [1.0, 2.0, 3.0]
    """
    stored = read_result(bins, SCREEN, key)
    entry = stored.entry
    table = entry["results"].sort_index().sort_values("lr_stat", ascending=False, kind="stable")
    if "rank" in table:
        table = table.sort_values("rank", kind="stable")
    if per_sample:
        if "per_sample" not in entry:
            raise KeyError("There are no results by sample. Run vrmle.tl.screen on several samples, with library_key=.")
        rows = entry["per_sample"].set_index("gene")
        table = rows.iloc[table.index.get_indexer(rows.index).argsort(kind="stable")]
    table = table[stored.still_present(table.index)]
    if kind_of(bins) is GENE_SET:  # so that a set that is mostly one gene shows
        table = table.join(in_memory(bins.var).filter(["n_genes", "n_found", "top_gene", "top_share"]))
    first = [name for name in _FIRST + _EFFECT if name in table]
    table = table[first + [name for name in table if name not in first]].rename_axis("gene").copy()
    return stored.with_unit(table)
