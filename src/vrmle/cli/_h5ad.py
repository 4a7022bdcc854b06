"""Write the bins as an ordinary .h5ad, with their large arrays compressed on all cores."""

import io
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from anndata import AnnData
from anndata.experimental import write_dispatched

from vrmle._core.linalg.blocks import split
from vrmle._core.mapper import Mapper
from vrmle._parallel.threads import threads
from vrmle.cli import _signals

#: The entries of a chunk. Smaller arrays are not compressed.
_CHUNK = 2**18
#: Chunks that are held in memory at once.
_BATCH = 32


class _Forgiving(io.FileIO):
    """Keeps the first failure to write, and hides it. HDF5 can crash the interpreter when a write fails."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def write_h5ad(adata: AnnData, path: Path, n_jobs: int | None) -> None:
    adata.strings_to_categoricals()
    with _signals.uninterrupted(), _Forgiving(path, "w+") as file, threads(n_jobs) as mapper:

        def write(default: Any, group: Any, key: str, element: Any, *, iospec: Any, dataset_kwargs: Any) -> None:
            if iospec.encoding_type != "csr_matrix" or element.nnz < _CHUNK:
                default(group, key, element, dataset_kwargs=dataset_kwargs)
                return
            own = group.create_group(key)
            own.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": element.shape})
            own["indptr"] = element.indptr
            _write_compressed(own, "indices", element.indices, mapper)
            _write_compressed(own, "data", element.data, mapper)

        try:
            with h5py.File(file, "w") as store:
                write_dispatched(store, "/", adata, write)
        finally:
            if file.error is not None:
                raise file.error
    _signals.check()


def _write_compressed(group: h5py.Group, key: str, values: np.ndarray, mapper: Mapper) -> None:
    """With HDF5's own shuffle and gzip, which every reader has. HDF5 would run them on one core, and far slower."""
    dataset = group.create_dataset(key, values.shape, values.dtype, chunks=(_CHUNK,), shuffle=True, compression="gzip")

    def compressed(start: int) -> bytes:
        chunk = np.resize(values[start : start + _CHUNK], _CHUNK)
        by_byte = chunk.view(np.uint8).reshape(_CHUNK, -1).T.tobytes()
        packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
        return packer.compress(by_byte) + packer.flush()

    for starts in split(np.arange(0, len(values), _CHUNK), _BATCH):
        for start, chunk in zip(starts, mapper(compressed, starts), strict=True):
            dataset.id.write_direct_chunk((start,), chunk)
