"""Gene sets from a dict, a .gmt file, or decoupler's table."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from vrmle._core.log import logger
from vrmle._data.reading.fields import as_names
from vrmle.io._files import read_file
from vrmle.io._text import Header, TableError, clean, read_table, read_text

_HEADER = Header(
    {
        "source": "source|gene_?set|set|pathway|term|gs_name",
        "target": "target|gene_?symbol|gene|symbol",
        "weight": "weight|mor",
    },
    ("source", "target"),
    "Pass a .gmt file, or a table with a row for each set and gene",
)


def read_gene_sets(source: Any) -> dict[str, list[str]]:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"{path} is not a file. {_HEADER.remedy}.")
        table = read_file(
            _from_gmt
            if ".gmt" in path.name.lower()
            else lambda file: read_table(file, _HEADER, _HEADER.needed, ["weight"]),
            path,
        )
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

    table = table.dropna(subset=list(_HEADER.needed))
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


def _from_gmt(path: Path) -> pd.DataFrame:
    """Each line has a name, a description and the genes."""
    text = read_text(path)
    separator = next((each for each in "\t;," if each in text), "\t")
    lines = [list(map(clean, row)) for row in csv.reader(text.split("\n"), delimiter=separator)]
    lines = [fields for fields in lines if any(fields[2:]) and not fields[0].startswith("#")]
    if not lines:
        raise TableError("no line has a name, a description and genes, with tabs between them. Save it as a .gmt")
    if not (names := pd.Index([fields[0] for fields in lines])).is_unique:
        raise TableError(f"the set {names[names.duplicated()][0]!r} is there twice. Keep one line for each")
    return pd.DataFrame(
        [(fields[0], gene) for fields in lines for gene in fields[2:] if gene], columns=["source", "target"]
    )
