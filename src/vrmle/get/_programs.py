"""The programs' genes."""

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data.keeping.slots import PROGRAMS
from vrmle._data.keeping.stored import Stored, read_result
from vrmle._data.reading.fields import find_genes


def programs(bins: AnnData, *, like: str | None = None, key: str = "vrmle") -> pd.DataFrame:
    """Each program's genes in order, or the genes that are most alike in space to one that you name.

    Parameters
    ----------
    bins
        Bins after :func:`vrmle.tl.programs`.
    like
        A gene. List all the other genes that were compared, by their ``correlation`` with it.
    key
        The ``key_added`` of that call.

    Returns
    -------
    A table indexed by gene; nothing is written. ``program``; the gene's ``rank`` in it; ``fit``, its mean spatial
    correlation with the program's other genes; ``spatial_cv``; and the program's ``firmness``, from zero to one. One
    over 0.5 is usually found again with half of the counts.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_tissue(8000, 60, n_programs=3, rng=0), bin_size=40)
    >>> vr.tl.programs(bins)
    >>> vr.get.programs(bins, like="ProgramA1").index[0].startswith("ProgramA")
    True
    """
    stored = read_result(bins, PROGRAMS, key)
    if like is None:
        return by_program(stored)
    entry = stored.entry
    table = entry["genes"].rename_axis("gene").copy()
    present = stored.still_present(table.index)
    if like not in table.index:
        find_genes(bins, like)
        raise KeyError(
            f"{like!r} was not compared, as it is not among the spatial genes. Name it in tl.programs(genes=)."
        )
    table.insert(0, "correlation", np.asarray(entry["correlation"][table.index.get_loc(like)], dtype=np.float64))
    return table[present & (table.index != like)].sort_values("correlation", ascending=False, kind="stable")


def by_program(stored: Stored) -> pd.DataFrame:
    table = stored.entry["genes"].rename_axis("gene")
    return table[stored.still_present(table.index)].dropna(subset="program").sort_values(["program", "rank"])
