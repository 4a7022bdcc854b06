"""10x's feature matrix, from HDF5, MEX or zarr.

scanpy's readers are not used: they take seconds to import, read no archives, and rename duplicated genes.
"""

import io
import tarfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import mmread

from vrmle.io._text import read_bytes, read_text

_MEX_PARTS = ("matrix.mtx", "barcodes.tsv", "features.tsv")
#: The zarr file's names for types of feature, where they are not the other formats' in lower case.
_TYPES = {"gene": "Gene Expression", "protein": "Protein Expression"}
_LETTERS = str.maketrans("0123456789abcdef", "abcdefghijklmnop")

Matrix = tuple[sparse.csr_matrix, np.ndarray, pd.DataFrame]


def read_matrix(path: Path) -> Matrix:
    """Cells × features, the cell ids, and the features' ``name``, ``gene_ids`` and ``feature_types``."""
    name = path.name.lower()
    if name.endswith((".h5", ".h5.gz")):
        counts, ids, features = _from_hdf5(path if name.endswith(".h5") else io.BytesIO(read_bytes(path)))
    elif name.endswith(".zarr.zip"):
        counts, ids, features = _from_zarr(path)
    else:
        counts, ids, features = _from_mex(_mex_files(path))
    if counts.shape != (len(ids), len(features)):
        raise ValueError(f"its shape {counts.shape} does not match {len(ids)} barcodes and {len(features)} features")
    counts.check_format(full_check=True)
    counts.sum_duplicates()
    if np.array_equal(counts.data, np.rint(counts.data)) and np.abs(counts.data).max(initial=0) < 2**31:
        counts.data = counts.data.astype(np.int32, copy=False)  # R writes counts as float64
    return counts, ids, features


def _text(dataset: Any) -> np.ndarray:
    return dataset.asstr("utf-8")[:] if dataset.dtype.kind in "SO" else dataset[:].astype(np.int64).astype(str)


def _from_hdf5(source: Any) -> Matrix:
    with h5py.File(source, "r") as file:
        group = file["matrix"]
        n_features, n_cells = (int(size) for size in group["shape"][:])
        arrays = group["data"][:], group["indices"].astype(np.int32)[:], group["indptr"].astype(np.int64)[:]
        columns = {"gene_ids": "id", "name": "name", "feature_types": "feature_type"}
        features = pd.DataFrame({new: _text(group["features"][old]) for new, old in columns.items()})
        return sparse.csr_matrix(arrays, shape=(n_cells, n_features)), _text(group["barcodes"]), features


def _mex_files(path: Path) -> dict[str, bytes]:
    def part_of(name: str, prefix: str = "") -> str:
        return name.removeprefix(prefix).removesuffix(".gz")

    if path.name.lower().endswith((".tar", ".tar.gz")):
        with tarfile.open(path) as archive:  # read in memory: nothing is unpacked to disk
            members = ((part_of(Path(member.name).name), member) for member in archive if member.isfile())
            streams = ((part, archive.extractfile(member)) for part, member in members if part in _MEX_PARTS)
            files = {part: stream.read() for part, stream in streams if stream}
    else:
        folder, prefix = (
            (path, "") if path.is_dir() else (path.parent, path.name[: path.name.lower().rindex("matrix.mtx")])
        )
        entries = ((part_of(entry.name, prefix), entry) for entry in folder.iterdir() if entry.name.startswith(prefix))
        files = {part: entry.read_bytes() for part, entry in entries if part in _MEX_PARTS}
    for part in _MEX_PARTS:
        if part not in files:
            raise ValueError(f"{part}.gz is missing")
        try:
            files[part] = read_bytes(files[part])
        except (EOFError, OSError) as error:
            raise ValueError(f"{part}.gz: {error}") from error
        if not files[part]:
            raise ValueError(f"{part}.gz is empty")
    return files


def _from_mex(files: dict[str, bytes]) -> Matrix:
    def table(part: str) -> pd.DataFrame:
        rows = [line.split("\t") for line in read_text(files[part]).split("\n") if line.strip()]
        return pd.DataFrame(rows, dtype=object).apply(lambda values: values.str.strip(' "'))

    counts = sparse.csr_matrix(mmread(io.BytesIO(files["matrix.mtx"]), spmatrix=False).T)
    barcodes = table("barcodes.tsv")
    features = table("features.tsv")
    # R and pandas write a header line by default.
    barcodes, features = (
        part[int(len(part) == n + 1) :] for part, n in zip((barcodes, features), counts.shape, strict=True)
    )
    features = features.iloc[:, :3].set_axis(["gene_ids", "name", "feature_types"], axis=1)
    return counts, barcodes[0].to_numpy(), features.reset_index(drop=True)


def _from_zarr(path: Path) -> Matrix:
    """Xenium Explorer's copy of the matrix, which is compressed over features."""
    import zarr

    with zarr.storage.ZipStore(path, mode="r") as store:
        group: Any = zarr.open_group(store, path="cell_features", mode="r")
        data, indices, indptr, ids = (group[name][...] for name in ("data", "indices", "indptr", "cell_id"))
        columns = {"gene_ids": "feature_ids", "name": "feature_keys", "feature_types": "feature_types"}
        features = pd.DataFrame({new: list(group.attrs[old]) for new, old in columns.items()})
    by_feature = sparse.csc_matrix((data, indices.astype(np.int64), indptr.astype(np.int64)), (len(ids), len(features)))
    by_feature.check_format(full_check=True)
    keep = ~features["feature_types"].str.startswith("aggregate").to_numpy()
    features["feature_types"] = features["feature_types"].map(
        lambda kind: _TYPES.get(kind, kind.replace("_", " ").title())
    )
    if ids.ndim == 2:
        ids = np.array([f"{prefix:08x}".translate(_LETTERS) + f"-{suffix}" for prefix, suffix in ids.tolist()])
    return sparse.csr_matrix(by_feature[:, keep]), ids.astype(str), features[keep].reset_index(drop=True)


def as_numbers(ids: np.ndarray) -> np.ndarray:
    """The prefixes of ids in letters. The first Xenium runs number their cells in the table."""
    back = {letter: digit for digit, letter in _LETTERS.items()}
    return np.array([str(int(name[:8].translate(back), 16)) for name in ids])
