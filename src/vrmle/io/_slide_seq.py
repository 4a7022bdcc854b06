"""Slide-seq's dense table of genes × beads, which is read a gene at a time."""

import csv
from pathlib import Path

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle.io._asked import Asked
from vrmle.io._files import Platform, read_file
from vrmle.io._positions import Counts, with_positions
from vrmle.io._text import TableError, clean, open_text

SLIDE_SEQ = Platform(
    "Slide-seq",
    {
        "table of counts": ("MappedDGEForR.csv", "digital_expression.txt"),
        "table of beads": ("BeadLocationsForR.csv", "bead_locations.csv"),
    },
)
_PIXEL = 0.65


def read_slide_seq(folder: Path, asked: Asked) -> AnnData:
    files = SLIDE_SEQ.find(folder, asked.prefix)
    counts = read_file(_read_dense, files["table of counts"])
    scale = asked.scale_or(_PIXEL, "a pixel of the puck", "which is usual for Slide-seq")
    return with_positions(counts, files["table of counts"], files["table of beads"], scale)


def _read_dense(path: Path) -> Counts:
    """pandas is slow with a column for each of 100,000 beads."""
    with open_text(path) as stream:
        lines = (line.rstrip("\n\x1a") for line in stream if line.strip(" ,;\t\n\x1a") and not line.startswith("#"))
        header = next(lines, "")
        separator = max(",\t;", key=header.count)
        fields = [clean(field) for field in next(csv.reader([header.rstrip(separator)], delimiter=separator))]
        genes = []
        beads = []
        counts = []
        width = None
        for line in lines:
            name, _, rest = line[1:].partition(f'"{separator}') if line[0] == '"' else line.partition(separator)
            values = _numbers(rest.rstrip(separator).replace('"', ""), separator, name)
            width = width or len(values)
            if len(values) != width or len(fields) - width not in (0, 1):  # R gives the genes' column no header
                raise TableError(f"the line of {name!r} has {len(values):,} counts, unlike its header. Copy it again")
            genes.append(clean(name))
            beads.append(np.flatnonzero(values).astype(np.int32))
            counts.append(values[beads[-1]].astype(np.float32))
    if width is None:
        raise TableError("it has no genes. Copy it again")
    arrays = np.concatenate(counts), np.concatenate(beads), np.cumsum([0, *map(len, beads)])
    return sparse.csc_matrix(arrays, (width, len(genes))).tocsr(), fields[-width:], genes


def _numbers(text: str, separator: str, gene: str) -> np.ndarray:
    characters = np.frombuffer(text.encode(), np.uint8)
    digits = characters[::2] - np.uint8(ord("0"))
    if len(characters) % 2 and (digits < 10).all() and (characters[1::2] == ord(separator)).all():
        return digits  # most genes have no bead with ten counts
    try:
        values = np.loadtxt([text or "none"], delimiter=separator, ndmin=1)
    except ValueError:
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise TableError(f"the line of {gene!r} has counts that are missing, or are no plain numbers. Copy it again")
    return values
