"""From an AnnData to the arrays that the numerics take."""

import hashlib
import warnings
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
from vrmle._core.log import logger
from vrmle._core.stats.pyramid import Pyramid
from vrmle._core.stats.score_test import ScoreTest
from vrmle._data import entries
from vrmle._data.counts import check_counts
from vrmle._data.design import Design, build_design
from vrmle._data.fields import as_names
from vrmle._data.graph import current_graph
from vrmle._data.layout import read_layout
from vrmle._data.matrix import load_csr, pick_matrix
from vrmle._data.update import Update

RESPONSES = ("log1p", "rate", "identity")


@dataclass(frozen=True)
class Problem:
    """The units of one analysis. ``rows`` says where they are in ``matrix``."""

    matrix: sparse.csr_matrix
    rows: np.ndarray
    layout: Layout
    design: Design
    adjacency: sparse.csr_matrix
    response: str
    layer: str | None

    def only(self, rows: np.ndarray) -> "Problem":
        """One sample on its own."""
        layout, design, adjacency = self.layout.only(rows), self.design.only(rows), self.adjacency[rows][:, rows]
        return replace(self, rows=self.rows[rows], layout=layout, design=design, adjacency=adjacency)

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.adjacency, self.layout.canonical)

    @property
    def library(self) -> np.ndarray:
        assert self.design.library is not None  # counts always have one
        return self.design.library

    @cached_property
    def weights(self) -> np.ndarray:
        """Noise precisions with mean one. Under ``rate`` a bin without counts has no rate, and is held out."""
        if self.response != "rate":
            return np.ones(len(self.rows))
        weights, piece = self.library.copy(), self.graph.piece[self.graph.position]
        # A piece with no counts at all gets one observation, which its free level absorbs exactly.
        empty = np.flatnonzero(np.bincount(piece, weights)[piece] == 0)
        weights[empty[np.unique(piece[empty], return_index=True)[1]]] = weights[weights > 0].mean()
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
        pyramid = Pyramid(self.graph.adjacency, layout.cells_of_grid()[order], layout.sample[order], layout.spacing)
        shared = pyramid, layout.sample[order], design.covariates[order]
        depth, n_cells = design.depth[order], design.n_cells[order]
        if self.response == "identity":
            if design.library is not None:  # normalising leaves a curved dependence on depth
                centred = depth[:, 0] - depth[:, 0].mean()
                depth = np.column_stack([depth, centred**2, centred**3])
            values = Responses(
                self.rows[order], np.ones(len(order)), n_cells, log=False, standardise=False, counts=False
            )
            return ScoreTest(*shared, depth, weights=n_cells, n_cells=None), values
        if layout.shape == "points":
            # A spot's library mostly counts its cells, and so traces the anatomy: a free slope on it would
            # absorb real patterns. Depth is then an offset and nothing more.
            depth, n_cells = depth[:, :0], np.zeros(len(order))
        library = self.library[order]
        rates = Responses(self.rows[order], library, library, log=False, standardise=False, counts=True)
        return ScoreTest(*shared, depth, weights=library, n_cells=n_cells), rates

    def settings(self, method: str, options: dict[str, Any]) -> dict[str, Any]:
        """What a result depends on, apart from the gene's own values."""
        digest, adjacency = hashlib.sha256(), self.adjacency.sorted_indices()
        # Rounded, because logarithms differ in the last place between machines.
        for array in (self.design.matrix.dense(), adjacency.data, adjacency.indices, adjacency.indptr):
            digest.update((np.round(array.astype(np.float64), 5) + 0.0).astype("<f8").tobytes())
        return {
            "method": method,
            "response": self.response,
            "layer": self.layer,
            "library_key": self.layout.library_key,
            "spatial_key": self.layout.spatial_key,
            "design": self.design.recipe,
            "options": options,
            "n_units": len(self.rows),
            "bins_digest": digest.hexdigest()[:16],
        }


def read_problem(
    bins: AnnData,
    update: Update,
    *,
    response: str,
    layer: str | None,
    library_key: str | None,
    spatial_key: str | None,
    recipe: dict[str, Any] | None = None,
) -> Problem:
    """Check ``bins`` and gather its arrays. A design or a graph that had to be built goes into ``update``."""
    if response not in RESPONSES:
        raise ValueError(f"Unknown response {response!r}. Choose one of {', '.join(RESPONSES)}.")
    check_size(bins.n_obs)
    stored, setup = pick_matrix(bins, layer), entries.read_setup(bins)
    layout, matrix = read_layout(bins, library_key, spatial_key), load_csr(stored)
    counts = response != "identity"
    if counts:
        if setup.get("normalized") and layer is None:
            raise ValueError("These bins hold means of normalised values, not counts. Pass response='identity'.")
        logged = layer is None and "log1p" in bins.uns
        check_counts(matrix, logged=logged, remedy="or fit the values as they are with response='identity'")
    if recipe is None and "design" not in setup:
        logger.info("There is no design yet: running pp.covariates with its defaults.")
    design = build_design(bins, layout, recipe or setup.get("design", {}), matrix if counts else None, update)
    if counts and not np.any(design.library):
        raise ValueError("There are no counts at all: every library size is zero. Check X, or pass layer=.")
    if counts and bins.n_vars == 1 and np.array_equal(matrix.toarray()[:, 0], np.asarray(design.library)):
        warnings.warn(
            "The library size is the count of this one gene, so depth explains all of it. Keep the whole panel and "
            "name the gene with genes=, or name the column of the cells' totals with library_size= when you bin.",
            stacklevel=3,
        )
    return Problem(matrix, np.arange(bins.n_obs), layout, design, current_graph(bins, layout, update), response, layer)


def changed_recipe(bins: AnnData, extra: str | Sequence[str] | None, composition: str | None) -> dict[str, Any] | None:
    """The stored choice of covariates with the given ones put in, or ``None`` if none are given."""
    given = {"extra": None if extra is None else as_names(extra), "composition": composition}
    given = {name: value for name, value in given.items() if value is not None}
    return entries.read_setup(bins).get("design", {}) | given if given else None
