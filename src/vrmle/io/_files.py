"""Find the files of a Xenium run by what is there, never by version."""

from dataclasses import dataclass
from pathlib import Path

#: In order of preference. The empty ending is a MEX folder.
MATRIX_NAMES = tuple(f"cell_feature_matrix{ending}" for ending in (".h5", "", ".tar.gz", ".h5.gz"))
CELL_NAMES = ("cells.parquet", "cells.parquet.gz", "cells.csv.gz", "cells.csv")
#: A MEX triplet that lies loose in the folder, as GEO stores it.
LOOSE_MATRIX_NAMES = ("matrix.mtx.gz", "matrix.mtx")


@dataclass(frozen=True)
class RunFiles:
    matrix: Path
    cells: Path


def _by_prefix(folder: Path, names: tuple[str, ...]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$")))
    for name in names:
        for entry in entries:
            if entry.name.lower().endswith(name):
                prefix = entry.name[: -len(name)]
                found.setdefault(prefix.removesuffix("cell_feature_matrix_") if "mtx" in name else prefix, entry)
    return found


def find_run(folder: Path, prefix: str | None) -> RunFiles:
    if not folder.exists():
        raise FileNotFoundError(f"{folder} does not exist. Pass the folder that holds the Xenium output.")
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Pass the folder that holds the Xenium output, unzipped.")
    matrices, tables = _by_prefix(folder, MATRIX_NAMES + LOOSE_MATRIX_NAMES), _by_prefix(folder, CELL_NAMES)
    prefixes = sorted(matrices or tables)
    if not prefixes and (folder / "outs").is_dir():
        return find_run(folder / "outs", prefix)
    if prefix is not None:
        matching = [found for found in prefixes if found.rstrip("_-.") == prefix.rstrip("_-.")]
        if not matching:
            raise FileNotFoundError(f"No Xenium files in {folder} start with {prefix!r}. The prefixes are {prefixes}.")
        prefix = matching[0]
    elif len(prefixes) > 1:
        raise ValueError(f"{folder} holds several samples. Pass prefix= with one of {prefixes}.")
    else:
        prefix = prefixes[0] if prefixes else ""
    for found, what, names in ((matrices, "count matrix", MATRIX_NAMES[:3]), (tables, "cell table", CELL_NAMES)):
        if prefix not in found:
            raise FileNotFoundError(
                f"The {what} is missing from {folder}. Copy one of {', '.join(prefix + name for name in names)} "
                "there from the Xenium output."
            )
    return RunFiles(matrices[prefix], tables[prefix])
