"""Build the design matrix from the stored choice of covariates."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.layout import Layout, describe_extent
from vrmle._core.icar.model import MIN_DF, TooFewUnitsError
from vrmle._core.linalg.columns import Columns, Groups, independent
from vrmle._core.linalg.design import independent_columns
from vrmle._core.log import Doubt, Note, Notice
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.building.measure import exposure_of
from vrmle._data.keeping import entries
from vrmle._data.keeping.update import Update
from vrmle._data.reading.annotations import MAX_LABELS, UNLABELLED, are_numbered_labels, is_numeric, is_whole
from vrmle._data.reading.fields import as_names, column, in_memory, read_depth, read_labels, suggest
from vrmle._data.reading.labels import has_shares, labels_in, shares_after_renaming
from vrmle._data.reading.matrix import load_csr

_MOST_SAMPLES_SPELT_OUT = 32
_LABEL_NAME = re.compile("clust|leiden|louvain|kmeans|type|class|label|niche|domain|region|batch|fov", re.I)

#: Columns with their names.
Named = list[tuple[str, np.ndarray]]


@dataclass(frozen=True)
class Design:
    matrix: Columns
    names: list[str]
    #: For the spatial test, which leaves the coordinates out: the user's columns.
    covariates: np.ndarray
    #: Likewise: log library size and log cell count, where there are any.
    depth: np.ndarray
    n_cells: np.ndarray
    library: np.ndarray | None
    #: What the counts are measured against: the library, or in proportion to the cells or the area.
    exposure: np.ndarray | None
    #: The arguments of :func:`covariates` that made it.
    recipe: dict[str, Any]
    #: The user's covariates that add nothing to the others.
    dropped: list[str] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    def only(self, rows: np.ndarray) -> "Design":
        """The given rows, which are all of one sample."""
        numbers = self.matrix.index[self.matrix.groups.of_unit[rows[0]]]
        slots = np.argsort(numbers)[(numbers < 0).sum() :]
        values = self.matrix.values[np.ix_(slots, rows)].T
        keep = independent_columns(values)
        names = [self.names[number] for number in numbers[slots][keep]]
        library = None if self.library is None else self.library[rows]
        exposure = None if self.exposure is None else self.exposure[rows]
        parts = self.covariates[rows], self.depth[rows], self.n_cells[rows]
        return Design(Columns.of(values[:, keep]), names, *parts, library, exposure, self.recipe)


def chosen_covariates(extra: str | Sequence[str] | None, composition: str | None) -> dict[str, Any]:
    """Those of the two that a step was given."""
    given = {"extra": None if extra is None else as_names(extra), "composition": composition}
    return {name: value for name, value in given.items() if value is not None}


def choose_recipe(bins: AnnData, chosen: dict[str, Any]) -> dict[str, Any]:
    """The stored choice of covariates, with those that are ``chosen`` now in their place."""
    recipe = entries.read_setup(bins).get("design", {}) | chosen
    return {name: value for name, value in recipe.items() if value is not None}


def recipe_in_force(bins: AnnData, screened: dict[str, Any] | None) -> dict[str, Any]:
    """For a step beside a screen: the covariates that were ``screened``, unless ``pp.covariates`` has run since."""
    setup = entries.read_setup(bins)
    was_chosen_since = "design" in setup and "chosen_by" not in setup
    return setup.get("design", {}) if screened is None or was_chosen_since else screened


def doubts_about_recipe(bins: AnnData, key: str, chosen: dict[str, Any]) -> Iterator[Doubt]:
    """Covariates that were given to a run under another key may have been forgotten."""
    setup = entries.read_setup(bins)
    stored = setup.get("design", {})
    for name, other in setup.get("chosen_by", {}).items():
        if name not in chosen and other != key and stored.get(name):
            yield Doubt(
                f"{name}={stored[name]!r} was passed to the run under key {other!r}, and is still in force here. To "
                "turn it off, run vrmle.pp.covariates(bins). To keep it without this warning, pass it to that "
                "function."
            )


def keep_design(update: Update, bins: AnnData, design: Design) -> None:
    """Its covariates stay in force for later steps."""
    update.obsm[keys.DESIGN] = _to_inspect(design, bins.obs_names)
    update.setup |= {"design": design.recipe, "dropped": design.dropped}


def keep_choice(update: Update, bins: AnnData, design: Design, key: str, chosen: dict[str, Any]) -> None:
    """The same for a screen or a fit, which also notes the key under which each covariate was chosen."""
    keep_design(update, bins, design)
    named = dict.fromkeys(chosen.keys() & {"extra", "composition"}, key)
    update.setup["chosen_by"] = entries.read_setup(bins).get("chosen_by", {}) | named


def inputs_of(recipe: dict[str, Any]) -> list[str]:
    """The columns of obs and the tables of obsm from which the user's covariates may come."""
    composition = recipe.get("composition")
    return [
        *recipe.get("extra", []),
        *([] if composition is None else [keys.composition_key(composition), composition]),
    ]


