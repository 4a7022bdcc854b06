"""A Xenium folder to an AnnData."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.fields import as_names, suggest
from vrmle._data.reading.units import MICRONS
from vrmle.io._cell_table import X, Y, read_cell_table
from vrmle.io._clusters import read_clusters
from vrmle.io._files import find_run, read_file
from vrmle.io._matrix import as_numbers, read_matrix


def read_xenium(
    path: str | os.PathLike[str], *, prefix: str | None = None, feature_types: str | Sequence[str] = "Gene Expression"
) -> AnnData:
    """Read the count matrix and the cell table of a Xenium run, of any version.

    Parameters
    ----------
    path
        The output folder, or a folder above it. It needs ``cell_feature_matrix`` (``.h5``, a MEX folder, its
        ``.tar.gz``, or ``.zarr.zip``) and ``cells`` (``.parquet`` or ``.csv``, either of them gzipped or not).
    prefix
        What the file names start with, as on GEO. Needed only when the folder holds several samples.
    feature_types
        The types of feature to keep. Controls and proteins are left out by default; beside genes, they never
        count towards library size.

    Returns
    -------
    A new AnnData of cells × genes with raw CSR counts in ``X``, centroids in µm in ``obsm["spatial"]``, and the
    rest of the cell table in ``obs``, with the run's own clusters if it has any. Cells are joined by id, and keep the
    matrix's order.

    Examples
    --------
    >>> cells = vr.io.read_xenium("data/toy_xenium")
    >>> cells.obsm["spatial"].shape[1], set(cells.var["feature_types"])
    (2, {'Gene Expression'})
    """
    files = find_run(Path(path).expanduser(), prefix)
    counts, ids, features = read_file(read_matrix, files.matrix)
    table = read_file(read_cell_table, files.cells)

    names = pd.Index(ids, dtype=object)
    if not names.is_unique:
        raise ValueError(f"{files.matrix} repeats {names.duplicated().sum():,} cell ids. Copy it from the run again.")
    if files.matrix.name.lower().endswith(".zarr.zip") and not names.isin(table.index).any():
        names = pd.Index(as_numbers(ids), dtype=object) if table.index.str.isdecimal().all() else names
    rows = table.index.get_indexer(names)
    if (rows < 0).any() or len(table) != len(names):
        only_matrix, only_table = names.difference(table.index), table.index.difference(names)
        raise ValueError(
            f"The cell ids do not match: {len(only_matrix):,} of the {len(names):,} in {files.matrix.name} are not in "
            f"{files.cells.name} {list(only_matrix[:2])}, and {len(only_table):,} of its {len(table):,} are not in the "
            f"matrix {list(only_table[:2])}. Use both files, whole, from the same run."
        )
    table = table.iloc[rows]

    types = features["feature_types"]
    for wanted in as_names(feature_types):
        if wanted not in set(types):
            raise ValueError(f"{files.matrix} has no features of type {wanted!r}. {suggest(wanted, types.unique())}")
    keep = types.isin(as_names(feature_types)).to_numpy()
    var = features[keep].set_index("name").rename_axis(None)

    obs = table.drop(columns=[X, Y])
    for name in obs.columns[[dtype.kind == "O" for dtype in obs.dtypes]]:
        obs[name] = (
            obs[name].map(lambda value: value.decode() if isinstance(value, bytes) else value).astype("category")
        )
    obs = obs.assign(**read_clusters(files.matrix.parent, obs))
    spatial = np.ascontiguousarray(table[[X, Y]].to_numpy(np.float64))
    return AnnData(
        counts[:, keep], entries.portable(obs), entries.portable(var), {keys.UNIT: MICRONS}, obsm={"spatial": spatial}
    )
