"""A command's output folder: written whole or not at all, and safe to open in a spreadsheet."""

import errno
import io
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import anndata
import h5py
import pandas as pd
from anndata import AnnData

from vrmle.cli import _signals
from vrmle.pl._axes import root_figure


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


class _Forgiving(io.FileIO):
    """Keeps the first failure to write, and hides it. HDF5 can crash the interpreter when a write fails."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def write_h5ad(adata: AnnData, path: Path) -> None:
    adata.strings_to_categoricals()
    with _signals.uninterrupted(), _Forgiving(path, "w+") as file:
        try:
            with h5py.File(file, "w") as store:
                anndata.io.write_elem(store, "/", adata)
        finally:
            if file.error is not None:
                raise file.error
    _signals.check()


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r\n]|\s*[=+\-@＝＋－＠]", value) else value

    text = [name for name, values in table.items() if values.dtype.kind not in "biuf"]
    table = table.assign(**{name: table[name].astype(object).map(inert) for name in text})
    table.to_csv(path, index=False, lineterminator="\r\n")  # with this ending a lone \r in a name is quoted too


def write_figure(axes: Any, path: Path) -> None:
    from matplotlib import pyplot

    figure = root_figure(axes)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=150, bbox_inches="tight")
    pyplot.close(figure)
