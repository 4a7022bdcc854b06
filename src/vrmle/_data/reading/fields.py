"""Coordinates, samples, genes and tables, checked."""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import Doubt
from vrmle._core.options import option
from vrmle._data import keys

_AXES = {"x": "x", "col": "x", "column": "x", "y": "y", "row": "y", "z": "z"}
#: Binning takes the mean of truths, as of any numbers.
TRUTHS = {"False": "0", "True": "1"}

#: One name, several, or a mask.
Genes = str | Iterable[str] | Iterable[bool]


def check_anndata(adata: Any) -> None:
    if not isinstance(adata, AnnData):
        raise TypeError(
            f"Expected an AnnData, but got {type(adata).__name__}. Read a run's folder with vrmle.io.read, "
            "or bin a SpatialData with vrmle.pp.bin_cells."
        )


def in_memory(table: Any) -> pd.DataFrame:
    """``obs`` or ``var`` as a DataFrame, even when it was read lazily."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def suggest(name: Any, choices: Iterable[Any]) -> str:
    """A sentence with the closest choices, ignoring case, or else the first few."""
    lower = {str(choice).lower(): str(choice) for choice in choices}
    close = [lower[match] for match in difflib.get_close_matches(str(name).lower(), lower)]
    if close:
        return f"Did you mean {' or '.join(map(repr, close))}?"
    return f"The choices are {list(lower.values())[:8]}{' and more' if len(lower) > 8 else ''}."


def column(obs: pd.DataFrame, name: str, argument: str) -> pd.Series:
    if name not in obs:
        raise KeyError(f"{option(argument, name)} is not a column of obs. {suggest(name, obs.columns)}")
    return obs[name]


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Columns that are named after the axes, as in ``center_y`` or ``imagecol``, are taken by name."""

    def axis(name: object) -> str:
        words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])|(?<=image)", "_", str(name)).lower()))
        found = {_AXES[word] for word in words if word in _AXES}
        return found.pop() if len(found) == 1 else "?"

    axes = [axis(name) for name in table.columns]
    if axes.count("x") != 1 or axes.count("y") != 1:
        return table
    return table.iloc[:, [axes.index(name) for name in "xyz" if name in axes]]


def read_coordinates(adata: AnnData, spatial_key: str) -> np.ndarray:
    if spatial_key not in adata.obsm:
        raise KeyError(
            f"There are no coordinates in obsm[{spatial_key!r}]. Put x and y there, or pass {option('spatial_key')}; "
            f"obsm has {list(adata.obsm)}."
        )
    stored = adata.obsm[spatial_key]
    stored = in_memory(stored) if hasattr(stored, "to_memory") else stored
    try:
        xy = np.asarray(_in_order(stored) if isinstance(stored, pd.DataFrame) else stored, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"obsm[{spatial_key!r}] is not numeric ({error}). Store x and y as numbers.") from error
    if xy.ndim != 2 or xy.shape[1] not in (2, 3):
        raise ValueError(f"obsm[{spatial_key!r}] has shape {xy.shape}. It needs two columns, x and y.")
    missing = int((~np.isfinite(xy[:, :2])).any(axis=1).sum())
    if missing:
        raise ValueError(
            f"{missing:,} of {len(xy):,} rows have NaN or infinite coordinates in obsm[{spatial_key!r}]. "
            f"Drop them: adata[np.isfinite(adata.obsm[{spatial_key!r}]).all(axis=1)]."
        )
    return xy[:, :2]


def doubts_about_coordinates(adata: AnnData, spatial_key: str) -> Iterator[Doubt]:
    if spatial_key in adata.obsm and adata.obsm[spatial_key].shape[1] == 3:
        yield Doubt(
            f"obsm[{spatial_key!r}] has three columns; the third (z) is ignored. If it separates sections, "
            f"put them in an obs column and pass {option('library_key')}."
        )