def build_design(bins: AnnData, layout: Layout, recipe: dict[str, Any], library: np.ndarray | None) -> Design:
    """The design that ``recipe`` gives on today's bins."""
    obs = in_memory(bins.obs)
    recipe = {"extra": [], "composition": None, "coordinates": True} | recipe
    n_cells = np.maximum(read_depth(obs, keys.N_CELLS), 1) if layout.has_cells else np.ones(len(obs))

    # Any term for depth would turn an amount back into something like a share.
    is_share = "relative_to" not in recipe
    depth = []
    if is_share and library is not None:
        depth.append(("log_library_size", np.log1p(library / n_cells)))
    if is_share and layout.has_cells:
        depth.append(("log_n_cells", np.log1p(n_cells)))
    asked = [pair for name in recipe["extra"] for pair in _extra(obs, name)]
    notices: list[Notice] = [doubt for name in recipe["extra"] for doubt in _doubts_about_slope(bins, obs, name)]
    if (name := recipe["composition"]) is not None:
        shares, about_shares = _composition(bins, obs, layout, name)
        asked += _without_reference(name, shares)
        notices += about_shares

    design = _assemble(layout, recipe, depth, asked, n_cells, library)
    if len(set(design.names)) < len(design.names):
        raise ValueError(f"Two covariates share a name in {design.names}. Rename the obs column that you passed.")
    dropped = [name for name, _ in asked if name not in design.names]
    return replace(design, exposure=exposure_of(bins, layout, recipe, library), dropped=dropped, notices=notices)


def doubts_about_design(design: Design) -> Iterator[Doubt]:
    if design.dropped:
        yield Doubt(f"Dropped redundant covariates {design.dropped}: they are collinear with the others.")


def _assemble(
    layout: Layout, recipe: dict[str, Any], depth: Named, asked: Named, n_cells: np.ndarray, library: np.ndarray | None
) -> Design:
    """The columns are in the order: each sample's level, depth, each sample's x and y, and the user's."""
    n = len(layout.xy)
    n_samples = len(layout.sample_names)
    suffixes = [""] if n_samples == 1 else [f"[{name}]" for name in layout.sample_names]
    axes = "xy" if recipe["coordinates"] else ""
    names = [f"intercept{suffix}" for suffix in suffixes] + [name for name, _ in depth]
    first_trend = len(names)
    names += [axis + suffix for suffix in suffixes for axis in axes]
    shared = [*range(n_samples, first_trend), *range(len(names), len(names) + len(asked))]
    names += [name for name, _ in asked]
    if n < len(names) + MIN_DF:
        raise TooFewUnitsError(
            f"Too few bins: there are {n}, and a design of {len(names)} columns needs at least {len(names) + MIN_DF}. "
            f"{describe_extent(layout.xy)}. Use a smaller {option('bin_size')} or fewer covariates."
        )

    trends = first_trend + np.arange(n_samples * len(axes)).reshape(n_samples, len(axes))
    index = np.column_stack([np.arange(n_samples), trends, np.tile(np.array(shared, dtype=int), (n_samples, 1))])
    values = np.array([np.ones(n), *layout.xy.T[: len(axes)], *(column for _, column in depth + asked)])
    matrix = Columns(values, index, len(shared), Groups(layout.sample))
    if n_samples == 1:
        matrix = Columns.of(matrix.dense())
    keep = independent(matrix, np.ones(n, dtype=bool))
    depth_columns, covariates = np.split(values[1 + len(axes) :].T, [len(depth)], axis=1)
    kept = [name for name, used in zip(names, keep, strict=True) if used]
    return Design(matrix.keeping(keep), kept, covariates, depth_columns, n_cells, library, library, recipe)


def _to_inspect(design: Design, index: pd.Index) -> pd.DataFrame:
    """With many samples nearly all of the design is zeros, so their intercepts share a column, as do their x and y."""
    matrix = design.matrix
    names = [keys.safe_key(name) for name in design.names]
    if len(matrix.index) <= _MOST_SAMPLES_SPELT_OUT:
        return pd.DataFrame(matrix.dense(), index, names)
    own = [
        names[column].partition("[")[0] for column in matrix.index.max(axis=0)[: len(matrix.values) - matrix.n_shared]
    ]
    return pd.DataFrame(matrix.values.T, index, own + [names[column] for column in matrix.shared])


