"""A command's output folder: written whole or not at all, and safe to open in a spreadsheet."""

import errno
import itertools
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vrmle.cli import _signals
from vrmle.pl._axes import root_figure

#: Around a figure, in pixels.
_MARGIN = 15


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
    new = scratch / "new"
    old = scratch / "old"
    try:
        new.mkdir()
        yield new
        moves = [(path, old / path.relative_to(folder)) for path in earlier()]  # again: the work took a while
        with _signals.uninterrupted():
            _signals.check()
            _move_all(moves + [(p, folder / p.relative_to(new)) for p in sorted(new.rglob("*")) if p.is_file()])
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(f"Cannot write to {folder}: {error.strerror}. Free some space, or pass another -o.") from error
    finally:
        with _signals.uninterrupted():
            shutil.rmtree(scratch, ignore_errors=True)
            for path in created:
                with suppress(OSError):  # only an empty folder goes
                    path.rmdir()
    _signals.check()


@contextmanager
def preview(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    """A way to show a table at ``path`` while the block runs, or beside it if an earlier result is there."""
    shown: list[Path] = []

    def show(table: pd.DataFrame) -> None:
        names = (f"{path.stem}.new{number or ''}{path.suffix}" for number in itertools.count())
        shown.append(next(each for each in itertools.chain([path], map(path.with_name, names)) if not each.exists()))
        write_table(table, shown[-1])
        print(f"The table can be read now, while the rest is made: {shown[-1]}", flush=True)

    try:
        yield show
    finally:
        with _signals.uninterrupted(), suppress(OSError):
            for each in shown:
                each.unlink()


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.replace(source)
        raise


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r\n]|\s*[=+\-@＝＋－＠]", value) else value

    text = [name for name, values in table.items() if values.dtype.kind not in "biuf"]
    table = table.assign(**{name: table[name].astype(object).map(inert) for name in text})
    table.to_csv(path, index=False, lineterminator="\r\n")  # with this ending a lone \r in a name is quoted too


def write_figure(axes: Any, path: Path) -> None:
    from matplotlib import pyplot
    from PIL import Image, ImageOps

    figure = root_figure(axes)
    path.parent.mkdir(exist_ok=True)
    # Asked for a tight box, savefig would lay the figure out twice and draw it twice.
    figure.set_dpi(150)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())
    is_drawn = pixels.view(np.uint32)[..., 0] != 0xFFFFFFFF
    rows, columns = (np.flatnonzero(is_drawn.any(axis=axis)) for axis in (1, 0))
    drawn = Image.fromarray(pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]).convert("RGB")
    ImageOps.expand(drawn, _MARGIN, "white").save(path, dpi=(150, 150), compress_level=2)
    pyplot.close(figure)
