"""The one reader of tables, as instruments write them and as spreadsheets, R and scripts save them again.

The start of a file decides its compression, encoding, separator, header and decimal mark. The rest is streamed.
"""

import codecs
import csv
import gzip
import io
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

#: A file, or the content of a member of an archive.
Source = Path | bytes

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "None"]
_BLANK = " \t\xa0\u200b\ufeff\x1a\0"
#: What else a spreadsheet puts between thousands.
_SPACES = " \xa0\u202f'’"
_SEPARATORS = ",;\t|"
#: The characters and the lines that are examined. A header of 20,000 genes must fit, with some rows below it.
_HEAD = 2_000_000
_HEAD_LINES = 300
_ENTRIES = 20_000_000  # read at a time
#: Before 3.1, pandas gets a number's last digit right only if it is asked to. Since then it warns if it is asked.
_IS_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_DECIMALS = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}


def _as_code_page(error: Any) -> tuple[str, int]:
    """Text that is not UTF-8 is read as Windows' western code page. Ids and numbers are ASCII in either."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("vrmle", _as_code_page)


class TableError(ValueError):
    """A file can be opened, but not understood without guessing."""


def open_bytes(source: Source) -> Any:
    """Unzipped by content, since browsers unzip files without renaming them."""
    if isinstance(source, bytes):
        return gzip.GzipFile(fileobj=io.BytesIO(source)) if source[:2] == b"\x1f\x8b" else io.BytesIO(source)
    with source.open("rb") as file:
        start = file.read(4)
    if start == b"PK\x03\x04" and zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as archive:
            members = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
            if len(members) == 1:
                return archive.open(members[0])
            if not {"[Content_Types].xml", "mimetype"} & set(members):
                raise TableError(f"it is an archive of {len(members)} files. Unzip it, and pass the one that you mean")
    return gzip.open(source) if start[:2] == b"\x1f\x8b" else source.open("rb")


def read_bytes(source: Source, count: int = -1) -> bytes:
    with open_bytes(source) as stream:
        return bytes(stream.read(count))


def is_parquet(source: Source) -> bool:
    return read_bytes(source, 4) == b"PAR1" or (isinstance(source, Path) and ".parquet" in source.name.lower())


def encoding_of(source: Source) -> str:
    start = read_bytes(source, 4)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise TableError("it is a spreadsheet workbook. Save it as CSV")
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:  # UTF-16 without its mark: a header is ASCII, so every other byte is zero
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def open_text(source: Source) -> io.TextIOWrapper:
    encoding = encoding_of(source)
    return io.TextIOWrapper(open_bytes(source), encoding, errors="vrmle" if encoding == "utf-8-sig" else "strict")


def read_text(source: Source) -> str:
    with open_text(source) as stream:
        return stream.read().rstrip("\x1a\0")


def clean(field: str) -> str:
    """Without blanks around it, or the apostrophe by which a spreadsheet keeps it as text."""
    return field.strip(_BLANK).removeprefix("'").strip(_BLANK)


def header_key(name: object) -> str:
    """A column's name, whatever its case and its marks between words."""
    return re.sub(r"[\s_.-]+", "_", clean(str(name)).strip("\"'#").strip().lower())


@dataclass(frozen=True)
class Header:
    """What is expected of a table's columns."""

    #: The names to give, each with a pattern for the :func:`header_key` of its column. Earlier alternatives win.
    known: Mapping[str, str]
    needed: Collection[str] = ()
    remedy: str = "Restore its header"
    #: For a table that may have no header: its columns in their order.
    bare: tuple[str, ...] = ()

    def places(self, fields: list[str]) -> dict[str, int]:
        keys = [header_key(field) for field in fields]
        found = {}
        for name, pattern in self.known.items():
            for spelling in pattern.split("|"):
                if matches := [place for place, key in enumerate(keys) if re.fullmatch(spelling, key)]:
                    found[name] = next((place for place in matches if clean(fields[place]) == name), matches[0])
                    break
        return found

    def names(self, fields: list[str]) -> list[str]:
        """Known columns get their usual names. The others keep theirs, or are numbered as pandas does."""
        names = [clean(field) or f"Unnamed: {place}" for place, field in enumerate(fields)]
        for name, place in self.places(fields).items():
            # MERSCOPE has an x within each field of view beside its global one.
            if header_key(names[place]) != header_key(name):
                names = [f"{each} (other)" if each == name else each for each in names]
            names[place] = name
        if missing := [name for name in self.needed if name not in names]:
            raise TableError(f"it has no column {' or '.join(missing)}, only {names[:12]}. {self.remedy}")
        if not (index := pd.Index(names)).is_unique:
            raise TableError(f"the columns {list(index[index.duplicated()][:5])} appear twice. Keep one of each")
        return names


