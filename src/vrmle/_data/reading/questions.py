"""The biologist's question as arrays: a region against others, or an axis such as a distance."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.reading.annotations import MAX_LABELS, UNLABELLED, is_numeric, is_whole
from vrmle._data.reading.fields import column, in_memory, read_labels

#: A gradient's profile has this many bands, of equal library size.
N_BANDS = 16
REST = "rest"


@dataclass(frozen=True)
class Question:
    name: str
    #: From zero to one for each unit: its share inside the region, or its place along the axis. NaN holds it out.
    x: np.ndarray
    #: The band in which each unit's counts are pooled, or -1. A region is band one, and its reference band zero.
    band: np.ndarray
    #: Regions that are neither, (units, regions). They get terms of their own.
    others: np.ndarray
    #: For an axis, its values at x = 0 and x = 1.
    ends: tuple[float, float] | None = None


@dataclass(frozen=True)
class Regions:
    """Each unit's region, and the share of its library that comes from each. The last is outside all of them."""

    names: list[str]
    code: np.ndarray
    shares: sparse.csc_matrix

    @classmethod
    def of_labels(cls, code: np.ndarray, names: list[str]) -> "Regions":
        code = np.where(code < 0, len(names), code)
        return cls(
            names,
            code,
            sparse.csc_matrix((np.ones(len(code)), (np.arange(len(code)), code)), (len(code), len(names) + 1)),
        )

    def question(self, group: int, reference: int | None) -> Question:
        inside, others = self.code == group, self.shares[:, []]
        band = inside.astype(np.intp)
        if reference is not None:
            band[~inside & (self.code != reference)] = -1
            others = self.shares[:, np.setdiff1d(np.arange(len(self.names) + 1), [group, reference])]
        return Question(self.names[group], self.shares[:, [group]].toarray()[:, 0], band, others.toarray())


def read_regions(data: AnnData, groupby: str) -> Regions:
    """A bin on a border counts for each side by its cells there, unless its label has been edited since binning."""
    values = column(in_memory(data.obs), groupby, "groupby")
    stored = data.obsm.get(keys.composition_key(groupby))
    table = None if stored is None else in_memory(stored).rename(columns=keys.original_name)
    if is_numeric(values) and table is not None:  # binning turns cluster numbers into their means
        values = table.idxmax(axis=1).replace(UNLABELLED, None)
    code, names = read_labels(values)
    if not 0 < len(names) <= 5 * MAX_LABELS or (is_numeric(values) and not is_whole(values)):
        raise ValueError(
            f"obs[{groupby!r}] has {len(names):,} distinct values. Pass a column of regions, or test numbers with "
            "vrmle.tl.gradient."
        )
    regions = Regions.of_labels(code, names)
    if table is None or not set(names) <= set(table.columns):
        return regions
    shares = table[names].to_numpy(np.float64)
    shares = np.column_stack([shares, np.maximum(1 - shares.sum(axis=1), 0)])
    # A cell without counts adds no share, so a few bins may lack their own label's.
    agrees = np.isfinite(shares).all() and np.mean(shares[np.arange(len(code)), regions.code] < 1e-9) <= 0.002
    return replace(regions, shares=sparse.csc_matrix(shares)) if agrees else regions


def read_axis(data: AnnData, along: str, max_distance: float | None) -> np.ndarray:
    values = column(in_memory(data.obs), along, "along")
    if not is_numeric(values):
        raise ValueError(
            f"obs[{along!r}] is not numeric. Measure a distance with vrmle.pp.distance, or compare labels with "
            "vrmle.tl.compare_regions."
        )
    if max_distance is not None and not (isinstance(max_distance, Real) and max_distance > 0):
        raise ValueError(f"{option('max_distance', max_distance)} is not allowed. Pass a positive number.")
    numbers, limit = values.to_numpy(np.float64, na_value=np.nan), max_distance or np.inf
    numbers = np.clip(numbers, -limit, limit)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def along_axis(name: str, values: np.ndarray, library: np.ndarray) -> Question:
    known = np.isfinite(values) & (library > 0)
    if not known.any() or np.ptp(values[known]) == 0:
        raise ValueError(
            f"{name!r} has no two different values where there are counts. Pass another column, or a larger "
            f"{option('max_distance')}."
        )
    near, far = values[known].min(), values[known].max()
    edges = np.quantile(values[known], np.arange(1, N_BANDS) / N_BANDS, weights=library[known], method="inverted_cdf")
    # Many units may share either end: those that have the label, and those beyond the largest distance.
    edges = np.unique(np.where(edges < far, edges, values[known & (values < far)].max()))
    band = np.where(known, np.searchsorted(edges, values), -1)
    return Question(
        name, np.where(known, (values - near) / (far - near), np.nan), band, np.empty((len(band), 0)), (near, far)
    )
