"""The cell table, as Xenium wrote it or as a spreadsheet saved it again."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from vrmle.io._files import TableError
from vrmle.io._matrix import unzipped

ID, X, Y = "cell_id", "x_centroid", "y_centroid"
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None"]
#: What else a spreadsheet puts between thousands.
_SPACES = " \xa0\u202f'’"
#: Xenium's own numeric columns: text in one of these is a misread, not an annotation.
_NUMERIC = re.compile(r".*_(centroid|counts?|area)$")


def read_cell_table(path: Path) -> pd.DataFrame:
    """Indexed by cell id as text, with finite ``x_centroid`` and ``y_centroid``."""
    raw = unzipped(path.read_bytes())
    if raw[:2] == b"PK":
        raise TableError("it is a spreadsheet workbook. Save it as CSV")
    is_parquet = raw[:4] == b"PAR1" or ".parquet" in path.name.lower()
    table = _from_parquet(raw) if is_parquet else _from_text(decode(raw))
    ids = table.pop(ID)
    if len(ids) and isinstance(ids.iloc[0], bytes):
        ids = ids.str.decode("utf-8")
    if ids.isna().any():
        raise TableError(f"{ids.isna().sum():,} rows have no {ID}. Remove them")
    table.index = pd.Index(ids.astype(str).str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True), dtype=object, name=None)
    if not table.index.is_unique:
        repeated = table.index[table.index.duplicated()]
        raise TableError(f"{len(repeated):,} cell ids are repeated, such as {repeated[0]!r}. Keep one row a cell")
    unplaced = table.index[~np.isfinite(table[[X, Y]].to_numpy(np.float64, na_value=np.nan)).all(axis=1)]
    if len(unplaced):
        raise TableError(f"{len(unplaced):,} cells have no coordinates, such as {unplaced[0]!r}. Restore them")
    return table.rename_axis(None)


def _header(name: object) -> str:
    return re.sub(r"[\s-]+", "_", str(name).strip("\ufeff\u200b \t\xa0\"'").lower())


def _name_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Xenium's own columns get their usual names. A user's annotations keep theirs."""
    own = (ID, "segmentation_method")
    names = [_header(n) if _header(n) in own or _NUMERIC.match(_header(n)) else str(n).strip() for n in table.columns]
    if missing := [name for name in (ID, X, Y) if name not in names]:
        raise TableError(f"it has no column {' or '.join(missing)}, only {names[:12]}. Restore Xenium's header")
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise TableError(f"the columns {repeated} appear twice. Keep one of each")
    return table.set_axis(names, axis=1).loc[:, [bool(name) for name in names]]


def _from_parquet(raw: bytes) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(raw))
    return _name_columns(table.reset_index() if _header(table.index.name) == ID else table)


def decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:4]:  # UTF-16 without its mark: the header is ASCII, so every other byte is zero
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # ids and numbers are ASCII, so a wrong code page can only garble free text
        return raw.decode("cp1252", errors="replace")


def _from_text(text: str) -> pd.DataFrame:
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\0")
    start, separator = _find_header(text)
    try:
        table = pd.read_csv(
            io.StringIO(text[start:]), sep=separator, header=None, dtype=object, na_filter=False, skipinitialspace=True
        )
    except pd.errors.ParserError as error:
        raise TableError(
            f"a row has more fields than the header ({str(error).strip()}). Decimal commas in a comma-separated "
            "file do that; save it with decimal points"
        ) from error
    table = _name_columns(table.iloc[1:].set_axis(table.iloc[0], axis=1))
    table = table.apply(lambda values: values.str.strip(" \t\xa0\u200b'"))
    table = table[(table != "").any(axis=1) & (table[ID].str.lower() != ID)]
    table = table.mask(table.isin(_MISSING))
    comma = _has_decimal_commas(table)
    return pd.DataFrame({name: values if name == ID else _numbers(values, comma) for name, values in table.items()})


def _find_header(text: str) -> tuple[int, str]:
    """Where the header starts, below any title, and its separator."""
    start = 0
    for line in text[:100_000].split("\n")[:50]:
        for separator in ",;\t|":
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if len({ID, X, Y} & {_header(field) for field in fields}) >= 2:
                return start, separator
        start += len(line) + 1
    raise TableError(f"no line near its top has the columns {ID}, {X} and {Y}. Restore Xenium's header")


def _has_decimal_commas(table: pd.DataFrame) -> bool:
    """The coordinates decide. "1,234" alone could be either, so some value must rule out thousands."""
    values = pd.concat([table[X], table[Y]]).dropna()
    with_comma = values[values.str.contains(",", regex=False)]
    if with_comma.empty:
        return False
    if not with_comma.str.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?").all():
        return True
    if values.str.contains(".", regex=False).any():
        return False
    raise TableError(
        f"the comma in the coordinate {with_comma.iloc[0]!r} could mark decimals or thousands. "
        "Save the table with decimal points and no thousands separator"
    )


def _numbers(values: pd.Series, decimal_comma: bool) -> pd.Series:
    """A column as numbers, or unchanged if it is a user's text."""
    point, group = (",", ".") if decimal_comma else (".", ",")
    if not decimal_comma:
        try:
            return _narrow(values.astype(np.float64), values)
        except ValueError:
            pass
    grouped = rf"[+-]?[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+(?:[{point}]\d+)?"
    plain = rf"[+-]?(?:\d+[{point}]?\d*|[{point}]\d+)(?:[eE][+-]?\d+)?"
    known = values.dropna().astype(str)
    wrong = known[~known.str.fullmatch(f"{grouped}|{plain}")]
    if wrong.empty:
        cleaned = known.str.replace(f"[{group}{_SPACES}]", "", regex=True).str.replace(point, ".", regex=False)
        return _narrow(cleaned.astype(np.float64).reindex(values.index), values)
    if _NUMERIC.match(str(values.name)):
        raise TableError(
            f"{wrong.iloc[0]!r} in column {values.name} is not a number with {point!r} for decimals. "
            "Correct it, or save the table with plain numbers"
        )
    return values


def _narrow(numbers: pd.Series, text: pd.Series) -> pd.Series:
    """Whole numbers become integers, except measurements, which only happen to be whole."""
    measured = str(text.name).endswith(("_centroid", "_area"))
    whole = bool((numbers.abs() < 2**53).all() and (numbers % 1 == 0).all())
    return numbers.astype(np.int64) if whole and not measured else numbers