@dataclass(frozen=True)
class Text:
    """A file of delimited text, whose form has been worked out."""

    source: Source
    separator: str
    #: The columns' names as they are written, and as they are given here.
    header: list[str]
    names: list[str]
    #: The lines before the first row: any title or comments, and the header.
    above: list[str]
    #: The first rows.
    sample: list[list[str]]

    @classmethod
    def of(cls, source: Source, header: Header) -> "Text":
        with open_text(source) as stream:
            head = stream.read(_HEAD)
        lines = head.split("\n")[: -1 if len(head) == _HEAD else None][:_HEAD_LINES]
        split = {separator: [_fields(line, separator) for line in lines] for separator in _SEPARATORS}
        separator, number, named = _find_header(split, header)
        fields = split[separator][number] if named else list(header.bare)
        rows = [row for row in split[separator][number + named :] if any(map(clean, row))]
        while fields and not clean(fields[-1]):
            fields = fields[:-1]
        if len(rows) > 1 and all(len(row) == len(fields) + 1 and row[0] == str(n) for n, row in enumerate(rows, 1)):
            fields = ["", *fields]  # R's write.table gives its row numbers no header
        return cls(source, separator, fields, header.names(fields), lines[: number + named], rows)

    def has_decimal_commas(self, text: Collection[str]) -> bool:
        """A value such as "1,234" could be either, so some other value must rule out thousands."""
        places = [place for place, name in enumerate(self.names) if name not in text]
        values = [row[place] for row in self.sample for place in places[:200] if place < len(row)]
        numbers = [
            value for value in map(clean, values) if re.fullmatch(rf"[+-]?[\d.,{_SPACES}]+(e[+-]?\d+)?", value, re.I)
        ]
        with_comma = [value for value in numbers if value.count(",") == 1]
        if any(not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}(\.\d+)?", value) for value in with_comma):
            # In a file with commas between its fields, a list such as "1,2" is likelier if other values have points.
            return self.separator != "," or not any(re.fullmatch(r"[+-]?\d+\.\d+", value) for value in numbers)
        if with_comma and not any("." in value for value in numbers):
            raise TableError(
                f"the comma in {with_comma[0]!r} could mark decimals or thousands. Save the table with decimal points "
                "and no thousands separator"
            )
        return False

    def chunks(self, text: Collection[str] = (), numeric: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        """Rows by their line, without empty ones.

        Columns in ``text`` stay as they are, and ``numeric`` ones must not.
        """
        comma = self.has_decimal_commas(text)
        width = len(self.names)
        spare = range(width, max([width, *map(len, self.sample)]) + 1)
        columns = [*self.names, *spare]
        options = _EXACT_DECIMALS | {
            "sep": self.separator,
            "decimal": "," if comma else ".",
            "skipinitialspace": True,
            "skip_blank_lines": False,
            # "None" and "NA" may be labels, so they are missing values only outside the columns of text.
            "na_values": {name: _MISSING for name in set(columns) - set(text)},
            "keep_default_na": False,
            "low_memory": False,
            "converters": dict.fromkeys(set(text) & set(self.names), clean),
            "chunksize": _ENTRIES // spare.stop,
        }
        with open_text(self.source) as stream:
            for _ in self.above:
                stream.readline()
            try:
                for table in pd.read_csv(stream, header=None, names=columns, **options):
                    table.index += len(self.above) + 1
                    if (beyond := table.iloc[:, width:].map(_filled).any(axis=1)).any():
                        raise _too_wide(f"Line {beyond.idxmax()} has")
                    yield self._tidied(table.iloc[:, :width], text, numeric, comma)
            except pd.errors.ParserError as error:
                raise _too_wide(f"a quote is left open ({str(error).strip()}), or a row has") from error

    def _tidied(
        self, table: pd.DataFrame, text: Collection[str], numeric: Collection[str], comma: bool
    ) -> pd.DataFrame:
        worded = [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]
        for name in worded:
            values = table[name] if name in text else table[name].astype(object).map(str, "ignore").map(clean, "ignore")
            table = table.assign(**{name: values.mask(values.isin([""] if name in text else _MISSING))})
        table = table[table.notna().any(axis=1)]
        if len(worded) == len(self.names) and self.above:  # files that were joined repeat their header
            first = [clean(field) for field in self.header[:2]]
            table = table[~(table.iloc[:, : len(first)].fillna("") == first).all(axis=1)]
        return table.assign(
            **{name: _numbers(table[name], comma, name in numeric) for name in worded if name not in text}
        )


def _filled(value: Any) -> bool:
    return bool(clean(value)) if isinstance(value, str) else not pd.isna(value)


def _too_wide(where: str) -> TableError:
    return TableError(
        f"{where} more fields than the header. Put names with commas in quotes, and save numbers with decimal points"
    )


def _fields(line: str, separator: str) -> list[str]:
    if separator not in line:
        return [line.strip('"')]
    return next(csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True))


