"""A sample sheet, as people and spreadsheets save it."""

import re
import unicodedata
from pathlib import Path

import pandas as pd

from vrmle._core.log import logger, warn
from vrmle.io._files import read_file
from vrmle.io._labels import NO_VALUE, spelt_alike, tidy
from vrmle.io._text import Header, Text, clean, is_row_name

#: Each column, and the headers that it is known by.
_HEADERS = {
    "path": "path|folder|directory|dir|file|input|run",
    "sample": "sample|section|library",
    "subject": "subject|patient|donor|animal|mouse|individual",
    "condition": "condition|group|treatment",
    "regions": "regions|drawing",
}
_HEADER = Header(
    {name: "|".join(f"{word}_?(?:id)?(?:name)?" for word in words.split("|")) for name, words in _HEADERS.items()},
    ["path"],
    f"A sample sheet has the columns {', '.join(_HEADERS)}",
)


def read_sheet(path: Path) -> pd.DataFrame:
    """``path`` and ``sample`` of each run, and its ``subject``, ``condition`` and any further columns.

    A known column that has another header in the sheet is there under both names.
    """
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. {_HEADER.remedy}.")
    table = _without_comments(path, read_file(_read, path))
    if table.empty:
        raise ValueError(f"{path} lists no runs. Add a line for each below its header.")
    for name in table.columns.intersection(["path", "sample", "subject", "condition"]):
        if table[name].hasnans:
            raise ValueError(
                f"Line {table[name].isna().idxmax()} of {path} has no {name}. Fill it in, or remove the line."
            )
    table["path"] = [_locate(path, line, text) for line, text in table["path"].items()]
    if "regions" in table:  # a section may have no drawing
        table["regions"] = [
            None if pd.isna(text) else _locate(path, line, text) for line, text in table["regions"].items()
        ]
    if "sample" not in table:
        table["sample"] = [
            run.parent.name if run.name == "outs" else run.name.removesuffix(".h5ad") for run in table["path"]
        ]
    _check_labels(path, table)
    return table


def _read(path: Path) -> pd.DataFrame:
    text = Text.of(path, _HEADER)
    table = pd.concat(text.chunks(text=text.names)).astype(object)
    for name in table:
        is_path = name in ("path", "regions")
        values = table[name].map((lambda field: unicodedata.normalize("NFC", field)) if is_path else tidy, "ignore")
        # NA may be the name of a sample or a condition. Elsewhere it is what R writes for no value.
        is_label = name in ("sample", "subject", "condition")
        if is_label and (values == "NA").any():
            logger.info(f"Taking NA in {path.name} for the name of a {name}. If it means none, remove that line.")
        table[name] = values.astype(object).where(~values.isin(() if is_label else NO_VALUE), None)
    as_written = {
        clean(header): table[name]
        for header, name in zip(text.header, text.names, strict=True)
        if name not in ("path", "regions")
    }
    table = table.assign(**{header: values for header, values in as_written.items() if header and header not in table})
    return table.drop(columns=[name for name in table if is_row_name(name)])


def _without_comments(path: Path, table: pd.DataFrame) -> pd.DataFrame:
    """A line that starts with # is a comment. But one that names a run may be a sample such as #1, so both are told."""
    marked = table.iloc[:, 0].fillna("").str.startswith("#")
    with_run = marked & table["path"].notna() & (table.columns[0] != "path")
    for line, label in table.iloc[:, 0][with_run].items():
        marked[line] = not re.match(r"#\s*\d", label)
        if marked[line]:
            warn(f"Line {line} of {path}, {label!r}, starts with # and is skipped. To use it, remove the #.")
        else:
            logger.info(f"Taking {label!r} on line {line} of {path} for a name, and not for a comment.")
    return table[~marked].copy()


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
        if alike := spelt_alike(table[name]):
            raise ValueError(
                f"{path} spells a {name} in several ways: {alike}. Make them the same, or clearly different."
            )
