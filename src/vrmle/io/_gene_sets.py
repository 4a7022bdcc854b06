"""Gene sets from a dict, a .gmt file, or decoupler's table."""

import csv
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from vrmle._core.log import logger, warn
from vrmle._data.reading.fields import as_names
from vrmle.io._files import read_file
from vrmle.io._labels import NO_VALUE, tidy, warn_if_spelt_alike
from vrmle.io._text import Header, TableError, clean, is_parquet, read_table, read_text

_HEADER = Header(
    {
        "source": "source|gene_?set|set|pathway|term|gs_name",
        "target": "target|gene_?symbol|gene|symbol",
        "weight": "weight|mor",
    },
    ("source", "target"),
    "Pass a .gmt file, or a table with a row for each set and gene",
)


def read_gene_sets(source: Any, panel: Iterable[str] = ()) -> dict[str, list[str]]:
    """The ``panel`` tells a .gmt's descriptions from genes."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"{path} is not a file. {_HEADER.remedy}.")
        table = read_file(lambda file: _from_file(file, panel), path)
    elif isinstance(source, pd.DataFrame):
        try:
            table = source.set_axis(_HEADER.names(list(map(str, source.columns))), axis=1)
        except TableError as error:
            raise ValueError(f"Cannot take gene sets from this table: {error}.") from None
    elif isinstance(source, Mapping):
        weighted = {
            name: genes if isinstance(genes, Mapping) else dict.fromkeys(as_names(genes), 1)
            for name, genes in source.items()
        }
        rows = [(name, gene, weight) for name, genes in weighted.items() for gene, weight in genes.items()]
        table = pd.DataFrame(rows, columns=["source", "target", "weight"])
    else:
        raise TypeError(f"Cannot take gene sets from {type(source).__name__}. Pass a dict, a file or a table.")

    table = table.astype(object)
    table = table[table["target"].notna() & ~table["target"].isin(NO_VALUE)]
    if table["source"].hasnans:  # a spreadsheet saves merged cells in this way
        if pd.isna(table["source"].iloc[0]):
            raise ValueError(f"The gene {table['target'].iloc[0]!r} has no set. Name one in each row.")
        logger.info("Genes without a set's name are taken to belong to the one above.")
    names = table["source"].map(lambda name: tidy(str(name)), "ignore").astype("category").ffill().astype(object)
    warn_if_spelt_alike(names, "sets")
    table = table.assign(source=names)
    weights = pd.to_numeric(table.get("weight", pd.Series(1, table.index)), errors="coerce")
    if (weights < 0).any():
        name, gene = table.loc[weights < 0, ["source", "target"]].iloc[0]
        raise ValueError(
            f"The set {name!r} has a negative weight for {gene!r}. Counts are pooled, so no gene can count against a "
            "set. Split such sets into the genes that go up and those that go down."
        )
    if weights[weights > 0].nunique() > 1:
        logger.info("The weights are not used: every gene of a set adds its counts as they are.")
    by_set = table[weights != 0].astype(object).groupby("source", sort=False)["target"]
    return {str(name): as_names([clean(str(gene)) for gene in genes]) for name, genes in by_set}


def _from_file(path: Path, panel: Iterable[str]) -> pd.DataFrame:
    """A .gmt may have been saved under another ending. Unlike a table it has no header, and long lines."""
    if ".gmt" not in path.name.lower():
        try:
            return read_table(path, _HEADER, _HEADER.needed, ["weight"])
        except TableError:
            if is_parquet(path) or not _is_like_gmt(read_text(path)):
                raise
    return _from_gmt(path, {str(gene).casefold() for gene in panel})


def _is_like_gmt(text: str) -> bool:
    lines = [line.rstrip("\t").split("\t") for line in text.split("\n") if "\t" in line.strip()]
    names = [fields[0] for fields in lines]
    return max(map(len, lines), default=0) > 3 and len(set(names)) == len(names) and not _HEADER.places(lines[0][:2])


def _from_gmt(path: Path, panel: set[str]) -> pd.DataFrame:
    """Each line has a name, a description and the genes."""
    text = read_text(path)
    separator = next((each for each in "\t;," if each in text), "\t")
    lines = [
        _fields(line, separator)
        for line in text.split("\n")
        if separator in line and not line.lstrip('"').startswith("#")
    ]
    lines = [fields for fields in lines if any(fields[1:])]
    if genes := [second for name, second, *_ in lines if second.casefold() in panel and second != name]:
        if not any(re.search(r"[\s/]|^na$|^$", fields[1], re.I) for fields in lines):
            warn(
                f"The second field in {path.name} holds genes, such as {genes[0]}, and no descriptions. They are used."
            )
            lines = [[name, "", *members] for name, *members in lines]
        else:
            warn(
                f"In {path.name}, {genes[0]} stands in the place of a description, and is left out. Add one before it."
            )
    lines = [fields for fields in lines if any(fields[2:])]
    if not lines:
        raise TableError("no line has a name, a description and genes, with tabs between them. Save it as a .gmt")
    if not (names := pd.Index([fields[0] for fields in lines])).is_unique:
        raise TableError(f"the set {names[names.duplicated()][0]!r} is there twice. Keep one line for each")
    return pd.DataFrame(
        [(fields[0], gene) for fields in lines for gene in fields[2:] if gene], columns=["source", "target"]
    )


def _fields(line: str, separator: str) -> list[str]:
    """A quote that is left open is part of its field."""
    fields = line.split(separator) if line.count('"') % 2 else next(csv.reader([line], delimiter=separator))
    return [clean(field).strip('"') for field in fields]