def _find_header(split: dict[str, list[list[str]]], header: Header) -> tuple[str, int, bool]:
    """The separator, the line at which the table starts below any title, and whether that line is a header."""
    candidates = [(separator, number) for separator, rows in split.items() for number in range(min(len(rows), 50))]

    def merit(candidate: tuple[str, int]) -> tuple[int, int]:
        fields = split[candidate[0]][candidate[1]]
        return len(header.places(fields[:100])), min(sum(map(bool, fields)), 2)

    best = max(candidates, key=merit)
    if merit(best)[0] > (0 if header.needed else 1):
        return *best, True
    if header.needed and not header.bare:
        raise TableError(f"it has no header with a column {' or '.join(map(repr, header.needed))}. {header.remedy}")
    # Without names to go by, the table starts at the first full line. Commas may also stand inside numbers.
    widths = {separator: [sum(map(bool, row)) for row in rows] for separator, rows in split.items()}
    separator = max(widths, key=lambda each: (max(widths[each]) - 1) / (2.5 if each == "," else 1))
    if merit(best) == (1, 2):  # a known name beside another says more than a label with a semicolon in it
        separator = best[0]
    if not max(widths[separator]):
        raise TableError("it is empty. Copy it again")
    number = next(number for number, width in enumerate(widths[separator]) if width > 0.6 * max(widths[separator]))
    return separator, number, not header.bare


def _numbers(values: pd.Series, decimal_comma: bool, must: bool) -> pd.Series:
    """A column as numbers, or unchanged if it is a user's text."""
    point, group = (",", ".") if decimal_comma else (".", ",")
    grouped = rf"[+-]?[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+(?:[{point}]\d+)?"
    plain = rf"[+-]?(?:\d+[{point}]?\d*|[{point}]\d+)(?:[eE][+-]?\d+)?"
    known = values.dropna().astype(str)
    if len(known) and not must and not re.fullmatch(f"{grouped}|{plain}", known.iloc[0]):
        return values
    wrong = known[~known.str.fullmatch(f"{grouped}|{plain}")]
    if wrong.empty:
        cleaned = known.str.replace(f"[{group}{_SPACES}]", "", regex=True).str.replace(point, ".", regex=False)
        return cleaned.astype(np.float64).reindex(values.index)
    if must:
        raise TableError(
            f"{wrong.iloc[0]!r} in column {values.name}, on line {wrong.index[0]}, is not a number with {point!r} for "
            "decimals. Correct it, or save the table with plain numbers"
        )
    return values


def read_table(
    source: Source, header: Header, text: Collection[str] = (), numeric: Collection[str] = ()
) -> pd.DataFrame:
    """A whole table, from text or parquet. Whole numbers are integers, unless their column is among ``numeric``."""
    if is_parquet(source):
        table = pd.read_parquet(io.BytesIO(read_bytes(source)))
        table = table if table.index.name is None else table.reset_index()
        table = table.set_axis(header.names(list(map(str, table.columns))), axis=1)
        for name, values in table.items():
            if len(values) and isinstance(values.iloc[0], bytes):
                table[name] = values.str.decode("utf-8")
        return table
    table = pd.concat(Text.of(source, header).chunks(text, numeric))
    for name, values in table.items():
        if name in numeric:
            table[name] = values.astype(np.float64)
        elif values.dtype.kind == "f" and (values.abs() < 2**53).all() and (values % 1 == 0).all():
            table[name] = values.astype(np.int64)
    return table


def as_ids(values: pd.Series) -> pd.Index:
    """Text, without the decimals that a spreadsheet gives to whole numbers."""
    if values.isna().any():
        raise TableError(f"{values.isna().sum():,} rows have no {values.name}. Remove them")
    ids = values.astype(str)
    if ids[:1000].str.fullmatch(r"\d[.,]\d+[eE]\+\d+").any():
        raise TableError(
            f"a spreadsheet has rounded the long numbers in {values.name}. Copy the file from the run again"
        )
    if ids[:1000].str.contains("[.,]").any():
        ids = ids.str.replace(r"^(\d+)[.,]0+$", r"\1", regex=True)
    return pd.Index(ids.to_numpy(object), dtype=object)


def as_annotations(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that belong in obs: not row numbers, and with text as categories."""
    table = table.drop(columns=[name for name in table if is_row_name(name)])
    return table.astype({name: "category" for name, dtype in table.dtypes.items() if dtype.kind == "O"})


def is_row_name(name: str) -> bool:
    """What pandas and R call a column that had no header."""
    return re.fullmatch(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+", name) is not None


def placed(cells: pd.DataFrame, coordinates: list[str]) -> pd.DataFrame:
    """A table of cells by id, once it is sure that each has one row and a position."""
    if not cells.index.is_unique:
        repeated = cells.index[cells.index.duplicated()]
        raise TableError(f"{len(repeated):,} cell ids are repeated, such as {repeated[0]!r}. Keep one row a cell")
    unplaced = cells.index[~np.isfinite(cells[coordinates].to_numpy(np.float64, na_value=np.nan)).all(axis=1)]
    if len(unplaced):
        raise TableError(f"{len(unplaced):,} cells have no coordinates, such as {unplaced[0]!r}. Restore them")
    return cells
