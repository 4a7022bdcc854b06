"""The ICAR prior with the noise that counts have. docs/smoothing.md has the method.

A gene's count S in a unit has mean ``μ = E·exp(u)`` and variance φμ, where E is the exposure and u has the prior
precision τR. Every gene has weights of its own, so the lanes of the factorisation hold genes. Arrays are (genes,
units), in the graph's order.
"""

from dataclasses import dataclass

import numpy as np

from vrmle._core.icar.graph import Graph
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.cholesky import Cholesky
from vrmle._core.linalg.scratch import Scratch
from vrmle._core.linalg.simd import COLUMNS, GROUP

#: Each piece of the graph is given this many counts at the gene's overall rate, so that an empty one has a level.
PRIOR_COUNTS = 0.5
#: The restricted likelihood is multiplied by 1/τ to this power. The estimate then never says "no variation at all",
#: which the data cannot show, and the intervals of rare genes stay honest.
PRIOR_POWER = 1.0
#: A fit ends when log τ would move by less than this, and u by less than four times this in its own standard
#: deviations.
TOLERANCE = 0.05
#: Beyond this many units the steps only estimate the field's number of parameters, and log τ may stop this far away.
#: Its own standard error is larger for all but the commonest genes, and the maps do not show the difference.
_LARGE = 15_000
_LARGE_TOLERANCE = 0.2
_MOST_STEPS = 40
_PRECISIONS = (np.log(1e-2), np.log(1e7))


@dataclass(frozen=True)
class CountFit:
    #: The posterior mode of ``log(μ / exposure)``, and its variance.
    log_rate: np.ndarray
    variance: np.ndarray
    #: τ, for each gene.
    precision: np.ndarray
    #: The Laplace approximation to the restricted log-likelihood, up to a constant that is the same for any exposure.
    likelihood: np.ndarray
    #: The same, and the log rate, if u is constant on each piece.
    flat_likelihood: np.ndarray
    flat_log_rate: np.ndarray
    converged: np.ndarray


