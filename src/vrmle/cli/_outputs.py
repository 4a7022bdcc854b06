"""A command's output folder: written whole or not at all, and safe to open in a spreadsheet."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


@contextmanager
def staged(folder: Path, owned: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` if the block succeeds.

    ``owned`` are glob patterns for everything the command writes. Nothing else in ``folder`` is ever touched.
    """

    def earlier() -> list[Path]:
        found = sorted(path for pattern in owned for path in folder.glob(pattern))
        if found and not overwrite:
            raise FileExistsError(
                f"{folder} already holds results, such as {found[0].name}. Pass --overwrite, or another -o."
            )
        if folders := [path for path in found if path.is_dir()]:
            raise IsADirectoryError(f"{folders[0]} is a folder, in the place of a result. Move it away.")
        return found

    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Pass a folder to -o.")
    earlier()
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".vrmle-", dir=folder))  # on the same file system, for renaming
    new, old = scratch / "new", scratch / "old"
    try:
        new.mkdir()
        yield new
        moves = [(path, old / path.relative_to(folder)) for path in earlier()]  # again: the work took a while
        _move_all(moves + [(p, folder / p.relative_to(new)) for p in sorted(new.rglob("*")) if p.is_file()])
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # only an empty folder goes
                path.rmdir()


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r\n]|\s*[=+\-@＝＋－＠]", value) else value

    text = [name for name, values in table.items() if values.dtype.kind not in "biuf"]
    table = table.assign(**{name: table[name].astype(object).map(inert) for name in text})
    table.to_csv(path, index=False, lineterminator="\r\n")  # with this ending a lone \r in a name is quoted too


def file_name(gene: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", gene)[:60]


def write_figure(axes: Any, path: Path) -> None:
    from matplotlib import pyplot

    figure = np.ravel(axes)[0].figure
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=150, bbox_inches="tight")
    pyplot.close(figure)