def read_labels(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Codes (-1 where missing) and names of the labels in use: in a categorical's order, otherwise sorted."""
    if not isinstance(values.dtype, pd.CategoricalDtype) and values.dtype == object:
        values = values.astype(str).where(values.notna())
    codes, names = pd.factorize(values, sort=True)
    return codes, [str(name) for name in names]


def find_label(label: Any, names: list[str], argument: str) -> int:
    """Its place among ``names``. A number may be given as a number or as text, and True and False are 1 and 0."""
    text = str(label)
    number = TRUTHS.get(text, text.removesuffix(".0"))
    spellings = [text, number, f"{number}.0", *(word for word in TRUTHS if TRUTHS[word] == number)]
    for spelling in spellings:
        if spelling in names:
            return names.index(spelling)
    raise KeyError(f"{option(argument, label)} is not among the labels. {suggest(label, names)}")


def read_samples(obs: pd.DataFrame, library_key: str | None) -> tuple[np.ndarray, list[str]]:
    if library_key is None:
        return np.zeros(len(obs), dtype=np.intp), ["sample"]
    codes, names = read_labels(column(obs, library_key, "library_key"))
    if (codes < 0).any():
        raise ValueError(f"{(codes < 0).sum():,} rows have no sample in obs[{library_key!r}]. Label or drop them.")
    return codes, names


def as_numbers(values: pd.Series) -> np.ndarray:
    """NaN where there is none. It is a copy, since pandas lends its arrays read-only."""
    return np.array(pd.to_numeric(values, errors="coerce").to_numpy(np.float64, na_value=np.nan))


def read_depth(obs: pd.DataFrame, name: str) -> np.ndarray:
    """A column of library sizes or cell counts."""
    values = as_numbers(column(obs, name, "library_size"))
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"obs[{name!r}] has missing, negative or non-numeric values. Correct or remove the column.")
    return values


def check_gene_names(names: pd.Index) -> None:
    if not names.is_unique:
        raise ValueError(
            f"Gene names are duplicated: {list(names[names.duplicated()].unique()[:5])}. "
            "Call adata.var_names_make_unique() first."
        )


def as_names(names: str | Iterable[str] | None) -> list[str]:
    """One name or many, as a list without repeats."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(dict.fromkeys(names))


def gene_names(adata: AnnData, genes: Genes) -> list[str]:
    """Names as given, or from a mask. A Series is matched by its index, since results are in another order than var."""
    if isinstance(genes, pd.Series) and pd.api.types.is_bool_dtype(genes):
        return as_names(genes[genes].index)
    values: list[Any] = [genes] if isinstance(genes, str) else list(genes)
    if not values or not all(isinstance(value, bool | np.bool_) for value in values):
        return as_names(values)
    if len(values) != adata.n_vars:
        raise ValueError(f"The mask has {len(values):,} entries for {adata.n_vars:,} genes. Pass the genes' names.")
    return as_names(adata.var_names[values])


def find_genes(adata: AnnData, genes: Genes | None) -> np.ndarray:
    """Column numbers of ``genes``, or of all genes."""
    check_gene_names(adata.var_names)
    if genes is None:
        return np.arange(adata.n_vars)
    names = gene_names(adata, genes)
    if not names:
        raise ValueError("No genes were given. Name at least one.")
    found = adata.var_names.get_indexer(names)
    if (found < 0).any():
        unknown = [name for name, index in zip(names, found, strict=True) if index < 0]
        noun = adata.uns.get(keys.SETUP, {}).get("features", "gene")
        others = f" Also unknown: {unknown[1:6]}." if unknown[1:] else ""
        hint = _other_name(adata, unknown[0]) or suggest(unknown[0], adata.var_names)
        raise KeyError(f"Unknown {noun} {unknown[0]!r}: not in var_names. {hint}{others}")
    return found


def names_of_genes(adata: AnnData, columns: np.ndarray) -> pd.Index:
    """As the index of a table of results."""
    return pd.Index(adata.var_names[columns], dtype=object).rename(None)


def _other_name(adata: AnnData, name: str) -> str:
    for label, values in in_memory(adata.var).items():
        if values.dtype.kind in "OU" and (matches := adata.var_names[(values.astype(str) == name).to_numpy()]).size:
            return f"It is in var[{label!r}], for the gene {matches[0]!r}. Use that name, or make the column var_names."
    return ""


def link_columns(adata: AnnData) -> list[str]:
    """Those that tie a SpatialData's table to its elements."""
    links = adata.uns.get("spatialdata_attrs", {})
    return [str(links[name]) for name in ("region_key", "instance_key") if name in links]


def check_column_name(adata: AnnData, name: Any, library_key: str | None) -> None:
    """For a column that is about to be written to obs."""
    if isinstance(name, str) and name in link_columns(adata):
        raise ValueError(f"obs[{name!r}] links this table to its SpatialData. Pass another key_added.")
    if (
        not isinstance(name, str)
        or not name
        or keys.safe_key(name) != name
        or name in (library_key, keys.N_CELLS, keys.LIBRARY_SIZE, *keys.GRID_COLUMNS)
    ):
        raise ValueError(f"key_added={name!r} cannot be used. Pass a plain name of your own, without '/'.")


def find_labels(labels: Any, names: list[str], argument: str) -> list[int]:
    """The places of one label or several, or of all if there are none."""
    if labels is None:
        return list(range(len(names)))
    several = isinstance(labels, Iterable) and not isinstance(labels, str)
    if not (numbers := sorted({find_label(label, names, argument) for label in (labels if several else [labels])})):
        raise ValueError(f"No {argument} were given. Name at least one.")
    return numbers
