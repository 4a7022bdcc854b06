"""What Stereo-seq's GEM and GEF say: the size of a step, and the rows of a GEF."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from vrmle._data.reading.units import MICRONS
from vrmle.io._asked import Asked
from vrmle.io._molecules import Molecules
from vrmle.io._text import TableError, header_key

#: The µm between the spots of an array, by how the chip's name starts.
_PITCHES = {r"DP84|SS84|V3": 0.715, r"SS2|FP2|[A-DY]\d{5}": 0.5}
_ROWS = 1 << 21


def is_stereo_file(path: Path) -> bool:
    return re.search(r"\.(gem|gef)(\.\w+){0,2}$", path.name, re.I) is not None and path.is_file()


def is_gem(molecules: Molecules) -> bool:
    return re.match("mid|umi", header_key(molecules.headers.get("count", ""))) is not None


def stated_in(molecules: Molecules) -> dict[str, str]:
    """A GEM's lines of ``#Key=value``."""
    pairs = (line.strip('#" \t').partition("=") for line in molecules.preamble)
    return {key.lower(): value for key, _, value in pairs}


def pitch_of(chip: str, asked: Asked, resolution: Any = 0) -> float:
    """``resolution`` is a GEF's own, in nm."""
    if asked.scale is None and (nanometres := float(np.ravel(resolution)[0])):
        return nanometres / 1000
    for start, pitch in _PITCHES.items():
        if re.match(start, chip):
            return asked.scale_or(pitch, "a step of the array", f"as on chips named like {chip.partition('.')[0]}")
    return asked.scale_or(0.5, "a step of the array", "as on most chips; some have 0.6 to 0.9")


def gem_in_microns(molecules: Molecules, name: str, asked: Asked) -> Molecules:
    stated = stated_in(molecules)
    chip = stated.get("stereo-seqchip") or stated.get("stereochip") or name
    square = stated.get("binsize", "")
    return replace(
        molecules, scale=pitch_of(chip, asked), unit=MICRONS, square=int(square) if square.isdecimal() else 1
    )


def gene_names(table: Any) -> list[str]:
    """The symbols, or the ids where there are none."""
    fields = [field for field in ("geneName", "gene", "geneID") if field in (table.dtype.names or ())]
    if not fields:
        raise TableError("its table of genes has no names. Export it again")
    return [next(filter(None, row), b"").decode(errors="replace") for row in table[fields].tolist()]


def run_ends(starts: np.ndarray, lengths: np.ndarray, total: int) -> np.ndarray:
    """Of runs of rows that must follow each other and fill their table."""
    ends = np.cumsum(lengths, dtype=np.int64)
    if not len(ends) or ends[-1] != total or ((ends - lengths != starts) & (lengths > 0)).any():
        raise TableError("its tables do not match each other. Copy it again")
    return ends


@contextmanager
def of_gef(path: Path, asked: Asked) -> Iterator[Molecules]:
    """Its finest squares."""
    with h5py.File(path, "r") as file:
        sizes = [int(name[3:]) for name in file.get("geneExp", ()) if re.fullmatch(r"bin\d+", name)]
        if not sizes:
            remedy = "Read its cells with vrmle.io.read" if "cellBin" in file else "Pass the GEF of the counts"
            raise TableError(f"it holds no counts in squares. {remedy}")
        group = file[f"geneExp/bin{min(sizes)}"]
        rows = group["expression"]
        genes = group["gene"][:]
        ends = run_ends(genes["offset"], genes["count"], len(rows))
        names = pa.array(gene_names(genes))

        def batch(start: int) -> Any:
            own = rows.fields(["x", "y", "count"])[start : start + _ROWS]
            lengths = np.diff(np.clip(ends, start, start + len(own)), prepend=start)
            gene = pa.DictionaryArray.from_arrays(np.repeat(np.arange(len(ends), dtype=np.int32), lengths), names)
            return pa.record_batch({name: np.ascontiguousarray(own[name]) for name in own.dtype.names} | {"gene": gene})

        pitch = pitch_of(path.name, asked, rows.attrs.get("resolution", file.attrs.get("resolution", 0)))
        yield Molecules(
            map(batch, range(0, len(rows), _ROWS)), len(rows), {}, scale=pitch, unit=MICRONS, square=min(sizes)
        )