class _Search:
    """The state of a set of genes on their way to their modes and their τ."""

    def __init__(self, graph: Graph, counts: np.ndarray, expected: np.ndarray, dispersion: np.ndarray) -> None:
        self.graph = graph
        self.counts = counts / dispersion
        self.expected = expected / dispersion
        around = _blurred(graph, self.counts), _blurred(graph, self.expected)
        self.field = np.log((around[0] + 1) / (around[1] + 1))
        self.variance = np.full(counts.shape, np.nan)
        self.log_precision = np.clip(np.log(0.5 / (1e-3 + self.field.var(axis=1))), *_PRECISIONS)
        self.likelihood = np.empty(len(counts))
        self.converged = np.zeros(len(counts), dtype=bool)
        #: The last step's log τ and the change that it asked for.
        self._before = np.full((2, len(counts)), np.nan)
        self._signs = None
        if graph.n_units > _LARGE:
            self._signs = np.random.default_rng(0).choice([-1.0, 1.0], (graph.n_units, COLUMNS))
            self.log_precision = _first_guess(graph, self.counts, self.expected)

    def step(self, genes: np.ndarray, tolerance: float, room: Scratch) -> None:
        """One Newton step in u and one step in τ, for GROUP genes, which may repeat."""
        graph = self.graph
        counts = self.counts[genes]
        field = self.field[genes]
        log_precision = self.log_precision[genes]
        mean = self.expected[genes] * np.exp(field)
        precision = np.exp(log_precision)
        by_unit = np.ascontiguousarray(mean.T)
        factor = Cholesky(graph.pattern, graph.adjacency, by_unit + graph.degree[:, None] * precision, precision, room)
        move = factor.solve_each(mean * field + counts - mean) - field
        field = field + np.clip(move, -3, 1.5)  # the exponential punishes a step that is too long
        if self._signs is None:
            variance = np.ascontiguousarray(factor.inverse_diagonal())
            traces = (variance * mean).sum(axis=1)
            settled = (move**2 / variance).max(axis=1) < (4 * tolerance) ** 2
        else:  # what a Newton step leaves is about half of its square
            traces = factor.estimate_traces(by_unit, self._signs)
            tolerance = _LARGE_TOLERANCE
            settled = (mean * move**4).sum(axis=1) / 4 < 0.01 * traces

        # At the optimum the field's roughness equals its effective number of parameters (Fellner and Schall).
        penalty = precision * (field * graph.laplacian(field.T).T).sum(axis=1)
        parameters = np.maximum(traces - graph.n_pieces, 1e-9 if self._signs is None else 0.1)
        change = np.log(parameters / (penalty + 2 * PRIOR_POWER))
        following = np.clip(log_precision + self._stretched(genes, change), *_PRECISIONS)

        fit = (counts * field - self.expected[genes] * np.exp(field)).sum(axis=1)
        rank = graph.n_units - graph.n_pieces
        self.likelihood[genes] = fit - (penalty + factor.log_determinant() - rank * log_precision) / 2
        self.converged[genes] = done = settled & (np.abs(following - log_precision) < tolerance)
        self.field[genes] = field
        self.log_precision[genes] = np.where(done, log_precision, following)
        self._before[:, genes] = log_precision, change
        if self._signs is None:
            self.variance[genes] = variance

    def add_variances(self, genes: np.ndarray, room: Scratch) -> None:
        """At the modes of GROUP genes."""
        graph = self.graph
        precision = np.exp(self.log_precision[genes])
        diagonal = (
            np.ascontiguousarray((self.expected[genes] * np.exp(self.field[genes])).T)
            + graph.degree[:, None] * precision
        )
        self.variance[genes] = Cholesky(graph.pattern, graph.adjacency, diagonal, precision, room).inverse_diagonal()

    def _stretched(self, genes: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The plain update crawls when the counts say little. The secant through the last two steps does not."""
        moved = self.log_precision[genes] - self._before[0, genes]
        gained = self._before[1, genes] - change
        with np.errstate(invalid="ignore", divide="ignore"):
            stretch = np.where(moved * gained > 0, np.clip(moved / gained, 0.5, 30), 2)
        return np.clip(stretch * change, -2, 2)


def _blurred(graph: Graph, values: np.ndarray) -> np.ndarray:
    return values + (graph.adjacency @ values.T).T / 2


def _first_guess(graph: Graph, counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """log τ from the variance that neighbours share, or from its standard error if they share less than that."""
    residuals = (counts - expected).T
    pairs = (expected.T * (graph.adjacency @ expected.T)).sum(axis=0)
    squared_cv = (residuals * (graph.adjacency @ residuals)).sum(axis=0) / pairs
    error = np.sqrt(2 * (residuals**2 * (graph.adjacency @ residuals**2)).sum(axis=0)) / pairs
    variance = np.log1p(np.maximum(squared_cv, error))
    return np.clip(np.log(0.7 / variance), *_PRECISIONS)


def fit_counts(
    graph: Graph,
    counts: np.ndarray,
    exposure: np.ndarray,
    dispersion: np.ndarray,
    tolerance: float = TOLERANCE,
    with_variance: bool = True,
    room: Scratch | None = None,
) -> CountFit:
    """Every gene has some counts. Its result does not depend on the others."""
    rate = counts.sum(axis=1, keepdims=True) / exposure.sum(axis=1, keepdims=True)
    prior = PRIOR_COUNTS / graph.piece_size[graph.piece]
    search = _Search(graph, counts + prior, exposure * rate + prior, dispersion[:, None])
    room = room or Scratch()
    for _ in range(_MOST_STEPS):
        active = np.flatnonzero(~search.converged)
        for start in range(0, len(active), GROUP):
            search.step(np.resize(active[start : start + GROUP], GROUP), tolerance, room)
    if with_variance:
        for genes in split(np.flatnonzero(np.isnan(search.variance[:, 0])), GROUP):
            search.add_variances(np.resize(genes, GROUP), room)

    # What the exposure alone contributes to the likelihood, so that fits with different exposures can be compared.
    offset = (search.counts * np.log(search.expected)).sum(axis=1)
    totals = graph.piece_sums(search.counts.T).T
    expected = graph.piece_sums(search.expected.T).T
    levels = np.log(totals / expected)
    by_piece = totals * (levels - 1) - np.log(totals / graph.piece_size) / 2
    flat = by_piece.sum(axis=1) - graph.log_pseudo_determinant / 2
    return CountFit(
        log_rate=search.field + np.log(rate),
        variance=search.variance,
        precision=np.exp(search.log_precision),
        likelihood=search.likelihood + offset,
        flat_likelihood=flat + offset,
        flat_log_rate=levels[:, graph.piece] + np.log(rate),
        converged=search.converged,
    )
