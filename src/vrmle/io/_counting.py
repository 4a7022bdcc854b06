"""Count streamed molecules in squares, or in the cells that they name."""

import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.affine import moved
from vrmle._core.icar.graph import check_size
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.tally import MOST_GENES, Tally
from vrmle._core.log import logger, warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.building.bins import bins_of_molecules
from vrmle._data.reading.features import is_control
from vrmle._parallel.threads import progress
from vrmle.io._molecules import Molecules
from vrmle.io._text import TableError, clean

_CONTROL = -1
_NO_NAME = -2
#: Counts that are spelt out as single molecules at a time.
_AT_ONCE = 4_000_000
#: Cells are tallied as if they lay on a grid with rows of this length, in the order of their numbers.
_CELLS_A_ROW = 8192
_MOST_CELLS = 50_000_000


class Counter:
    def __init__(self, size: float | None, min_qv: float | None = 20) -> None:
        """Without a ``size``, molecules are counted by their column ``cell``."""
        self._size = size
        self._min_qv = -np.inf if min_qv is None else min_qv
        self._tally = Tally(size or 1)
        #: For each cell's number: its molecules, and the sums of their x and y.
        self._sums = np.zeros((3, 0))
        self._code_of_spelling: dict[Any, int] = {}
        self._genes: dict[str, int] = {}
        self._names: tuple[Any, np.ndarray] | None = None
        self._n_lines = self._n_rows = self._n_controls = self._n_poor = 0

    def count(self, molecules: Molecules) -> None:
        """One batch is tallied while the next is read and sifted."""
        self._unit = molecules.unit
        side = molecules.square * molecules.scale
        if self._size and molecules.square > 1 and abs(self._size / side - max(round(self._size / side), 1)) > 1e-3:
            warn(
                f"The counts are in squares of {side:g} µm, so these bins draw a moiré. "
                f"Pass a multiple for {option('bin_size')}."
            )
        with progress(molecules.n_rows, "Binning", "molecule") as bar, ThreadPoolExecutor(1) as helper:
            adding: Any = helper.submit(int)
            for batch in molecules.batches:
                x, y, gene, weight = self._sifted(batch)
                if molecules.matrix is not None:
                    x, y = np.ascontiguousarray(moved(np.column_stack([x, y]), molecules.matrix).T)
                if molecules.scale != 1:
                    x, y = x * molecules.scale, y * molecules.scale
                if self._size is None:
                    x, y, gene = self._by_cell(_numbers(batch, "cell"), x, y, gene)
                self._finish(adding)
                adding = helper.submit(self._add, x, y, gene, weight)
                bar.update(len(batch))
            self._finish(adding)

    def _add(self, x: np.ndarray, y: np.ndarray, gene: np.ndarray, weight: np.ndarray | None) -> None:
        if weight is None:
            self._tally.add(x, y, gene)
            return
        for rows in np.array_split(np.arange(len(x)), 1 + int(weight.sum()) // _AT_ONCE):
            each = np.repeat(rows, weight[rows])
            self._tally.add(x[each], y[each], gene[each])

    def _by_cell(
        self, cell: np.ndarray, x: np.ndarray, y: np.ndarray, gene: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cell 0 holds what lies in none."""
        if not ((cell >= 0) & (cell < _MOST_CELLS)).all():
            raise TableError(
                "some of its rows have no valid number of a cell, as when a file is cut short. Copy it again"
            )
        number = cell.astype(np.int64)
        width = max(self._sums.shape[1], int(number.max(initial=0)) + 1)
        self._sums = np.pad(self._sums, ((0, 0), (0, width - self._sums.shape[1])))
        self._sums += [np.bincount(number, each, width) for each in (None, x, y)]
        return cell % _CELLS_A_ROW, cell // _CELLS_A_ROW, np.where(number > 0, gene, _CONTROL).astype(np.int32)

    @staticmethod
    def _finish(adding: Any) -> None:
        try:
            adding.result()
        except ValueError as error:  # the file is not at fault
            raise TableError(str(error).rstrip(".")) from None

    def _sifted(self, batch: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """x, y, each row's gene, which is negative if it is left out, and its count if the table has such a column."""
        gene = self._codes(batch["gene"])
        x, y = (_numbers(batch, axis) for axis in "xy")
        is_placed = np.isfinite(x) & np.isfinite(y)
        if not is_placed.all() or gene.min(initial=0) == _NO_NAME:
            is_blank = ~is_placed & (gene == _NO_NAME)
            if (broken := (~is_placed | (gene == _NO_NAME)) & ~is_blank).any():
                raise TableError(
                    f"its row {self._n_lines + broken.argmax() + 1:,} has no gene or no position, as when a file is "
                    "cut short. Copy it again, or drop such rows"
                )
        if "is_gene" in batch.schema.names:
            gene[~np.asarray(batch["is_gene"].cast(pa.bool_()).fill_null(True)) & (gene >= 0)] = _CONTROL
        weight = _weights(batch, gene) if "count" in batch.schema.names else None

        def total(rows: np.ndarray) -> int:
            return int(np.count_nonzero(rows) if weight is None else weight.sum(where=rows))

        self._n_lines += int(np.count_nonzero(gene != _NO_NAME))
        self._n_rows += total(gene != _NO_NAME)
        self._n_controls += total(gene == _CONTROL)
        if "qv" in batch.schema.names:
            is_poor = (_numbers(batch, "qv") < self._min_qv) & (gene >= 0)
            self._n_poor += total(is_poor)
            gene |= -is_poor.view(np.int8)
        return x, y, gene, weight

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

    def finish(self) -> AnnData:
        """The bins, or the cells."""
        n_kept = self._n_rows - self._n_controls - self._n_poor
        said = f"Of {self._n_rows:,} molecules, {self._n_controls:,} are controls and {self._n_poor:,} of low quality"
        if not n_kept:
            raise ValueError(f"{said}, and none is left. Check the table, or pass a lower min_qv=.")
        logger.info(f"{said}. Binning the other {n_kept:,}.")
        names = np.array(list(self._genes), dtype=object)
        places, counts = self._tally.finish(np.argsort(np.argsort(names)))
        if self._size is not None:
            check_size(len(places))
            _check_occupancy(self._size, places, n_kept)
        names = np.sort(names)
        has_counts = column_sums(counts)[0] > 0
        if not has_counts.all():  # the columns' numbers are changed in place, since a copy would double the memory
            renumbered = (np.cumsum(has_counts) - 1).astype(np.int32)
            for part in split(counts.indices, 1 << 22):
                part[:] = renumbered[part]
            counts = sparse.csr_matrix((counts.data, counts.indices, counts.indptr), (len(places), has_counts.sum()))
        if self._size is not None:
            return bins_of_molecules(counts, names[has_counts], places, self._size, self._unit)
        number = places @ [1, _CELLS_A_ROW]
        obs = pd.DataFrame(index=pd.Index(number.astype(str), dtype=object))
        var = pd.DataFrame(index=pd.Index(names[has_counts], dtype=object))
        centres = np.ascontiguousarray((self._sums[1:, number] / self._sums[0, number]).T)
        return AnnData(counts, obs, var, {keys.UNIT: self._unit}, obsm={"spatial": centres})


def _check_occupancy(size: float, places: np.ndarray, n_molecules: int) -> None:
    width, height = np.ptp(places, axis=0) + 1.0
    if n_molecules >= 100 and len(places) > n_molecules / 2 and width * height > 10 * len(places):
        warn(
            f"With {option('bin_size', size)} most molecules have a bin of their own. It is in the unit of the "
            f"coordinates, in which the tissue spans {width * size:.4g} × {height * size:.4g}."
        )


def _weights(batch: Any, gene: np.ndarray) -> np.ndarray:
    values = np.where(gene == _NO_NAME, 0, _numbers(batch, "count"))
    with np.errstate(invalid="ignore"):
        weights = values.astype(np.int32)
    if not np.array_equal(weights, values) or weights.min(initial=0) < 0:
        raise TableError("some of its counts are missing or are no whole numbers. If it is cut short, copy it again")
    return weights


def _numbers(batch: Any, name: str) -> np.ndarray:
    values = batch[name]
    if not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):
        raise TableError(f"its column for {name} does not hold numbers. Convert it")
    return np.asarray(values if values.type == pa.float32() else values.cast(pa.float64(), safe=False))
