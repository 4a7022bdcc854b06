"""Our entries in uns: the form that files give back unchanged, and reading it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.keeping.migrations import FORMAT_VERSION, upgrade


def text(values: Any) -> np.ndarray:
    return np.array([str(value) for value in values], dtype=object)


def portable(table: pd.DataFrame) -> pd.DataFrame:
    """A copy without pandas' string dtype, which anndata 0.12 reads but refuses to write."""
    table = table.copy()
    table.index = pd.Index(table.index.astype(str), dtype=object, name=table.index.name)
    for name, values in table.items():
        if isinstance(values.dtype, pd.StringDtype) and not values.hasnans:
            table[name] = values.astype(object)
        elif isinstance(values.dtype, pd.StringDtype | pd.CategoricalDtype):
            labels = values.astype("category").cat
            if isinstance(labels.categories.dtype, pd.StringDtype):
                categories = labels.categories.astype(object)
                table[name] = pd.Categorical.from_codes(labels.codes, categories, labels.ordered)
    return table


def storable(entry: Mapping[str, Any]) -> dict[str, Any]:
    """``entry`` in types that both h5ad and zarr give back unchanged. ``None`` and empty lists are left out."""
    out: dict[str, Any] = {}
    for name, value in entry.items():
        if isinstance(value, Mapping):
            value = storable(value)
        elif isinstance(value, pd.DataFrame):
            value = portable(value)
        elif isinstance(value, list):
            value = text(value) if value else None
        if value is not None:
            out[keys.safe_key(name)] = value
    return out


def plain(value: Any) -> Any:
    """Undo what a round trip through a file, lazy or not, does to small values."""
    if isinstance(value, Mapping) and not hasattr(value, "to_memory"):
        return {keys.original_name(name): plain(item) for name, item in value.items()}
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if hasattr(value, "compute"):
        value = value.compute()
    if isinstance(value, np.ndarray | np.generic) and (value.ndim == 0 or value.dtype.kind in "OUT"):
        return value.tolist()
    return value


def read_entry(adata: AnnData, key: str) -> dict[str, Any]:
    """A copy of one of our uns entries, or an empty one."""
    if key not in adata.uns:
        return {}
    entry = plain(adata.uns[key])
    if not isinstance(entry, dict) or "format_version" not in entry:
        raise ValueError(f"uns[{key!r}] was not written by vrmle. Move it, or use another key.")
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"uns[{key!r}] has format version {entry['format_version']}, and this vrmle reads up to "
            f"{FORMAT_VERSION}. Upgrade vrmle."
        )
    return upgrade(entry)


def read_setup(adata: AnnData) -> dict[str, Any]:
    return read_entry(adata, keys.SETUP)


def binned_coordinates(bins: AnnData) -> str:
    """The entry of the cells' obsm that these bins were made from."""
    return str(read_setup(bins).get("grid", {}).get("spatial_key", "spatial"))


def categorised(table: pd.DataFrame, **categories: Any) -> pd.DataFrame:
    """With the named columns as categories in the given order."""
    return table.assign(
        **{
            name: pd.Categorical(table[name], pd.Index(each, dtype=object).unique())
            for name, each in categories.items()
        }
    )