def _column_of_extra(obs: pd.DataFrame, name: str) -> pd.Series:
    return column(obs, name if name in obs else keys.safe_key(name), "extra")


def _extra(obs: pd.DataFrame, name: str) -> Named:
    values = _column_of_extra(obs, name)
    if not is_numeric(values):
        return _without_reference(name, _indicators(name, values))
    numbers = values.to_numpy(np.float64, na_value=np.nan)
    _check_complete(name, ~np.isfinite(numbers))
    return [(name, numbers)]


def _doubts_about_slope(bins: AnnData, obs: pd.DataFrame, name: str) -> Iterator[Doubt]:
    values = _column_of_extra(obs, name)
    if not (is_numeric(values) and _LABEL_NAME.search(name) and values.nunique() > 2):
        return
    if keys.composition_key(name) in bins.obsm or are_numbered_labels(name, values):
        yield Doubt(
            f"{option('extra', name)} is fitted as a slope on its numbers, but they look like labels. Pass "
            f"{option('composition', name)}, or make the column categorical."
        )


def _indicators(name: str, values: pd.Series) -> pd.DataFrame:
    codes, labels = read_labels(values)
    _check_complete(name, codes < 0)
    if len(labels) > MAX_LABELS:
        raise ValueError(f"obs[{name!r}] has {len(labels):,} labels; at most {MAX_LABELS} can be used. Merge them.")
    return pd.DataFrame(codes[:, None] == np.arange(len(labels)), columns=labels)


def _check_complete(name: str, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(f"Covariate {name!r} is NaN or infinite in {missing.sum():,} rows. Fill or drop those rows.")


def _composition(bins: AnnData, obs: pd.DataFrame, layout: Layout, name: str) -> tuple[pd.DataFrame, list[Notice]]:
    """Each type's share of each unit."""
    was_binned = name in obs and (keys.composition_key(name) in bins.obsm or has_shares(bins, name))
    if not was_binned:
        return _as_shares(name, _composition_as_given(bins, obs, layout, name))
    labels = labels_in(bins, name, "composition")
    shares = shares_after_renaming(bins, name, labels) if labels.shares is None else labels.shares
    if shares is not None:
        return shares, []
    doubt = Doubt(
        f"obs[{name!r}] has been edited since binning, so each bin counts wholly for its label. To allow for the mix "
        "of types within the bins, edit the cells' column and bin them again."
    )
    names = np.array([*labels.names, UNLABELLED])
    return _indicators(name, pd.Series(names[labels.codes])), [doubt]


def _composition_as_given(bins: AnnData, obs: pd.DataFrame, layout: Layout, name: str) -> pd.DataFrame:
    for key in (keys.composition_key(name), name):
        if key in bins.obsm:
            stored = bins.obsm[key]
            table = in_memory(stored) if hasattr(stored, "columns") else pd.DataFrame(load_csr(stored).toarray())
            _check_complete(name, ~np.isfinite(table.to_numpy(np.float64)).all(axis=1))
            return table
    if name in obs and layout.shape == "points" and (not is_numeric(obs[name]) or is_whole(obs[name])):
        return _indicators(name, obs[name])
    labelled = [label for label in obs if not is_numeric(obs[label])]
    raise KeyError(
        f"{option('composition', name)} is neither an obsm entry nor a categorical column of the cells with at most "
        f"{MAX_LABELS} labels. Binning carries over labels, cluster numbers and tables of proportions; "
        f"anything else in obsm is dropped. {suggest(name, labelled)}"
    )


def _as_shares(name: str, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Notice]]:
    """A gene's share of the library is linear in the types' shares, and not in their numbers of cells."""
    values = table.to_numpy(np.float64)
    totals = values.sum(axis=1)
    if (values < -1e-6).any():
        doubt = Doubt(
            f"{option('composition', name)} has negative values, so they are not proportions. They are used as plain "
            "covariates, which may not account for the cell types. Pass each type's share."
        )
        return table, [doubt]
    if totals.max() > 1.05 and table.shape[1] > 1:
        note = Note(f"The rows of {option('composition', name)} sum to more than one: dividing each by its sum.")
        return table.div(np.where(totals > 0, totals, 1), axis=0), [note]
    return table, []


def _without_reference(name: str, shares: pd.DataFrame) -> Named:
    """Shares that sum to one repeat the intercept, so the largest is the reference and is left out."""
    values = shares.to_numpy(np.float64)
    totals = np.abs(values).sum(axis=0)
    keep = totals > 0
    if np.allclose(values.sum(axis=1), 1, rtol=0, atol=1e-4):
        keep[totals.argmax()] = False
    return [(f"{name}[{keys.original_name(str(shares.columns[j]))}]", values[:, j]) for j in np.flatnonzero(keep)]
