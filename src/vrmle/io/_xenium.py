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
from vrmle.io._clusters import read_clusters
from vrmle.io._files import Platform, matrix_names, read_file, run_at
from vrmle.io._images import XeniumImages
from vrmle.io._matrix import as_numbers, read_matrix
from vrmle.io._text import Header, as_annotations, as_ids, placed, read_table

ID = "cell_id"
X = "x_centroid"
Y = "y_centroid"
_COUNTS = ("transcript", "control_probe", "genomic_control", "control_codeword", "unassigned_codeword", "total")
_OWN = (ID, X, Y, "cell_area", "nucleus_area", "segmentation_method", *(f"{name}_counts" for name in _COUNTS))
XENIUM = Platform(
    "Xenium",
    {
        "count matrix": (*matrix_names("cell_feature_matrix"), "matrix.mtx"),
        "cell table": ("cells.parquet", "cells.csv.gz", "cells.csv"),
    },
    {"clusters": ("analysis", "analysis.tar")},
)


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
    matrix's order. For the run's image too, use :func:`read`.

    Examples
    --------
    >>> cells = vr.io.read_xenium("data/toy_xenium")
    >>> cells.obsm["spatial"].shape[1], set(cells.var["feature_types"])
    (2, {'Gene Expression'})
    """
    return read_run(Path(path).expanduser(), prefix, False, feature_types)


def read_run(
    folder: Path, prefix: str | None, with_pictures: bool, feature_types: str | Sequence[str] = "Gene Expression"
) -> AnnData:
    if not folder.exists():
        raise FileNotFoundError(f"{folder} does not exist. Pass the folder that holds the Xenium output.")
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Pass the folder that holds the Xenium output, unzipped.")
    files = XENIUM.find(run_at(folder, XENIUM.has_counts) or run_at(folder, XENIUM.has_a_part) or folder, prefix)
    matrix = files["count matrix"]
    cells = files["cell table"]
    counts, ids, features = read_file(read_matrix, matrix)
    table = read_file(_read_cell_table, cells)
    names = pd.Index(ids, dtype=object)
    if not names.is_unique:
        raise ValueError(f"{matrix} repeats {names.duplicated().sum():,} cell ids. Copy it from the run again.")
    if matrix.name.lower().endswith(".zarr.zip") and not names.isin(table.index).any():
        names = pd.Index(as_numbers(ids), dtype=object) if table.index.str.isdecimal().all() else names
    rows = table.index.get_indexer(names)
    if (rows < 0).any() or len(table) != len(names):
        only_matrix = names.difference(table.index)
        only_table = table.index.difference(names)
        raise ValueError(
            f"The cell ids do not match: {len(only_matrix):,} of the {len(names):,} in {matrix.name} are not in "
            f"{cells.name} {list(only_matrix[:2])}, and {len(only_table):,} of its {len(table):,} are not in the "
            f"matrix {list(only_table[:2])}. Use both files, whole, from the same run."
        )
    table = table.iloc[rows]

    types = features["feature_types"]
    for wanted in as_names(feature_types):
        if wanted not in set(types):
            raise ValueError(f"{matrix} has no features of type {wanted!r}. {suggest(wanted, types.unique())}")
    keep = types.isin(as_names(feature_types)).to_numpy()
    var = features[keep].set_index("name").rename_axis(None)

    obs = as_annotations(table.drop(columns=[X, Y]))
    obs = obs.assign(**read_clusters(files.get("clusters"), obs))
    spatial = np.array(table[[X, Y]], dtype=np.float64, order="C")
    images = XeniumImages.beside(cells, "cells")
    library = images.with_pictures(images.library()) if with_pictures else images.library()
    uns = {keys.UNIT: MICRONS, "spatial": {"sample": library}}
    return AnnData(counts[:, keep], entries.portable(obs), entries.portable(var), uns, obsm={"spatial": spatial})


def _read_cell_table(path: Path) -> pd.DataFrame:
    header = Header({name: name for name in _OWN}, (ID, X, Y), "Restore Xenium's header")
    table = read_table(path, header, text=[ID], numeric=[X, Y, "cell_area", "nucleus_area"])
    return placed(table.set_axis(as_ids(table.pop(ID))), [X, Y])
