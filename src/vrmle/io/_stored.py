"""An AnnData in an .h5ad file or a .zarr store, with its matrices left on disk until they are used."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd
from anndata import AnnData

from vrmle._data.keeping import entries


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in (".zgroup", "zarr.json"))


@contextmanager
def open_stored(path: Path) -> Iterator[AnnData]:
    """anndata's backed mode would load every layer."""
    with ExitStack() as stack:
        try:
            root = _zarr_table(path) if path.is_dir() else stack.enter_context(h5py.File(path, "r"))
            cells = _on_disk(root) if "encoding-type" in root.attrs else _whole(path)
        except (MemoryError, PermissionError):
            raise
        except Exception as error:  # anndata has its own types for what it cannot read
            raise ValueError(f"Cannot read {path} as AnnData ({error}). Copy or write it again.") from error
        yield cells


def _zarr_table(path: Path) -> Any:
    import zarr

    tables = sorted(table for table in path.glob("tables/*") if is_zarr(table))  # a SpatialData
    if len(tables) > 1 and path / "tables" / "table" not in tables:
        raise ValueError(f"it is a SpatialData with the tables {[table.name for table in tables]}; pass one's folder")
    if len(tables) > 1:
        tables = [path / "tables" / "table"]
    return zarr.open_group(tables[0] if tables else path, mode="r")


def _whole(path: Path) -> AnnData:
    """Files from before anndata 0.8 need its own reader."""
    cells = ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)
    raw = None if cells.raw is None else {"X": cells.raw.X, "var": _named(cells.raw.var)}
    parts = {name: dict(getattr(cells, name)) for name in ("uns", "obsm", "varm", "obsp", "layers")}
    parts["layers"].pop(None, None)  # newer releases of anndata list X among the layers
    return AnnData(cells.X, _named(cells.obs), _named(cells.var), raw=raw, **parts)


def _named(table: Any) -> pd.DataFrame:
    """SeuratDisk leaves the names of the rows in a column, and may leave a table as a plain group."""
    table = pd.DataFrame(table)
    return entries.portable(table.set_index("_index").rename_axis(None) if "_index" in table else table)


def _matrix(element: Any) -> Any:
    return element if hasattr(element, "shape") else ad.io.sparse_dataset(element)


def _on_disk(root: Any) -> AnnData:
    parts = {
        name: ad.io.read_elem(root[name]) for name in ("obs", "var", "uns", "obsm", "varm", "obsp") if name in root
    }
    parts |= {name: _named(parts[name]) for name in ("obs", "var")}
    layers = {name: _matrix(root["layers"][name]) for name in root.get("layers", ())}
    raw = {"X": _matrix(root["raw/X"]), "var": _named(ad.io.read_elem(root["raw/var"]))} if "raw/X" in root else None
    return AnnData(_matrix(root["X"]) if "X" in root else None, layers=layers, raw=raw, **parts)


def holding(cells: AnnData, matrix: Any, var: Any = None) -> AnnData:
    """The same cells with this matrix alone. ``var`` describes its genes, if they are others."""
    shared = {"obs": cells.obs, "uns": dict(cells.uns), "obsm": dict(cells.obsm), "obsp": dict(cells.obsp)}
    if var is not None:
        return AnnData(matrix, var=entries.portable(var), **shared)
    return AnnData(matrix, var=cells.var, varm=dict(cells.varm), **shared)
