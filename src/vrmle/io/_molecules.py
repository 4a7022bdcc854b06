"""Stream a table of molecules: from text, parquet or a DataFrame."""

import gzip
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from vrmle.io._files import Platform, run_at, visible
from vrmle.io._text import Header, TableError, Text, encoding_of, is_parquet, open_bytes

_ROWS = 1 << 20
_NUMBERS = ("x", "y", "qv", "count", "cell")
_RUN = Platform("spatial", {"table of transcripts": ("transcripts.parquet", "transcripts.csv", "tx_file.csv")})
#: MERSCOPE and CosMx also have coordinates within each field of view, which must not be taken.
_HEADER = Header(
    {axis: f"{axis}_location|global_{axis}|{axis}_global_px|{axis}" for axis in "xy"}
    | {"gene": "feature_name|gene|target|gene_?name|gene_?id", "qv": "qv", "is_gene": "is_gene"}
    | {"count": "mid_?counts?|umi_?counts?|counts?", "cell": "cell_?id|label"},
    ("x", "y", "gene"),
    "It needs each molecule's position and gene, such as x_location, y_location and feature_name",
)


@dataclass(frozen=True)
class Molecules:
    """Record batches with the columns x, y and gene, and qv, is_gene, count and cell if the source has them."""

    batches: Iterator[Any]
    n_rows: int | None
    #: The source's own names for those columns.
    headers: dict[str, str]
    #: The lines above a text's header.
    preamble: tuple[str, ...] = ()
    #: What takes the positions to the bins' coordinates: any matrix, and then a factor.
    matrix: np.ndarray | None = None
    scale: float = 1.0
    unit: str | None = None
    #: The side of the squares in which the source has pooled its counts, before that factor.
    square: int = 1


def find_molecules(path: Path, prefix: str | None) -> Path:
    """A file, or a folder of parquet parts."""
    if not path.exists():
        raise FileNotFoundError(
            f"{path} does not exist. Pass a table of transcripts, or the folder of a run that has one."
        )
    if not path.is_dir() or _parts_in(path):
        return path
    return _RUN.find(run_at(path, _RUN.has_counts) or path, prefix)["table of transcripts"]


def _parts_in(folder: Path) -> list[Path]:
    """As Dask and Spark write a table."""
    is_table = folder.suffix == ".parquet"
    return [
        file for file in visible(folder) if file.suffix == ".parquet" and (is_table or file.name.startswith("part"))
    ]


def _columns(names: list[str], with_cells: bool = False) -> dict[str, str]:
    """The source's name for each column that is used."""
    _HEADER.names(names)
    return {ours: names[place] for ours, place in _HEADER.places(names).items() if with_cells or ours != "cell"}


def _batch(table: pd.DataFrame, columns: dict[str, str]) -> Any:
    own = table[list(columns.values())].set_axis(list(columns), axis=1)
    own.attrs = {}  # Arrow would try to store them
    whole = pa.Table.from_pandas(own, preserve_index=False)
    return pa.record_batch([column.combine_chunks() for column in whole.columns], names=whole.column_names)


def of_frame(frame: Any) -> Molecules:
    """Of pandas, or of Dask as SpatialData's points are. One partition is in memory at a time."""
    feature = getattr(frame, "attrs", {}).get("spatialdata_attrs", {}).get("feature_key")
    names = ["feature_name" if name == feature else str(name) for name in frame.columns]
    columns = _columns(names)
    is_lazy = not isinstance(frame, pd.DataFrame)
    tables = (part.compute() for part in frame.to_delayed()) if is_lazy else [frame]
    parts = (table.iloc[start : start + _ROWS] for table in tables for start in range(0, len(table), _ROWS))
    batches = (_batch(part.set_axis(names, axis=1), columns) for part in parts)
    return Molecules(batches, None if is_lazy else len(frame), columns)


@contextmanager
def of_file(path: Path, is_lenient: bool = False, with_cells: bool = False) -> Iterator[Molecules]:
    """Arrow reads text quickly, but knows no thousands separators. A lenient reading does."""
    if path.is_dir():
        yield _of_parts(path)
    elif is_parquet(path):
        with _of_parquet(path) as molecules:
            yield molecules
    else:
        text = Text.of(path, _HEADER)
        columns = _columns(text.header, with_cells)
        with _opened_for_arrow(path) as stream:
            batches = _leniently(text, list(columns)) if is_lenient else _of_text(text, stream, list(columns))
            yield Molecules(batches, None, columns, tuple(text.above[:-1]))


def _opened_for_arrow(path: Path) -> Any:
    """Its own streams do not hold the interpreter's lock."""
    with path.open("rb") as file:
        start = file.read(2)
    return open_bytes(path) if start == b"PK" else pa.input_stream(path, "gzip" if start == b"\x1f\x8b" else None)


def _of_parts(folder: Path) -> Molecules:
    parts = _parts_in(folder)
    if not parts:
        raise TableError("it holds no parquet files. Copy it again")
    numbers = {int(match[1]) for part in parts if (match := re.fullmatch(r"part\.(\d+)\.parquet", part.name))}
    if missing := set(range(max(numbers, default=0))) - numbers:
        raise TableError(f"its part {min(missing)} is missing. Copy it again")

    def batches() -> Iterator[Any]:
        for part in parts:
            with _of_parquet(part) as molecules:
                yield from molecules.batches

    with _of_parquet(parts[0]) as first:
        return Molecules(batches(), None, first.headers)


@contextmanager
def _of_parquet(path: Path) -> Iterator[Molecules]:
    from pyarrow import parquet

    with open_bytes(path) as stream, ExitStack() as stack:
        source: Any = path
        if isinstance(stream, gzip.GzipFile):  # parquet is read from its end
            source = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, source)
        columns = _columns(parquet.read_schema(source).names)
        file = stack.enter_context(
            parquet.ParquetFile(source, read_dictionary=[columns["gene"]], pre_buffer=False, buffer_size=1 << 20)
        )
        batches = file.iter_batches(_ROWS, columns=list(columns.values()))
        renamed = (each.select(list(columns.values())).rename_columns(list(columns)) for each in batches)
        yield Molecules(renamed, file.metadata.num_rows, columns)


def _leniently(text: Text, columns: list[str]) -> Iterator[Any]:
    for table in text.chunks(set(text.names) - {*_NUMBERS, "is_gene"}, _NUMBERS):
        yield _batch(table, {name: name for name in columns})


def _of_text(text: Text, stream: Any, columns: list[str]) -> Iterator[Any]:
    from pyarrow import csv

    spare = [f"spare {number}" for number in range(len(text.names), len(text.sample[0]) if text.sample else 0)]
    types = dict.fromkeys(_NUMBERS, pa.float64()) | {
        "gene": pa.dictionary(pa.int32(), pa.binary()),
        "is_gene": pa.bool_(),
    }
    comma = text.has_decimal_commas(set(text.names) - set(_NUMBERS))

    def if_blank(row: Any) -> str:
        return "error" if row.text.strip(text.separator + " \t\x1a\0") else "skip"

    yield from csv.open_csv(
        stream,
        csv.ReadOptions(
            skip_rows=len(text.above),
            column_names=text.names + spare,
            block_size=1 << 22,
            encoding=encoding_of(text.source).replace("utf-8-sig", "utf8"),
        ),
        csv.ParseOptions(delimiter=text.separator, invalid_row_handler=if_blank),
        csv.ConvertOptions(
            column_types=types,
            include_columns=columns,
            strings_can_be_null=True,
            null_values=[""],
            decimal_point="," if comma else ".",
        ),
    )
