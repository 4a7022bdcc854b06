"""A column of labels as the user means it, also after binning and after edits.

Binning gives a bin its cells' commonest label, or the mean if the labels are numbers, and keeps each label's share in a
table in obsm. The user may have changed the column since. The table counts only for as long as it fits the column.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.reading.annotations import UNLABELLED, is_numeric, is_whole
from vrmle._data.reading.fields import TRUTHS, column, in_memory, read_labels
from vrmle._data.reading.layout import are_bins

#: A cell without counts adds no share, so this part of the bins may lack their own label's without any edit.
_ASTRAY = 0.002
#: Such cells move a mean of numbers more often than they decide the commonest label.
_ASTRAY_OF_NUMBERS = 0.05


@dataclass(frozen=True)
class Labels:
    #: Each unit's number among the ``names``, or -1.
    codes: np.ndarray
    names: list[str]
    #: For bins, the share of each label and of the unlabelled cells. It is ``None`` if it is not known.
    shares: pd.DataFrame | None = None


def labels_in(data: AnnData, name: str, argument: str) -> Labels:
    """``argument`` is the name by which the user gave the column."""
    obs = in_memory(data.obs)
    values = column(obs, name if name in obs else keys.safe_key(name), argument)
    for table in _tables_for(data, name):
        if (found := _with_shares(values, table)) is not None:
            return found
    if are_bins(obs) and _has_means(values, keys.composition_key(name) in data.obsm):
        raise ValueError(
            f"obs[{name!r}] has {values.nunique():,} distinct values, with fractions: a bin holds the mean of its "
            "cells' numbers. If they are labels, edit them on the cells and make that column categorical before you "
            "bin. To test numbers, use vrmle.tl.gradient."
        )
    return Labels(*read_labels(values))


def has_shares(data: AnnData, name: str) -> bool:
    """Whether binning has left a table of shares that fits this column."""
    values = in_memory(data.obs)[name]
    return any(_with_shares(values, table) is not None for table in _tables_for(data, name))


def shares_after_renaming(data: AnnData, name: str, labels: Labels) -> pd.DataFrame | None:
    """The shares of a column whose labels were renamed or merged as wholes. ``None`` after any other edit."""
    today = pd.Series(np.array([*labels.names, UNLABELLED], dtype=object)[labels.codes])
    for table in _tables_for(data, name):
        became = today.groupby(table.fillna(0).idxmax(axis=1).to_numpy()).agg(lambda own: own.mode()[0])
        merged = table.rename(columns=became).T.groupby(level=0, sort=False).sum().T
        if (found := _with_shares(today.where(labels.codes >= 0), merged)) is not None:
            return found.shares
    return None


def _tables_for(data: AnnData, name: str) -> Iterator[pd.DataFrame]:
    """Its own table. If it has none it may have been renamed, and own one of those whose columns are gone."""
    own = keys.composition_key(name)
    taken = {keys.composition_key(other) for other in data.obs.columns}
    orphans = [key for key in data.obsm if key.startswith(keys.composition_key("")) and key not in taken]
    for key in [own] if own in data.obsm else orphans:
        if hasattr(data.obsm[key], "columns"):
            yield in_memory(data.obsm[key]).rename(columns=lambda header: keys.original_name(str(header)))


def _numbers_of(names: list[str]) -> np.ndarray:
    """NaN for a name that is no number."""
    return np.asarray(pd.to_numeric([TRUTHS.get(name, name) for name in names], errors="coerce"), dtype=np.float64)


def _as_numbers(values: pd.Series) -> np.ndarray | None:
    """Also of numbers that have been made categories or text. ``None`` if they are other labels."""
    if is_numeric(values):
        return values.to_numpy(np.float64, na_value=np.nan)
    codes, names = read_labels(values)
    numbers = _numbers_of(names)
    return np.append(numbers, np.nan)[codes] if np.isfinite(numbers).all() else None


def _has_means(values: pd.Series, was_numbered: bool) -> bool:
    if is_numeric(values):
        return not is_whole(values)
    numbers = _as_numbers(values) if was_numbered else None
    return numbers is not None and not is_whole(pd.Series(numbers))


def _with_shares(values: pd.Series, table: pd.DataFrame) -> Labels | None:
    """``None`` if the table does not fit."""
    if not np.isfinite(table.to_numpy(np.float64)).all():
        table = table.fillna(0)  # concatenation leaves a gap where a sample lacks a label
    labelled = table.drop(columns=UNLABELLED, errors="ignore")
    label_numbers = _numbers_of(list(labelled.columns))
    are_whole = len(label_numbers) > 0 and bool((label_numbers % 1 == 0).all())
    if are_whole and (is_numeric(values) or _has_means(values, was_numbered=True)):
        return _of_means(np.asarray(_as_numbers(values)), table, label_numbers)

    codes, names = read_labels(values)
    if not set(names) <= set(table.columns):
        return None
    own = table[names].to_numpy(np.float64)
    own = np.column_stack([own, 1 - own.sum(axis=1)])  # the code -1 picks the last column
    is_astray = own[np.arange(len(codes)), codes] < 1e-9
    if is_astray.mean() > _ASTRAY:
        return None
    return Labels(codes, names, _overruled(table, is_astray, np.array([*names, UNLABELLED])[codes[is_astray]]))


def _of_means(means: np.ndarray, table: pd.DataFrame, label_numbers: np.ndarray) -> Labels | None:
    """A bin of one label holds its number, and a mixed bin something between its least and its greatest."""
    headers = [header for header in table.columns if header != UNLABELLED]
    is_there = table[headers].to_numpy(np.float64) > 0
    least = np.where(is_there, label_numbers, np.inf).min(axis=1)
    greatest = np.where(is_there, label_numbers, -np.inf).max(axis=1)
    fits = np.where(least == greatest, means == least, (least < means) & (means < greatest))
    fits |= np.isnan(means) & ~is_there.any(axis=1)

    is_label = ~(means % 1 > 0)
    is_edited = is_label & ~fits
    if is_edited.any() and is_label.all():
        return None
    if is_edited.sum() > _ASTRAY_OF_NUMBERS * is_label.sum() or fits.mean() < 0.5:
        return None
    header_of = dict(zip(label_numbers, headers, strict=True))
    edited = [UNLABELLED if np.isnan(each) else header_of.get(each, f"{each:.0f}") for each in means[is_edited]]
    shares = _overruled(table, is_edited, np.array(edited, dtype=object))
    in_order = [header for header in shares.columns if header != UNLABELLED]
    commonest = pd.Index(in_order).get_indexer(shares.idxmax(axis=1))
    return Labels(*read_labels(pd.Series(pd.Categorical.from_codes(commonest, in_order))), shares)


def _overruled(table: pd.DataFrame, rows: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    """These ``rows`` belong wholly to their ``labels``, whatever their cells were."""
    if not rows.any():
        return table
    headers = table.columns.union(pd.unique(labels), sort=False)
    shares = np.array(table.reindex(columns=headers, fill_value=0), dtype=np.float64)
    shares[rows] = np.eye(len(headers))[headers.get_indexer(labels)]
    return pd.DataFrame(shares, table.index, headers)
