"""Stream a table of molecules: Xenium's, MERSCOPE's, CosMx's, or a DataFrame."""

import gzip
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from vrmle._data.reading.units import MICRONS
from vrmle.io._files import Platform, run_at
from vrmle.io._flat_files import COSMX_PIXEL
from vrmle.io._text import Header, Text, encoding_of, header_key, is_parquet, open_bytes

_ROWS = 1 << 20
_RUN = Platform("spatial", {"table of transcripts": ("transcripts.parquet", "transcripts.csv", "tx_file.csv")})
#: MERSCOPE and CosMx also have coordinates within each field of view, which must not be taken.
_HEADER = Header(
    {axis: f"{axis}_location|global_{axis}|{axis}_global_px|{axis}" for axis in "xy"}
    | {"gene": "feature_name|gene|target|gene_name|gene_?id", "qv": "qv", "is_gene": "is_gene"},
    ("x", "y", "gene"),
    "It needs each molecule's position and gene, such as x_location, y_location and feature_name",
)


@dataclass(frozen=True)
class Molecules:
    """Record batches with the columns x, y and gene, and qv and is_gene if the source has them."""

    batches: Iterator[Any]
    n_rows: int | None
    #: The names that x has in the source, which tell its unit.
    x_header: str

    @property
    def scale(self) -> float:
        return COSMX_PIXEL if header_key(self.x_header).endswith("_px") else 1.0

    @property
    def unit(self) -> str | None:
        return None if header_key(self.x_header) == "x" else MICRONS


def find_molecules(path: Path, prefix: str | None) -> Path:
    if not path.exists():
        raise FileNotFoundError(
            f"{path} does not exist. Pass a table of transcripts, or the folder of a run that has one."
        )
    return _RUN.find(run_at(path, _RUN.has_counts) or path, prefix)["table of transcripts"] if path.is_dir() else path


def _columns(names: list[str]) -> dict[str, str]:
    """The source's name for each column that is used."""
    _HEADER.names(names)
    return {ours: names[place] for ours, place in _HEADER.places(names).items()}


def of_frame(frame: pd.DataFrame) -> Molecules:
    frame = frame.rename(columns=str)
    columns = _columns(list(frame.columns))
    parts = (
        frame[start : start + _ROWS][list(columns.values())].set_axis(list(columns), axis=1)
        for start in range(0, len(frame), _ROWS)
    )
    return Molecules(
        (pa.RecordBatch.from_pandas(part, preserve_index=False) for part in parts), len(frame), columns["x"]
    )


@contextmanager
def of_file(path: Path) -> Iterator[Molecules]:
    with open_bytes(path) as stream, ExitStack() as stack:
        if not is_parquet(path):
            yield _of_text(path, stream)
            return
        from pyarrow import parquet

        source: Any = path
        if isinstance(stream, gzip.GzipFile):  # parquet is read from its end
            source = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, source)
        columns = _columns(parquet.read_schema(source).names)
        file = stack.enter_context(
            parquet.ParquetFile(source, read_dictionary=[columns["gene"]], pre_buffer=False, buffer_size=1 << 20)
        )
        batches = file.iter_batches(_ROWS, columns=list(columns.values()))
        yield Molecules(
            (each.select(list(columns.values())).rename_columns(list(columns)) for each in batches),
            file.metadata.num_rows,
            columns["x"],
        )


def _of_text(path: Path, stream: Any) -> Molecules:
    from pyarrow import csv

    text = Text.of(path, _HEADER)
    columns = _columns(text.header)
    numbers = ("x", "y", "qv")
    spare = [f"spare {number}" for number in range(len(text.names), len(text.sample[0]) if text.sample else 0)]
    types = dict.fromkeys(numbers, pa.float64()) | {
        "gene": pa.dictionary(pa.int32(), pa.binary()),
        "is_gene": pa.bool_(),
    }
    comma = text.has_decimal_commas(set(text.names) - set(numbers))

    def if_blank(row: Any) -> str:
        return "error" if row.text.strip(text.separator + " \t\x1a\0") else "skip"

    reader = csv.open_csv(
        stream,
        csv.ReadOptions(
            skip_rows=len(text.above),
            column_names=text.names + spare,
            block_size=1 << 22,
            encoding=encoding_of(path).replace("utf-8-sig", "utf8"),
        ),
        csv.ParseOptions(delimiter=text.separator, invalid_row_handler=if_blank),
        csv.ConvertOptions(
            column_types=types,
            include_columns=list(columns),
            strings_can_be_null=True,
            null_values=[""],
            decimal_point="," if comma else ".",
        ),
    )
    return Molecules(iter(reader), None, columns["x"])
