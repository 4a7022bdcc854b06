"""From an AnnData to the arrays that the numerics take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.layout import Layout, describe_extent
from vrmle._core.icar.graph import Graph, check_size
from vrmle._core.icar.model import Model, TooFewUnitsError
from vrmle._core.linalg.responses import Responses
from vrmle._core.log import warn
from vrmle._core.options import option
from vrmle._core.stats.pyramid import Pyramid
from vrmle._core.stats.score_test import ScoreTest
from vrmle._core.stats.strength import Strength
from vrmle._data import keys
from vrmle._data.building.design import Design, build_design, inputs_of
from vrmle._data.building.graph import Neighbours, current_graph
from vrmle._data.building.library import current_library, stored_library
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Reads, Sources
from vrmle._data.keeping.results import Origin
from vrmle._data.keeping.update import Update
from vrmle._data.reading.counts import check_counts
from vrmle._data.reading.features import CELL_TYPE, GENE, kind_of
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.matrix import pick_matrix
from vrmle._data.reading.places import Places
from vrmle._data.reading.samples import advise_on_panels, advise_on_positions, advise_on_sections, unmeasured

RESPONSES = ("log1p", "rate", "identity")


@dataclass(frozen=True)
class Problem:
    """The units of one analysis. ``rows`` says where they are in ``matrix``."""

    sources: Sources
    rows: np.ndarray
    layout: Layout
    design: Design
    neighbours: Neighbours
    response: str

    @property
    def matrix(self) -> sparse.csr_matrix:
        return self.sources.matrix

    def only(self, rows: np.ndarray) -> "Problem":
        """One sample on its own."""
        layout, design, neighbours = self.layout.only(rows), self.design.only(rows), self.neighbours.only(rows)
        return replace(self, rows=self.rows[rows], layout=layout, design=design, neighbours=neighbours)

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.neighbours.adjacency, self.layout.canonical)

    @property
    def library(self) -> np.ndarray:
        assert self.design.library is not None  # counts always have one
        return self.design.library

    @cached_property
    def weights(self) -> np.ndarray:
        """Noise precisions with mean one. Under ``rate`` a bin without counts has no rate, and is held out."""
        if self.response != "rate":
            return np.ones(len(self.rows))
        weights = self.graph.anchored(self.library, self.graph.position)
        return weights / weights[weights > 0].mean()

    def model(self) -> Model:
        try:
            return Model(self.graph, self.design.matrix, self.weights)
        except TooFewUnitsError as error:
            raise TooFewUnitsError(f"{error} {describe_extent(self.layout.xy)}.") from None

    def responses(self) -> Responses:
        """What the model is fitted to, in the graph's order."""
        order = self.graph.order
        divisor = np.ones(len(order))
        if self.response != "identity":
            divisor = self.design.n_cells if self.response == "log1p" else self.library
        log, counts = self.response == "log1p", self.response != "identity"
        return Responses(self.rows[order], divisor[order], self.weights[order], log, standardise=counts, counts=counts)

    def test(self) -> tuple[ScoreTest, Responses]:
        """The spatial test, and what it is given. Every array is put in the graph's order."""
        order, layout, design = self.graph.order, self.layout, self.design
        cells, level = layout.cells_of_grid()[order], self.neighbours.level[order]
        shared = Pyramid(self.graph.adjacency, cells, level, layout.spacing), level, design.covariates[order]
        depth, n_cells = design.depth[order], design.n_cells[order]
        if self.response == "identity":
            if design.library is not None:  # normalising leaves a curved dependence on depth
                centred = depth[:, 0] - depth[:, 0].mean()
                depth = np.column_stack([depth, centred**2, centred**3])
            values = Responses(
                self.rows[order], np.ones(len(order)), n_cells, log=False, standardise=False, counts=False
            )
            return ScoreTest(*shared, depth, weights=n_cells, n_cells=None), values
        if not layout.has_cells or kind_of(self.sources.adata) is CELL_TYPE:
            # A spot's library mostly counts its cells, and so traces the anatomy: a free slope on it would
            # absorb real patterns. Depth is then an offset and nothing more. The library of cell types is their number.
            depth, n_cells = depth[:, :0], np.zeros(len(order))
        library = self.library[order]
        rates = Responses(self.rows[order], library, library, log=False, standardise=False, counts=True)
        strength = Strength(self.neighbours.touching[order][:, order], cells, level, library)
        return ScoreTest(*shared, depth, weights=library, n_cells=n_cells, strength=strength), rates

    def origin(self, method: str, options: dict[str, Any]) -> Origin:
        choices = self.choices | {"method": method, "response": self.response, "options": options}
        return Origin(choices, self.sources, self.reads(), self.design.matrix, self.neighbours.adjacency)

    def reads(self, *labels: str | None, covariates: Sequence[str] = (), **more: Any) -> Reads:
        """For the stamp of a result, with any ``labels`` and ``covariates`` beyond the problem's own."""
        names = [*covariates, *inputs_of(self.design.recipe), *[keys.N_CELLS] * self.layout.has_cells]
        return Reads(self.design.library, labels, names, graph=True, **more)

    def settings(self, **own: Any) -> dict[str, Any]:
        """For a verb whose result does not depend on the order of the bins."""
        return self.choices | own

    @property
    def choices(self) -> dict[str, Any]:
        """The settings that every verb's result depends on."""
        return self.sources.places.keywords | {"design": self.design.recipe}


