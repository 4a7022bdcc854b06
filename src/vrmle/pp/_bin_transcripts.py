"""Molecules to bins, with no segmentation."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.grid import check_request
from vrmle._core.icar.graph import check_size
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.tally import MOST_GENES, Tally
from vrmle._core.log import logger
from vrmle._data.building.bins import bins_of_molecules
from vrmle._data.reading.features import is_control
from vrmle._parallel.threads import progress
from vrmle.io._files import read_file
from vrmle.io._images import XeniumImages
from vrmle.io._molecules import Molecules, find_molecules, of_file, of_frame
from vrmle.io._text import TableError, clean

_CONTROL = -1
_NO_NAME = -2


def bin_transcripts(source: Any, bin_size: float, *, min_qv: float | None = 20, prefix: str | None = None) -> AnnData:
    """Count molecules in square bins, so that those outside the segmented cells count too.

    The table is streamed, so it may have any length. Controls and molecules of low quality are left out. See
    :doc:`/counting`.

    Parameters
    ----------
    source
        Xenium's ``transcripts.parquet`` or ``.csv.gz``, MERSCOPE's ``detected_transcripts.csv``, CosMx's
        ``tx_file.csv``, the folder that holds one, or a DataFrame with such columns or with ``x``, ``y`` and ``gene``.
    bin_size
        The side of a bin, in µm for an instrument's table. The grid's lines are at its whole multiples.
    min_qv
        The least quality value, where there is one. 10x's own matrix takes 20.
    prefix
        As in :func:`vrmle.io.read`.

    Returns
    -------
    A new AnnData of the non-empty bins × genes, as from :func:`bin_cells` but with no ``n_cells``.

    Examples
    --------
    >>> import pandas as pd
    >>> molecules = pd.DataFrame({"x": [1, 2, 14, 15], "y": [1, 3, 2, 4], "gene": ["A", "B", "A", "NegControlProbe_1"]})
    >>> vr.pp.bin_transcripts(molecules, 10).X.toarray().tolist()
    [[1, 1], [1, 0]]
    """
    check_request(np.nan if bin_size is None else bin_size, None, "square")
    if min_qv is not None and not isinstance(min_qv, Real):
        raise ValueError(f"min_qv={min_qv!r} is not allowed. Pass a number, or None to keep all.")
    counter = _Counter(float(bin_size), -np.inf if min_qv is None else min_qv)
    if isinstance(source, pd.DataFrame):
        try:
            counter.count(of_frame(source))
        except TableError as error:
            raise ValueError(f"Cannot bin this table: {error}.") from None
    elif isinstance(source, str | os.PathLike):
        path = find_molecules(Path(source).expanduser(), prefix)
        read_file(counter.count_file, path)
        return _with_images(counter.bins(), path) if counter.is_xenium else counter.bins()
    else:
        raise TypeError(
            f"Expected a file, a folder or a DataFrame, but got {type(source).__name__}. Bin cells with "
            "vrmle.pp.bin_cells."
        )
    return counter.bins()


def _with_images(bins: AnnData, path: Path) -> AnnData:
    images = XeniumImages.beside(path, "transcripts")
    bins.uns["spatial"]["sample"] = images.with_pictures(images.library() | bins.uns["spatial"]["sample"])
    return bins


class _Counter:
    def __init__(self, size: float, min_qv: float) -> None:
        self._size = size
        self._min_qv = min_qv
        self._tally = Tally(size)
        self._code_of_spelling: dict[Any, int] = {}
        self._genes: dict[str, int] = {}
        self._names: tuple[Any, np.ndarray] | None = None
        self._n_rows = self._n_controls = self._n_poor = 0

    def count_file(self, path: Path) -> None:
        with of_file(path) as molecules:
            self.count(molecules)

    def count(self, molecules: Molecules) -> None:
        """One batch is tallied while the next is read and sifted."""
        self._unit = molecules.unit
        self.is_xenium = molecules.x_header == "x_location"
        if molecules.scale != 1:
            logger.info(f"Taking a CosMx pixel as {molecules.scale} µm. Prototype instruments had 0.168 or 0.18.")
        with progress(molecules.n_rows, "Binning", "molecule") as bar, ThreadPoolExecutor(1) as helper:
            adding: Any = helper.submit(int)
            for batch in molecules.batches:
                sifted = self._sifted(batch, molecules.scale)
                self._finish(adding)
                adding = helper.submit(self._tally.add, *sifted)
                bar.update(len(batch))
            self._finish(adding)

    @staticmethod
    def _finish(adding: Any) -> None:
        try:
            adding.result()
        except ValueError as error:  # the file is not at fault
            raise TableError(str(error).rstrip(".")) from None

    def _sifted(self, batch: Any, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and each molecule's gene, which is negative if it is left out."""
        gene = self._codes(batch["gene"])
        x, y = (_numbers(batch, axis) for axis in "xy")
        is_placed = np.isfinite(x) & np.isfinite(y)
        if not is_placed.all() or gene.min(initial=0) == _NO_NAME:
            is_blank = ~is_placed & (gene == _NO_NAME)
            if (broken := (~is_placed | (gene == _NO_NAME)) & ~is_blank).any():
                raise TableError(
                    f"its row {self._n_rows + broken.argmax() + 1:,} has no gene or no position, as when a file is "
                    "cut short. Copy it again, or drop such rows"
                )
        if "is_gene" in batch.schema.names:
            gene[~np.asarray(batch["is_gene"].cast(pa.bool_()).fill_null(True)) & (gene >= 0)] = _CONTROL
        self._n_rows += int(np.count_nonzero(gene != _NO_NAME))
        self._n_controls += int(np.count_nonzero(gene == _CONTROL))
        if "qv" in batch.schema.names:
            is_poor = (_numbers(batch, "qv") < self._min_qv) & (gene >= 0)
            self._n_poor += int(np.count_nonzero(is_poor))
            gene |= -is_poor.view(np.int8)
        return (x, y, gene) if scale == 1 else (x * scale, y * scale, gene)

    def _codes(self, names: Any) -> np.ndarray:
        names = names if pa.types.is_dictionary(names.type) else names.dictionary_encode()
        if self._names is None or not self._names[0].equals(names.dictionary):
            self._names = (
                names.dictionary,
                np.array([*map(self._code, names.dictionary.to_pylist()), _NO_NAME], np.int32),
            )
        return self._names[1].take(
            np.asarray(names.indices.fill_null(len(names.dictionary)) if names.null_count else names.indices)
        )

    def _code(self, spelling: Any) -> int:
        if spelling not in self._code_of_spelling:
            # The first Xenium runs stored bytes, which a CSV made from them shows as b'NAME'.
            name = clean(spelling.decode(errors="replace") if isinstance(spelling, bytes) else str(spelling))
            name = re.sub(r"^b'(.*)'$", r"\1", name)
            if not name:
                code = _NO_NAME
            elif is_control(name):
                code = _CONTROL
            else:
                code = self._genes.setdefault(name, len(self._genes))
            if code >= MOST_GENES:
                raise TableError(f"it names over {MOST_GENES:,} genes. Check that its column of genes is the right one")
            self._code_of_spelling[spelling] = code
        return self._code_of_spelling[spelling]

    def bins(self) -> AnnData:
        n_kept = self._n_rows - self._n_controls - self._n_poor
        said = f"Of {self._n_rows:,} molecules, {self._n_controls:,} are controls and {self._n_poor:,} of low quality"
        if not n_kept:
            raise ValueError(f"{said}, and none is left. Check the table, or pass a lower min_qv=.")
        logger.info(f"{said}. Binning the other {n_kept:,}.")
        names = np.array(list(self._genes), dtype=object)
        places, counts = self._tally.finish(np.argsort(np.argsort(names)))
        check_size(len(places))
        names = np.sort(names)
        has_counts = column_sums(counts)[0] > 0
        if not has_counts.all():  # the columns' numbers are changed in place, since a copy would double the memory
            renumbered = (np.cumsum(has_counts) - 1).astype(np.int32)
            for part in split(counts.indices, 1 << 22):
                part[:] = renumbered[part]
            counts = sparse.csr_matrix((counts.data, counts.indices, counts.indptr), (len(places), has_counts.sum()))
        return bins_of_molecules(counts, names[has_counts], places, self._size, self._unit)


def _numbers(batch: Any, name: str) -> np.ndarray:
    values = batch[name]
    if not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):
        raise TableError(f"its column for {name} does not hold numbers. Convert it")
    return np.asarray(values if values.type == pa.float32() else values.cast(pa.float64(), safe=False))
