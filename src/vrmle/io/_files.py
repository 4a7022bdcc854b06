"""The one finder of a run's files. It goes by what is there, never by version."""

import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from vrmle._core.options import option
from vrmle.io._text import TableError

T = TypeVar("T")


def visible(folder: Path) -> list[Path]:
    """Without the files that macOS and Office leave behind."""
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$", "__MACOSX")))


@dataclass(frozen=True)
class Platform:
    """The files of one kind of run. A sample's files share whatever stands before or after their usual names."""

    name: str
    #: Each part's usual names, the preferred first. They may be gzipped. The first part tells what samples there are.
    needed: Mapping[str, tuple[str, ...]]
    optional: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def _by_sample(self, folder: Path, names: tuple[str, ...]) -> dict[tuple[str, str], Path]:
        """The files of one part, by their prefix and suffix."""
        entries = visible(folder) + (visible(folder / "spatial") if (folder / "spatial").is_dir() else [])
        found: dict[tuple[str, str], Path] = {}
        for name in names:
            stem, dot, ending = name.partition(".")
            suffix = r"([_ -][^.]*)?" if ending.startswith(("csv", "parquet")) else "()"
            # A loose matrix.mtx may have the name of its folder in front, as GEO stores it.
            pattern = (
                rf"(.*?)(?:(?:cell|filtered|raw)_feature_\w*matrix_)?{stem}{suffix}{re.escape(dot + ending)}(?:\.gz)?"
            )
            for entry in entries:
                if (match := re.fullmatch(pattern, entry.name, re.I)) and entry not in found.values():
                    found.setdefault((match[1], match[2] or ""), entry)
        return found

    def has_counts(self, folder: Path) -> bool:
        """A bare matrix.mtx could be of any platform, so it counts only beside this one's other files."""
        first, *others = self.needed.values()
        if self._by_sample(folder, tuple(name for name in first if name != "matrix.mtx")):
            return True
        return all(self._by_sample(folder, names) for names in (first, *others))

    def has_a_part(self, folder: Path) -> bool:
        return any(self._by_sample(folder, names) for names in list(self.needed.values())[1:])

    def find(self, folder: Path, prefix: str | None = None) -> dict[str, Path]:
        """The files of the one sample in ``folder``, or of the one that ``prefix`` names."""
        parts = {part: self._by_sample(folder, names) for part, names in {**self.needed, **self.optional}.items()}
        samples = sorted(next((parts[part] for part in self.needed if parts[part]), {}))
        samples = [each for each in samples if not each[1] or (each[0], "") not in samples]  # copies, such as "_old"
        sample = self._choose(folder, samples, prefix)
        found = {}
        for part, files in parts.items():
            alike = [path for each, path in files.items() if _bare(*each) == _bare(*sample)]
            if len(samples) == 1 and not alike:  # a lone sample's files need not be named alike
                alike = [files["", ""]] if ("", "") in files else list(files.values())
            if len(alike) == 1 or sample in files:
                found[part] = files.get(sample) or alike[0]
            elif part in self.needed:
                usual = [sample[0] * (len(samples) > 1) + name for name in self.needed[part][:4]]
                raise FileNotFoundError(
                    f"The {part} is missing: {folder} looks like {self.name} output, but has no {' or '.join(usual)}, "
                    "gzipped or not. Copy it there from the run."
                )
        return found

    def _choose(self, folder: Path, samples: list[tuple[str, str]], prefix: str | None) -> tuple[str, str]:
        labels = [before + after for before, after in samples]
        if prefix is None:
            if len(samples) > 1:
                raise ValueError(f"{folder} holds several samples. Pass {option('prefix')} with one of {labels}.")
            return samples[0] if samples else ("", "")
        matching = [each for each in samples if _bare(prefix) in (_bare(*each), _bare(each[0]), _bare(each[1]))]
        if len(matching) != 1:
            raise FileNotFoundError(
                f"No one {self.name} sample in {folder} starts with {prefix!r}. The prefixes are {labels}."
            )
        return matching[0]


def _bare(*affixes: str) -> str:
    return "".join(affixes).strip("_-. ").lower()


def matrix_names(stem: str) -> tuple[str, ...]:
    """The forms of a matrix of 10x's. The one without an ending is a MEX folder."""
    return tuple(stem + ending for ending in (".h5", "", ".tar.gz", ".tar", ".zarr.zip"))


def run_at(folder: Path, is_run: Callable[[Path], Any], depth: int = 2) -> Path | None:
    """``folder`` if it is a run, or else the one run in the folders below it, if there is any."""
    level = [folder]
    for _ in range(depth + 1):
        runs = [entry for entry in level if is_run(entry)]
        if len(runs) > 1:
            names = [run.relative_to(folder).as_posix() for run in runs]
            raise ValueError(f"{folder} holds {len(runs)} runs: {names[:8]}. Pass the folder of one of them.")
        if runs:
            return runs[0]
        level = [entry for parent in level for entry in visible(parent) if entry.is_dir() and os.access(entry, os.R_OK)]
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