def read_problem(
    bins: AnnData,
    update: Update,
    places: Places,
    *,
    response: str,
    recipe: dict[str, Any] | None = None,
    advise: bool = True,
    remedy: str | None = None,
) -> Problem:
    """Check ``bins`` and gather its arrays. Whatever had to be built, or built again, goes into ``update``.

    ``advise`` warns of what is only probably wrong. ``remedy`` is the other way out if the values are not counts.
    """
    if response not in RESPONSES:
        raise ValueError(f"Unknown response {response!r}. Choose one of {', '.join(RESPONSES)}.")
    remedy = remedy or f"or fit the values as they are with {option('response', 'identity')}"
    check_size(bins.n_obs)
    pick_matrix(bins, places.layer)
    layout = read_layout(bins, places.library_key, places.spatial_key)
    sources = Sources(bins, layout, places.layer)
    if advise and layout.shape == "points":
        advise_on_sections(bins, layout.xy, layout.sample, layout.library_key)
        advise_on_positions(layout)
    library = stored_library(bins) if response == "identity" else depth_of_counts(sources, update, advise, remedy)
    if advise and library is not None and kind_of(bins) is GENE and len(layout.members) > 1:
        advise_on_panels(bins.var_names, unmeasured(sources.matrix, library, layout.sample), layout)
    recipe = entries.read_setup(bins).get("design", {}) if recipe is None else recipe
    design = build_design(bins, layout, recipe, library, update)
    return Problem(sources, np.arange(bins.n_obs), layout, design, current_graph(sources, update, advise), response)


def read_counts(
    bins: AnnData, update: Update, places: Places, recipe: dict[str, Any] | None = None, advise: bool = True
) -> Problem:
    """The same, for a verb that has no use for other values than counts."""
    remedy = "since this step models the noise of counts"
    return read_problem(bins, update, places, response="rate", recipe=recipe, advise=advise, remedy=remedy)


def depth_of_counts(sources: Sources, update: Update, advise: bool, remedy: str) -> np.ndarray:
    """Make sure that the values are counts, and return their library size."""
    bins, matrix = sources.adata, sources.matrix
    if entries.read_setup(bins).get("normalized") and sources.layer is None:
        raise ValueError(f"These bins hold means of normalised values, not counts. Bin the raw counts, {remedy}.")
    advise = advise and kind_of(bins) is GENE  # the doubts are about genes' counts
    check_counts(matrix, bins, sources.layer, remedy, advise)
    library = current_library(sources, sources.totals, update, advise)
    if not library.any():
        raise ValueError(f"There are no counts at all: every library size is zero. Check X, or pass {option('layer')}.")
    if advise and bins.n_vars == 1 and np.array_equal(sources.totals, library):
        warn(
            "The library size is the count of this one gene, so depth explains all of it. Keep the whole panel and "
            f"name the gene with genes=, or name the column of the cells' totals with {option('library_size')} when "
            "you bin."
        )
    return library
