"""Which genes vary in space among the cells of one type?"""

from dataclasses import dataclass
from functools import partial
from typing import Any

from vrmle._core.geometry.grid import check_request
from vrmle._data.keeping.provenance import Reads
from vrmle._data.keeping.slots import WITHIN
from vrmle._data.keeping.store import Answer, Origin
from vrmle._data.opening import Opener
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import find_labels
from vrmle._methods.cell_types import MIN_CELLS, TypedCells, notes_on_skipped, notices_of_cells, open_cells
from vrmle._methods.within import screen_types
from vrmle._steps.runner import Step, Task


@dataclass(frozen=True)
class ScreenWithin(Step):
    slot = WITHIN

    groupby: str
    groups: Any = None
    bin_size: float | None = None
    min_cells: int = MIN_CELLS

    def open(self, opener: Opener, key: str) -> Task:
        check_request(self.bin_size, None, "square")
        sources = opener.sources(self.places)
        cells = open_cells(opener, sources, self.groupby, "groupby")
        numbers = find_labels(self.groups, cells.names, "groups")
        settings = sources.places.keywords | {
            "groupby": self.groupby,
            "groups": None if self.groups is None else [cells.names[number] for number in numbers],
            "bin_size": self.bin_size,
            "min_cells": self.min_cells,
        }
        genes = list(opener.data.var_names[is_gene(opener.data)])
        answer = partial(self._answer, cells, numbers, genes, f"uns[{WITHIN.key(key)!r}]['groups']")
        origin = Origin(sources, Reads(opener.library(sources).sizes, [self.groupby]), settings)
        return Task(answer, origin, list(notices_of_cells(opener, sources)))

    def _answer(
        self, cells: TypedCells, numbers: list[int], genes: list[str], where: str, n_jobs: int | None
    ) -> Answer:
        table, types = screen_types(cells, numbers, self.bin_size, self.min_cells, n_jobs)
        results = table[table["gene"].isin(genes)].reset_index(drop=True)
        return Answer({"results": results, "groups": types}, list(notes_on_skipped(types, where)))
