"""The biologist's question as arrays: a region against others, or an axis such as a distance."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle._core.options import option
from vrmle._data.reading.annotations import MAX_LABELS, is_numeric, is_whole
from vrmle._data.reading.fields import column, in_memory
from vrmle._data.reading.labels import labels_in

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
        return cls(names, code, sparse.identity(len(names) + 1, format="csr")[code].tocsc())

    def question(self, group: int, reference: int | None) -> Question:
        inside = self.code == group
        others = self.shares[:, []]
        band = inside.astype(np.intp)
        if reference is not None:
            band[~inside & (self.code != reference)] = -1
            others = self.shares[:, np.setdiff1d(np.arange(len(self.names) + 1), [group, reference])]
        return Question(self.names[group], self.shares[:, [group]].toarray()[:, 0], band, others.toarray())


def read_regions(data: AnnData, groupby: str) -> Regions:
    """A bin on a border counts for each side by its cells there, unless the labels have been edited since binning."""
    labels = labels_in(data, groupby, "groupby")
    values = in_memory(data.obs).get(groupby)
    has_fractions = labels.shares is None and values is not None and is_numeric(values) and not is_whole(values)
    if has_fractions or not 0 < len(labels.names) <= 5 * MAX_LABELS:
        raise ValueError(
            f"obs[{groupby!r}] has {len(labels.names):,} distinct values. Pass a column of regions, or test numbers "
            "with vrmle.tl.gradient."
        )
    regions = Regions.of_labels(labels.codes, labels.names)
    if labels.shares is None:
        return regions
    inside = labels.shares[labels.names].to_numpy(np.float64)
    outside = np.maximum(1 - inside.sum(axis=1), 0)
    return replace(regions, shares=sparse.csc_matrix(np.column_stack([inside, outside])))


def read_axis(data: AnnData, along: str, max_distance: float | None) -> np.ndarray:
    values = column(in_memory(data.obs), along, "along")
    if not is_numeric(values):
        raise ValueError(
            f"obs[{along!r}] is not numeric. Measure a distance with vrmle.pp.distance, or compare labels with "
            "vrmle.tl.compare_regions."
        )
    if max_distance is not None and not (isinstance(max_distance, Real) and max_distance > 0):
        raise ValueError(f"{option('max_distance', max_distance)} is not allowed. Pass a positive number.")
    numbers = values.to_numpy(np.float64, na_value=np.nan)
    limit = max_distance or np.inf
    numbers = np.clip(numbers, -limit, limit)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def along_axis(name: str, values: np.ndarray, library: np.ndarray) -> Question:
    known = np.isfinite(values) & (library > 0)
    if not known.any() or np.ptp(values[known]) == 0:
        raise ValueError(
            f"{name!r} has no two different values where there are counts. Pass another column, or a larger "
            f"{option('max_distance')}."
        )
    near = values[known].min()
    far = values[known].max()
    edges = np.quantile(values[known], np.arange(1, N_BANDS) / N_BANDS, weights=library[known], method="inverted_cdf")
    # Many units may share either end: those that have the label, and those beyond the largest distance.
    edges = np.unique(np.where(edges < far, edges, values[known & (values < far)].max()))
    band = np.where(known, np.searchsorted(edges, values), -1)
    return Question(
        name, np.where(known, (values - near) / (far - near), np.nan), band, np.empty((len(band), 0)), (near, far)
    )
