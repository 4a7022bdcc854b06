"""A sparse matrix with lists of its names and a table of positions: Curio Seeker's folder, and exports from R."""

from pathlib import Path

from anndata import AnnData
from scipy import sparse
from scipy.io import mmread

from vrmle._core.log import logger
from vrmle._core.options import option
from vrmle.io._asked import Asked
from vrmle.io._files import Platform, read_file
from vrmle.io._positions import Counts, with_positions
from vrmle.io._text import clean, open_bytes, read_text

_NAMES = {
    "genes": ("genes.tsv", "features.tsv", "genes.txt", "features.txt"),
    "barcodes": ("barcodes.tsv", "cells.tsv", "barcodes.txt", "cells.txt"),
}
CURIO = Platform(
    "Curio Seeker",
    {"count matrix": ("MoleculesPerMatchedBead.mtx",), "positions": ("MatchedBeadLocation.csv",)},
    _NAMES,
)
PLAIN = Platform(
    "plain", {"count matrix": ("counts.mtx", "matrix.mtx"), "positions": ("coordinates.csv", "coords.csv")}, _NAMES
)


def read_curio(folder: Path, asked: Asked) -> AnnData:
    files = CURIO.find(folder, asked.prefix)
    scale = asked.scale_or(1, "a unit of the beads' positions", "since the files state none")
    return with_positions(_read_counts(files), files["count matrix"], files["positions"], scale)


def read_plain(folder: Path, asked: Asked) -> AnnData:
    files = PLAIN.find(folder, asked.prefix)
    if asked.scale is None:
        logger.info(
            f"The coordinates state no unit, and stay as they are. Pass the µm in one as {option('unit_size')}."
        )
    return with_positions(_read_counts(files), files["count matrix"], files["positions"], asked.scale)


def _read_counts(files: dict[str, Path]) -> Counts:
    path = files["count matrix"]
    for part, names in _NAMES.items():
        if part not in files:
            raise FileNotFoundError(f"{path.parent} has no {names[0]}, which names the matrix's {part}. Copy it there.")
    matrix = read_file(_read_matrix, path)
    genes = read_file(lambda file: _names(file, column=1), files["genes"])
    barcodes = read_file(lambda file: _names(file, column=0), files["barcodes"])
    for by_cell in (matrix.T, matrix):
        n_cells, n_genes = by_cell.shape
        if len(barcodes) - n_cells in (0, 1) and len(genes) - n_genes in (0, 1):  # a list may have a header
            return sparse.csr_matrix(by_cell), barcodes[-n_cells:], genes[-n_genes:]
    raise ValueError(
        f"{path} is {matrix.shape[0]:,} × {matrix.shape[1]:,}, but {files['genes'].name} has {len(genes):,} names and "
        f"{files['barcodes'].name} {len(barcodes):,}. Use all three files, whole, from the same run."
    )


def _read_matrix(path: Path) -> sparse.coo_matrix:
    with open_bytes(path) as stream:
        return sparse.coo_matrix(mmread(stream, spmatrix=False))


def _names(path: Path, column: int) -> list[str]:
    """Where genes have several columns, the second holds the symbols."""
    rows = [line.rstrip("\t").split("\t") for line in read_text(path).split("\n") if clean(line)]
    return [clean(row[min(column, len(row) - 1)]).strip('"') for row in rows]
