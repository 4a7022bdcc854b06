"""Build the design matrix from the stored choice of covariates."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.layout import Layout, describe_extent
from vrmle._core.icar.model import MIN_DF, TooFewUnitsError
from vrmle._core.linalg.design import independent_columns
from vrmle._data import storage
from vrmle._data.annotations import MAX_LABELS, is_numeric
from vrmle._data.fields import column, in_memory, read_depth, read_labels, suggest
from vrmle._data.matrix import load_csr


@dataclass(frozen=True)
class Design:
    matrix: np.ndarray
    names: list[str]
    #: For the spatial test, which leaves the coordinates out: the levels and the user's columns.
    covariates: np.ndarray
    #: Likewise: log library size and log cell count, where there are any.
    depth: np.ndarray
    n_cells: np.ndarray
    library: np.ndarray | None
    #: The arguments of :func:`covariates` that made it.
    recipe: dict[str, Any]


def build_design(
    bins: AnnData,
    layout: Layout,
    recipe: dict[str, Any],
    counts: sparse.csr_matrix | None,
    update: storage.Update,
    warn_again: bool = False,
) -> Design:
    """The design that ``recipe`` gives on today's bins, recorded in ``update``."""
    obs = in_memory(bins.obs)
    recipe = {"extra": [], "composition": None, "coordinates": True} | recipe
    n_cells = np.ones(len(obs)) if layout.shape == "points" else np.maximum(read_depth(obs, storage.N_CELLS), 1)
    library = read_depth(obs, storage.LIBRARY_SIZE) if storage.LIBRARY_SIZE in obs else None
    if library is None and counts is not None:
        library = update.obs[storage.LIBRARY_SIZE] = np.asarray(counts.sum(axis=1, dtype=np.float64)).ravel()

    suffixes = [""] if len(layout.sample_names) == 1 else [f"[{name}]" for name in layout.sample_names]
    inside = {suffix: (layout.sample == s).astype(np.float64) for s, suffix in enumerate(suffixes)}
    levels = [(f"intercept{suffix}", ones) for suffix, ones in inside.items()]
    depth = []
    if library is not None:
        depth.append(("log_library_size", np.log1p(library / n_cells)))
    if layout.shape != "points":
        depth.append(("log_n_cells", np.log1p(n_cells)))
    trends = [
        (f"{axis}{suffix}", ones * values)
        for suffix, ones in inside.items()
        for axis, values in zip("xy", layout.xy.T, strict=True)
        if recipe["coordinates"]
    ]
    asked = [pair for name in recipe["extra"] for pair in _from_obs(obs, name, "extra")]
    if recipe["composition"] is not None:
        asked += _composition(bins, obs, layout, recipe["composition"])

    names, columns = zip(*levels, *depth, *trends, *asked, strict=True)
    if len(obs) < len(names) + MIN_DF:
        raise TooFewUnitsError(
            f"Too few bins: there are {len(obs)}, and a design of {len(names)} columns needs at least "
            f"{len(names) + MIN_DF}. {describe_extent(layout.xy)}. Use a smaller bin_size or fewer covariates."
        )
    matrix = np.column_stack(columns)
    keep = independent_columns(matrix)
    dropped = [names[j] for j in range(len(names) - len(asked), len(names)) if not keep[j]]
    if dropped and (warn_again or dropped != storage.read_setup(bins).get("dropped")):
        warnings.warn(f"Dropped redundant covariates {dropped}: they are collinear with the others.", stacklevel=3)
    kept = [name for name, used in zip(names, keep, strict=True) if used]
    if len(set(kept)) < len(kept):
        raise ValueError(f"Two covariates share a name in {kept}. Rename the obs column that you passed.")

    for_test = np.column_stack([values for _, values in levels + asked])
    depth_columns = matrix[:, len(levels) : len(levels) + len(depth)]
    design = Design(matrix[:, keep], kept, for_test, depth_columns, n_cells, library, recipe)
    update.obsm[storage.DESIGN] = pd.DataFrame(design.matrix, obs.index, [storage.safe_key(name) for name in kept])
    update.setup |= {"design": recipe, "dropped": dropped}
    update.setup |= {"library_key": layout.library_key, "spatial_key": layout.spatial_key}
    return design


def _from_obs(obs: pd.DataFrame, name: str, argument: str) -> list[tuple[str, np.ndarray]]:
    values = column(obs, name if name in obs else storage.safe_key(name), argument)
    if is_numeric(values):
        numbers = values.to_numpy(np.float64, na_value=np.nan)
        _check_complete(name, ~np.isfinite(numbers))
        return [(name, numbers)]
    codes, labels = read_labels(values)
    _check_complete(name, codes < 0)
    if len(labels) > MAX_LABELS:
        raise ValueError(f"obs[{name!r}] has {len(labels):,} labels; at most {MAX_LABELS} can be used. Merge them.")
    return _without_reference(name, pd.DataFrame(codes[:, None] == np.arange(len(labels)), columns=labels))


def _check_complete(name: str, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(f"Covariate {name!r} is NaN or infinite in {missing.sum():,} rows. Fill or drop those rows.")


def _composition(bins: AnnData, obs: pd.DataFrame, layout: Layout, name: str) -> list[tuple[str, np.ndarray]]:
    for key in (storage.composition_key(name), name):
        if key in bins.obsm:
            stored = bins.obsm[key]
            table = in_memory(stored) if hasattr(stored, "columns") else pd.DataFrame(load_csr(stored).toarray())
            _check_complete(name, ~np.isfinite(table.to_numpy(np.float64)).all(axis=1))
            return _without_reference(name, table)
    if name in obs and layout.shape == "points" and not is_numeric(obs[name]):
        return _from_obs(obs, name, "composition")
    labelled = [label for label in obs if not is_numeric(obs[label])]
    raise KeyError(
        f"composition={name!r} is neither an obsm entry nor a categorical column of the cells with at most "
        f"{MAX_LABELS} labels. Add it to the cells before binning; make numbered clusters categorical with "
        f".astype('category'). {suggest(name, labelled)}"
    )


def _without_reference(name: str, shares: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    """Shares that sum to one repeat the intercept, so the largest is the reference and is left out."""
    values = shares.to_numpy(np.float64)
    totals = np.abs(values).sum(axis=0)
    keep = totals > 0
    if np.allclose(values.sum(axis=1), 1, rtol=0, atol=1e-4):
        keep[totals.argmax()] = False
    return [(f"{name}[{storage.original_name(str(shares.columns[j]))}]", values[:, j]) for j in np.flatnonzero(keep)]
