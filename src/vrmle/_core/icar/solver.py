"""The fast solver: one set of factorisations, at nodes in the variance ratio, for all responses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vrmle._core.icar.conditional import Conditional, Forms
from vrmle._core.icar.factors import Factors
from vrmle._core.icar.interval import Interval, Nodes
from vrmle._core.icar.model import Model
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.simd import GROUP, LANES
from vrmle._core.mapper import Mapper, serial

#: Bound on the log-likelihood's interpolation error where single fits are compared: rounding is then the limit.
EXACT_TOLERANCE = 1e-12


def screen_tolerance(df: int) -> float:
    """A small model's likelihood is flat, so the same error moves its maximum further. Its nodes are cheap."""
    return 1e-6 if df > 5000 else 1e-9


@dataclass(frozen=True)
class Residuals:
    """A block of responses after weighted least squares on the design."""

    block: np.ndarray  # W(y - Xβ₀)
    beta: np.ndarray
    squares: np.ndarray
    total_squares: np.ndarray

    @classmethod
    def of(cls, model: Model, block: np.ndarray) -> "Residuals":
        """Takes over ``block``, which is in the graph's order and finite on held-out units."""
        coefficients = model.weighted_basis.project(block)
        squares = model.basis.to_residuals(block, coefficients, model.weights)
        return cls(block, model.basis_to_beta @ coefficients, squares, squares + (coefficients**2).sum(axis=0))

    def log_of(self, values: np.ndarray, rss: np.ndarray) -> np.ndarray:
        """NaN where the sum of squares ``rss`` behind a value is no more than rounding."""
        return np.log(np.where(rss > 1e-22 * self.total_squares + 1e-13 * self.squares, values, np.nan))


#: Makes the residuals of up to LANES responses, given their indices.
Source = Callable[[np.ndarray], Residuals]


class NodeValues:
    """The two parts of ``ℓ = constant - ½[df·log(2π·scale) + D(x) + Q(x)/scale]`` at some ``positions`` x.

    D, the log-determinants, is shared. Q, the quadratic form, costs one forward substitution for each response.
    """

    def __init__(self, model: Model, interval: Interval, positions: np.ndarray) -> None:
        self.model = model
        self.interval = interval
        self.node_noise, spatial = interval.variances(positions)
        self._ratios = (self.node_noise / spatial).reshape(-1, GROUP)
        self.constant = model.normaliser + model.log_jacobian
        self.typical_variance = model.graph.typical_variance
        self._bytes_each = 8 * GROUP * (int(model.graph.pattern.value_start[-1]) + model.slopes.values.size)
        self.forms = Factors(self._forms, len(self._ratios), self._bytes_each)
        self._determinants = np.full(self._ratios.shape, np.nan)

    def _forms(self, group: int) -> Forms:
        return self._factor(group).forms()

    def _factor(self, group: int) -> Conditional:
        conditional = Conditional(self.model, self._ratios[group])
        self._determinants[group] = conditional.log_determinants()
        return conditional

    def determinants(self) -> np.ndarray:
        """D at each node that has been factored."""
        graph = self.model.graph
        values = self._determinants.ravel() - (graph.n_units - graph.n_pieces) * np.log(self._ratios.ravel())
        return values + self.model.df * np.log(self.node_noise)

    def add_log_quadratics(
        self, out: np.ndarray, source: Source, jobs: list[tuple[Sequence[int], np.ndarray]], mapper: Mapper
    ) -> None:
        """Write log Q to ``out`` (nodes, responses), for each job's groups of nodes and its responses."""
        blocks = [(groups, block) for groups, responses in jobs for block in split(responses, LANES)]
        for wave in self.forms.waves(mapper, sorted({group for groups, _ in blocks for group in groups})):

            def run(job: tuple[Sequence[int], np.ndarray], wave: dict[int, Forms] = wave) -> None:
                groups = [group for group in job[0] if group in wave]
                block = job[1]
                if not groups:
                    return
                residuals = source(block)
                for group in groups:
                    nodes = np.s_[group * GROUP : (group + 1) * GROUP]
                    rss = residuals.squares - wave[group].explained(residuals.block)
                    out[nodes, block] = residuals.log_of(rss / self.node_noise[nodes, None], rss)[:, : len(block)]

            mapper(run, blocks)


class Solver(NodeValues):
    """Interpolates each response's likelihood through one set of Chebyshev nodes."""

    def __init__(
        self, model: Model, tolerance: float | None = None, spectrum: tuple[float, float] | None = None
    ) -> None:
        interval = Interval(*(spectrum or model.graph.spectrum(model.weights)))
        self.nodes = Nodes(interval.count_nodes(model.df, tolerance or screen_tolerance(model.df)))
        super().__init__(model, interval, self.nodes.positions)
        #: The whole factorisations, from which posteriors are worked out.
        self.factors = Factors(self._factor, len(self._ratios), self._bytes_each)

    def batch_size(self, n_threads: int) -> int:
        """How many responses' posteriors to work out at once."""
        return self.factors.batch_size(self.model.graph.n_units, n_threads)

    def determinant_series(self) -> np.ndarray:
        """The Chebyshev coefficients of D, known once all nodes have been factored."""
        values = self.determinants()
        series = self.nodes.transform @ (values - values.mean())
        series[0] += values.mean()
        return series

    def quadratic_series(self, source: Source, count: int, mapper: Mapper = serial) -> np.ndarray:
        """The Chebyshev coefficients of log Q, a row for each response. NaN if nothing is left to fit."""
        values = np.empty((len(self.node_noise), count))
        self.add_log_quadratics(values, source, [(range(len(self._ratios)), np.arange(count))], mapper)
        return to_series(self.nodes.transform, values)

    def precise_quadratic_series(self, copies: Residuals) -> np.ndarray:
        """The same for one response, given in each of the first GROUP lanes, and accurate to rounding."""
        parts = [group.penalised_squares(copies.block) for wave in self.factors.waves() for group in wave.values()]
        rss = np.tile(np.concatenate(parts)[:, None], LANES)
        return to_series(self.nodes.transform, copies.log_of(rss / self.node_noise[:, None], rss)[:, :1])[0]


def to_series(transform: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``transform`` of each column of ``values``, as a row. No column's rounding depends on the others."""
    series = np.zeros((len(transform), values.shape[1]))
    for weights, row in zip(transform.T, values - values[0], strict=True):
        series += weights[:, None] * row
    series[0] += values[0]
    return np.ascontiguousarray(series.T)
