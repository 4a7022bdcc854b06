"""Stereo-seq's GEM and GEF, as squares or as cells."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from vrmle._core.log import logger
from vrmle._data import keys
from vrmle._data.reading.units import MICRONS
from vrmle.io._asked import Asked
from vrmle.io._files import Platform, read_file
from vrmle.io._molecules import of_file
from vrmle.io._stereo_files import gene_names, pitch_of, run_ends, stated_in
from vrmle.io._transcripts import count_file

STEREO_SEQ = Platform("Stereo-seq", {"file of counts": (".gef", ".gem")})
#: In µm. It is the usual "bin 50".
_SQUARE = 25.0


def read_stereo_seq(path: Path, asked: Asked) -> AnnData:
    if path.is_dir():
        path = STEREO_SEQ.find(path, asked.prefix)["file of counts"]
    is_gef = path.suffix.lower() == ".gef"
    if read_file(_gef_has_cells if is_gef else _gem_has_cells, path):
        return (
            read_file(lambda file: _cells_of_gef(file, asked), path)
            if is_gef
            else count_file(path, replace(asked, bin_size=None))
        )
    if asked.bin_size is None:
        logger.info(
            f"Counting in squares of {_SQUARE:g} µm. For another size, use --bin-size or vrmle.pp.bin_transcripts."
        )
    return count_file(path, replace(asked, bin_size=asked.bin_size or _SQUARE))


def _gem_has_cells(path: Path) -> bool:
    with of_file(path, with_cells=True) as molecules:
        return "cell" in molecules.headers and stated_in(molecules).get("bintype", "cellbin").lower() != "bin"


def _gef_has_cells(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "cellBin" in file


def _cells_of_gef(path: Path, asked: Asked) -> AnnData:
    with h5py.File(path, "r") as file:
        cells = file["cellBin/cell"][:]
        names = gene_names(file["cellBin/gene"][:])
        rows = file["cellBin/cellExp"]
        ends = run_ends(cells["offset"], cells["geneCount"], len(rows))
        arrays = rows["count"].astype(np.int32), rows["geneID"].astype(np.int32), np.append(0, ends)
        pitch = pitch_of(path.name, asked, file.attrs.get("resolution", 0))
    counts = sparse.csr_matrix(arrays, (len(cells), len(names)))
    counts.check_format(full_check=True)
    counts.sum_duplicates()
    ids = cells["id"] if "id" in cells.dtype.names else np.arange(len(cells))
    obs = pd.DataFrame(index=pd.Index(ids.astype(str), dtype=object))
    if "area" in cells.dtype.names:
        obs["cell_area"] = cells["area"] * pitch**2
    var = pd.DataFrame(index=make_index_unique(pd.Index(names, dtype=object)))
    return AnnData(
        counts, obs, var, {keys.UNIT: MICRONS}, obsm={"spatial": pitch * np.column_stack([cells["x"], cells["y"]])}
    )
