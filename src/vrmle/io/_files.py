"""Find the files of a run by what is there, never by version."""

import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from vrmle._core.options import option

#: In order of preference. The empty ending is a MEX folder.
MATRIX_NAMES = tuple(f"cell_feature_matrix{ending}" for ending in (".h5", "", ".tar.gz", ".h5.gz", ".zarr.zip"))
CELL_NAMES = ("cells.parquet", "cells.parquet.gz", "cells.csv.gz", "cells.csv")
#: A MEX triplet that lies loose in the folder, as GEO stores it.
LOOSE_MATRIX_NAMES = ("matrix.mtx.gz", "matrix.mtx")


T = TypeVar("T")


class TableError(ValueError):
    """A file can be opened, but not understood without guessing."""


@dataclass(frozen=True)
class RunFiles:
    matrix: Path
    cells: Path


def _by_prefix(folder: Path, names: tuple[str, ...]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for name in names:
        for entry in visible(folder):
            if entry.name.lower().endswith(name):
                prefix = entry.name[: -len(name)]
                found.setdefault(prefix.removesuffix("cell_feature_matrix_") if "mtx" in name else prefix, entry)
    return found


def visible(folder: Path) -> list[Path]:
    """Without the files that macOS and Office leave behind."""
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$", "__MACOSX")))


def ending_in(folder: Path, *endings: str) -> list[Path]:
    """The entries whose names end in one of ``endings``, gzipped or not, in that order of preference."""
    found = visible(folder)
    return [entry for end in endings for entry in found if entry.name.lower().removesuffix(".gz").endswith(end.lower())]


def is_xenium(folder: Path) -> bool:
    return bool(ending_in(folder, *MATRIX_NAMES, *CELL_NAMES, "experiment.xenium"))


def run_inside(folder: Path, is_run: Callable[[Path], Any], depth: int = 2) -> Path | None:
    """The one run in the folders below ``folder``, if there is any."""
    level = [folder]
    for _ in range(depth):
        level = [entry for parent in level for entry in visible(parent) if entry.is_dir() and os.access(entry, os.R_OK)]
        runs = [entry for entry in level if is_run(entry)]
        if len(runs) > 1:
            names = [run.relative_to(folder).as_posix() for run in runs]
            raise ValueError(f"{folder} holds {len(runs)} runs: {names[:8]}. Pass the folder of one of them.")
        if runs:
            return runs[0]
    return None


def read_file(reader: Callable[[Path], T], path: Path) -> T:
    """``reader(path)``, with any failure put in terms of that file."""
    try:
        return reader(path)
    except TableError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
    except PermissionError:
        raise
    except (OSError, EOFError, KeyError, ValueError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"Cannot read {path}, which is truncated or damaged ({error}). Copy or download it again."
        ) from error


def find_run(folder: Path, prefix: str | None) -> RunFiles:
    if not folder.exists():
        raise FileNotFoundError(f"{folder} does not exist. Pass the folder that holds the Xenium output.")
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Pass the folder that holds the Xenium output, unzipped.")
    matrices, tables = _by_prefix(folder, MATRIX_NAMES + LOOSE_MATRIX_NAMES), _by_prefix(folder, CELL_NAMES)
    prefixes = sorted(matrices or tables)
    if not prefixes and (inner := run_inside(folder, is_xenium)):
        return find_run(inner, prefix)
    if prefix is not None:
        matching = [found for found in prefixes if found.rstrip("_-.") == prefix.rstrip("_-.")]
        if not matching:
            raise FileNotFoundError(f"No Xenium files in {folder} start with {prefix!r}. The prefixes are {prefixes}.")
        prefix = matching[0]
    elif len(prefixes) > 1:
        raise ValueError(f"{folder} holds several samples. Pass {option('prefix')} with one of {prefixes}.")
    else:
        prefix = prefixes[0] if prefixes else ""
    for found, what, names in ((matrices, "count matrix", MATRIX_NAMES[:3]), (tables, "cell table", CELL_NAMES)):
        if prefix not in found:
            raise FileNotFoundError(
                f"The {what} is missing from {folder}. Copy one of {', '.join(prefix + name for name in names)} "
                "there from the Xenium output."
            )
    return RunFiles(matrices[prefix], tables[prefix])
