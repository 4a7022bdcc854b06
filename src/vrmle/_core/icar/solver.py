"""The fast solver: one set of factorisations, at Chebyshev nodes in the variance ratio, for all responses."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from vrmle._core.icar.conditional import Conditional
from vrmle._core.icar.factors import Factors
from vrmle._core.icar.interval import Interval, Nodes
from vrmle._core.icar.model import Model
from vrmle._core.linalg.blocks import project, weigh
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
        model.basis.add_to(block, -coefficients)
        squares = weigh(block, model.weights)
        return cls(block, model.basis_to_beta @ coefficients, squares, squares + (coefficients**2).sum(axis=0))


class Solver:
    """Interpolates ``ℓ = constant - ½[df·log(2π·scale) + D(x) + Q(x)/scale]`` in the position x.

    D, the log-determinants, is shared. Q, the quadratic form, costs one forward substitution a node.
    """

    def __init__(
        self, model: Model, tolerance: float | None = None, spectrum: tuple[float, float] | None = None
    ) -> None:
        self.model = model
        self.interval = Interval(*(spectrum or model.graph.spectrum(model.weights)))
        self.nodes = Nodes(self.interval.count_nodes(model.df, tolerance or screen_tolerance(model.df)))
        self.node_noise, spatial = self.interval.variances(self.nodes.positions)
        self._ratios = (self.node_noise / spatial).reshape(-1, GROUP)
        self.constant = model.normaliser + model.log_jacobian
        self.typical_variance = model.graph.typical_variance
        per_group = 8 * GROUP * (int(model.graph.pattern.value_start[-1]) + model.slopes.values.size)
        self.factors = Factors(self._factor, len(self._ratios), per_group)
        self._determinants = np.full(self._ratios.shape, np.nan)

    def batch_size(self, n_threads: int) -> int:
        """How many responses to hand over at once."""
        return self.factors.batch_size(self.model.graph.n_units, n_threads)

    def _factor(self, group: int) -> Conditional:
        conditional = Conditional(self.model, self._ratios[group])
        self._determinants[group] = conditional.log_determinants()
        return conditional

    def determinant_series(self) -> np.ndarray:
        """The Chebyshev coefficients of D, known once the waves have been through."""
        graph = self.model.graph
        values = self._determinants.ravel() - (graph.n_units - graph.n_pieces) * np.log(self._ratios.ravel())
        values = values + self.model.df * np.log(self.node_noise)
        series = self.nodes.transform @ (values - values.mean())
        series[0] += values.mean()
        return series

    def quadratic_series(self, batch: Sequence[Residuals], mapper: Mapper = serial) -> np.ndarray:
        """The Chebyshev coefficients of log Q, a row for each lane of each block. NaN if nothing is left to fit."""
        explained: list[np.ndarray] = []
        for wave in self.factors.waves(mapper):
            explained += mapper(lambda pair: pair[0].explained(pair[1].block), product(wave.values(), batch))
        rss = [residuals.squares - np.concatenate(explained[b :: len(batch)]) for b, residuals in enumerate(batch)]
        return np.concatenate([self._log_series(*pair) for pair in zip(batch, rss, strict=True)])

    def precise_quadratic_series(self, copies: Residuals) -> np.ndarray:
        """The same for one response, given in each of the first GROUP lanes, and accurate to rounding."""
        rss = np.concatenate(
            [group.penalised_squares(copies.block) for wave in self.factors.waves() for group in wave.values()]
        )
        return self._log_series(copies, np.tile(rss[:, None], LANES))[0]

    def _log_series(self, residuals: Residuals, rss: np.ndarray) -> np.ndarray:
        rounding = 1e-22 * residuals.total_squares + 1e-13 * residuals.squares
        values = np.log(np.where((rss > rounding).all(axis=0), rss, np.nan) / self.node_noise[:, None])
        coefficients = project(self.nodes.transform, values - values[0])
        coefficients[0] += values[0]
        return coefficients.T
