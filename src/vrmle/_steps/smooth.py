"""What does each gene's pattern look like?"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vrmle._data import keys
from vrmle._data.building.design import recipe_in_force
from vrmle._data.building.measure import measure_in
from vrmle._data.keeping.provenance import Reads
from vrmle._data.keeping.slots import SCREEN, SMOOTH
from vrmle._data.keeping.store import Answer, Origin
from vrmle._data.keeping.stored import Stored
from vrmle._data.opening import Opener
from vrmle._data.problem import Problem
from vrmle._data.reading.fields import Genes, find_genes, names_of_genes
from vrmle._data.reading.places import Places
from vrmle._methods.smoothing import smooth_genes
from vrmle._parallel.dask import check_client
from vrmle._parallel.limits import require_memory
from vrmle._steps.runner import Step, Task


@dataclass(frozen=True)
class Smooth(Step):
    slot = SMOOTH

    genes: Genes | None = None
    borrow: bool = True
    client: Any = None
    #: What the counts are measured against; by default what is in force. The other covariates play no part in a map.
    measure: dict[str, Any] | None = None

    def open(self, opener: Opener, key: str) -> Task:
        bins = opener.data
        check_client(self.client)
        columns = find_genes(bins, self.genes)
        require_memory(
            4 * len(keys.SMOOTH_PARTS) * len(columns) * bins.n_obs,
            f"The maps of {len(columns):,} genes on {bins.n_obs:,} bins",
            "Name the genes that you will look at, or use larger bins.",
        )
        measure = measure_in_force(opener, key) if self.measure is None else self.measure
        problem = opener.counts(self.places, measure)
        settings = problem.sources.places.keywords | {"borrow": bool(self.borrow)} | measure
        origin = Origin(problem.sources, Reads(problem.design.library, graph=True), settings)
        answer = partial(self._answer, problem, columns)
        return Task(answer, origin, opener.notices(problem), partial(opener.keep_built, problem))

    def _answer(self, problem: Problem, columns: np.ndarray, n_jobs: int | None) -> Answer:
        smoothed = smooth_genes(problem, columns, self.borrow, n_jobs, self.client)
        table = smoothed.table.set_axis(names_of_genes(problem.sources.adata, columns))
        maps = dict(zip(SMOOTH.maps, smoothed.values, strict=True))
        return Answer({"results": table}, maps=maps, in_layers=self.genes is None)


def measure_in_force(opener: Opener, key: str) -> dict[str, Any]:
    return measure_in(recipe_in_force(opener.data, Stored(opener, SCREEN, key).settings.get("design")))


def places_of_counts(opener: Opener, key: str) -> Places:
    """Where the maps under ``key``, or else the screen, found their counts and coordinates."""
    stored = Stored(opener, SMOOTH, key) or Stored(opener, SCREEN, key)
    places = stored.places
    if stored.settings.get("response") == "identity":
        return Places(None, places.library_key, places.spatial_key)
    return places
