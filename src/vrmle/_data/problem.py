"""One analysis as the arrays that the numerics take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from vrmle._core.geometry.layout import Layout, describe_extent
from vrmle._core.icar.graph import Graph
from vrmle._core.icar.model import Model, TooFewUnitsError
from vrmle._core.linalg.responses import Responses
from vrmle._data import keys
from vrmle._data.building.design import Design, inputs_of
from vrmle._data.building.graph import Neighbours
from vrmle._data.building.outliers import without_rows
from vrmle._data.keeping.fingerprints import digest
from vrmle._data.keeping.provenance import Reads, Sources


@dataclass(frozen=True)
class Problem:
    """The units of one analysis. ``rows`` says where they are in ``matrix``."""

    sources: Sources
    rows: np.ndarray
    layout: Layout
    design: Design
    neighbours: Neighbours
    response: str
    #: A mask of the matrix's rows that would outweigh the rest. The paper's model alone keeps them.
    set_aside: np.ndarray

    @cached_property
    def matrix(self) -> sparse.csr_matrix:
        """Without the counts of the units that are set aside."""
        return without_rows(self.sources.matrix, self.set_aside)

    @property
    def graph(self) -> Graph:
        return self.neighbours.graph

    @property
    def has_counts(self) -> bool:
        return self.response != "identity"

    @cached_property
    def exposure(self) -> np.ndarray:
        """What counts are measured against: as a rule, the library size. It is zero for a unit that is set aside."""
        assert self.design.exposure is not None  # counts always have one
        return np.where(self.set_aside[self.rows], 0, self.design.exposure)

    def only(self, rows: np.ndarray) -> "Problem":
        """One sample on its own."""
        neighbours = self.neighbours.only(rows)
        design = self.design.only(rows)
        return replace(self, rows=self.rows[rows], layout=neighbours.layout, design=design, neighbours=neighbours)

    @cached_property
    def weights(self) -> np.ndarray:
        """Noise precisions with mean one. Under ``rate`` a bin without counts has no rate, and is held out."""
        if self.response != "rate":
            return np.ones(len(self.rows))
        weights = self.graph.anchored(np.asarray(self.design.exposure), self.graph.position)
        return weights / weights[weights > 0].mean()

    def model(self) -> Model:
        try:
            return Model(self.graph, self.design.matrix, self.weights)
        except TooFewUnitsError as error:
            raise TooFewUnitsError(f"{error} {describe_extent(self.layout.xy)}.") from None

    def responses(self) -> Responses:
        """What the model is fitted to, in the graph's order."""
        order = self.graph.order
        log = self.response == "log1p"
        counts = self.has_counts
        divisor = np.ones(len(order))
        if self.response == "rate":
            divisor = np.asarray(self.design.exposure)
        elif log and self.design.recipe.get("relative_to") != "area":
            divisor = self.design.n_cells
        return Responses(self.rows[order], divisor[order], self.weights[order], log, standardise=counts, counts=counts)

    def reads(self, *labels: str | None, covariates: Sequence[str] = (), **more: Any) -> Reads:
        """For the stamp of a result, with any ``labels`` and ``covariates`` beyond the problem's own."""
        names = [*covariates, *inputs_of(self.design.recipe)]
        if self.layout.has_cells:
            names.append(keys.N_CELLS)
        return Reads(self.design.library, labels, names, graph=True, **more)

    @property
    def settings(self) -> dict[str, Any]:
        """Those that every step's result depends on."""
        return self.sources.places.keywords | {"design": self.design.recipe}

    def settings_of_fit(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        """All that a fit of the paper's model depends on, apart from the gene's own values."""
        chosen = {"method": method, "response": self.response, "options": options}
        model = {"n_units": len(self.rows), "bins_digest": self._digest(self.design.matrix.values.T)}
        return self.settings | chosen | model

    def digest_of_format_1(self) -> str:
        """The ``bins_digest`` as it was taken then: of the design written out."""
        return self._digest(self.design.matrix.dense())

    def _digest(self, design: np.ndarray) -> str:
        graph = self.neighbours.adjacency.sorted_indices()
        return digest(design, graph.data, graph.indices, graph.indptr)
