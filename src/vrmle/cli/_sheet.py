"""A sample sheet, as people and spreadsheets save it."""

import csv
import io
import re
import unicodedata
from pathlib import Path

import pandas as pd

from vrmle.io._cell_table import decode

#: Each column, and the other headers that it is known by.
_HEADERS = {
    "path": "path|folder|directory|dir|file|input|run",
    "sample": "sample|section|library",
    "subject": "subject|patient|donor|animal|mouse|individual",
    "condition": "condition|group|treatment",
}
_BLANK = " \t\xa0\u200b\ufeff"


def read_sheet(path: Path) -> pd.DataFrame:
    """``path`` and ``sample`` of each run, and its ``subject`` and ``condition`` if the sheet has them."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. Pass a sample sheet with the columns {', '.join(_HEADERS)}.")
    raw = path.read_bytes()
    if raw[:2] == b"PK" or raw[:4] == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is a spreadsheet workbook. Save it as CSV.")
    places, rows = _rows_below_header(path, re.sub(r"\r+\n?", "\n", decode(raw)).rstrip("\x1a\0"))
    table = pd.DataFrame(
        [[row[place] if place < len(row) else "" for place in places.values()] for row in rows.values()],
        list(rows),
        list(places),
    )
    if table.empty:
        raise ValueError(f"{path} lists no runs. Add a line for each below its header.")
    for name, values in table.items():
        if (values == "").any():
            raise ValueError(f"Line {values.eq('').idxmax()} of {path} has no {name}. Fill it in, or remove the line.")
    table["path"] = [_locate(path, line, text) for line, text in table["path"].items()]
    if "sample" not in table:
        table["sample"] = [
            run.parent.name if run.name == "outs" else run.name.removesuffix(".h5ad") for run in table["path"]
        ]
    _check_labels(path, table)
    return table


def _clean(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip(_BLANK).removeprefix("'").strip(_BLANK))


def _rows_below_header(path: Path, text: str) -> tuple[dict[str, int], dict[int, list[str]]]:
    """Each known column's place, and the rows by their line. The header may stand below a title, with any separator."""
    best: tuple[dict[str, int], dict[int, list[str]]] = {}, {}
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        lines = [(reader.line_num, [_clean(field) for field in row]) for row in reader]
        rows = {line: row for line, row in lines if any(row)}
        line, places = max(
            ((line, _places(row)) for line, row in list(rows.items())[:30]),
            key=lambda each: len(each[1]),
            default=(0, {}),
        )
        if "path" in places and len(places) > len(best[0]):
            below = {number: row for number, row in rows.items() if number > line and row != rows[line]}
            best = places, {number: row for number, row in below.items() if not row[0].startswith("#")}
            width = max(place for place, name in enumerate(rows[line]) if name) + 1
    if not best[0]:
        raise ValueError(
            f"{path} has no header with a column 'path'. A sample sheet has the columns {', '.join(_HEADERS)}."
        )
    for number, row in best[1].items():
        if any(row[width:]):
            raise ValueError(
                f"Line {number} of {path} has more fields than the header. Put names with commas in quotes."
            )
    return best


def _places(header: list[str]) -> dict[str, int]:
    names, found = [re.sub(r"[\s_.-]*(id|name)$", "", name.lower().lstrip("# ")) for name in header], {}
    for column, spellings in _HEADERS.items():
        matches = [names.index(spelling) for spelling in spellings.split("|") if spelling in names]
        if matches:
            found[column] = matches[0]
    return found


def _locate(sheet: Path, line: int, text: str) -> Path:
    """Relative to the sheet, or else to the working folder. A sheet from Windows may have backslashes."""
    spellings = [Path(each).expanduser() for each in (text, text.strip('"').replace("\\", "/"))]
    for candidate in (*(sheet.parent / each for each in spellings), *spellings):
        if candidate.exists():
            return candidate.resolve()
    raise FileNotFoundError(
        f"Line {line} of {sheet}: {text} does not exist. Give paths in full, or from the sheet's folder."
    )


def _check_labels(path: Path, table: pd.DataFrame) -> None:
    for name in ("path", "sample"):
        if (again := table[name].duplicated()).any():
            line = again.idxmax()
            raise ValueError(
                f"Line {line} of {path} repeats the {name} '{table[name][line]}'. List each section once, under a name "
                "of its own."
            )
    for name in table.columns.intersection(["subject", "condition"]):
        labels = table[name].drop_duplicates()
        alike = labels[labels.str.casefold().str.replace(r"\s+", "", regex=True).duplicated(keep=False)]
        if len(alike):
            raise ValueError(
                f"{path} spells a {name} in several ways: {list(alike)}. Make them the same, or clearly different."
            )
