"""Labels as people type them, and as R and spreadsheets save them again."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from vrmle._core.log import warn
from vrmle.io._text import clean

#: What R and spreadsheets write for a cell that has no value. "None" is left out, since it is often a label.
NO_VALUE = ("NA", "<NA>", "N/A", "#N/A", "NaN", "nan")


def tidy(label: str) -> str:
    """With plain single spaces, and one spelling of each accent."""
    return re.sub(r"\s+", " ", unicodedata.normalize("NFC", clean(label)))


def as_labels(values: pd.Series, where: str, is_from_r: bool) -> pd.Series:
    """Tidied, and missing where the file says so. Outside R's own files, NA may have been meant as a name."""
    labels = values.astype(object).map(tidy, "ignore")
    is_missing = labels.isin(NO_VALUE)
    if not is_from_r and (labels == "NA").any():
        warn(f"Taking NA in {where} for no label. If it is a name, spell it out.")
    return labels.mask(is_missing)


def spelt_alike(labels: Iterable[str]) -> list[str]:
    """Those that differ from another only in case or in spaces."""
    distinct = pd.Series(list(dict.fromkeys(labels)), dtype=object)
    return list(distinct[distinct.map(lambda label: "".join(label.casefold().split())).duplicated(keep=False)])


def warn_if_spelt_alike(labels: Iterable[str], what: str) -> None:
    if alike := spelt_alike(labels):
        warn(
            f"The {what} {alike[:6]} differ only in case or spaces, and stay apart. If they are one, spell them alike."
        )
