"""The fast solver: one set of factorisations, at Chebyshev nodes in the variance ratio, for all responses."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from vrmle._core.icar.conditional import Conditional
from vrmle._core.icar.interval import Interval, Nodes
from vrmle._core.icar.model import Model
from vrmle._core.linalg.blocks import project, weigh
from vrmle._core.linalg.simd import GROUP, LANES
from vrmle._core.mapper import Mapper, serial

#: Bound on the log-likelihood's interpolation error where single fits are compared: rounding is then the limit.
EXACT_TOLERANCE = 1e-12

#: Factors are kept between batches of genes when they all fit in this many bytes, and otherwise remade.
FACTOR_BYTES = 1_500_000_000
#: The dense genes held at once when the factors are remade.
BATCH_BYTES = 800_000_000
#: Threads wait for each other between batches, so small blocks go in batches of about this size.
_SMALL_BATCH_BYTES = 32_000_000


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
        self.factor_bytes = per_group * len(self._ratios)
        self.keeps_factors = self.factor_bytes <= FACTOR_BYTES
        self._wave = max(1, FACTOR_BYTES // 2 // per_group)
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._kept: list[Conditional] = []
        self._determinants = np.full(self._ratios.shape, np.nan)

    def __getstate__(self) -> dict[str, Any]:
        # Another process makes its own factors: that is quicker than sending them.
        return {name: value for name, value in vars(self).items() if name not in ("_lock", "_kept")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def batch_size(self, n_threads: int) -> int:
        """How many responses to hand over at once."""
        block_bytes = 8 * LANES * self.model.graph.n_units
        fit_in_memory = max(1, BATCH_BYTES // block_bytes)
        enough = max(2 * n_threads, min(32, _SMALL_BATCH_BYTES // block_bytes))
        return LANES * (min(enough, fit_in_memory) if self.keeps_factors else fit_in_memory)

    def _factor(self, group: int) -> Conditional:
        conditional = Conditional(self.model, self._ratios[group])
        self._determinants[group] = conditional.log_determinants()
        return conditional

    def waves(self, mapper: Mapper = serial) -> Iterator[list[Conditional]]:
        """All groups of nodes in order, as many at a time as fit in memory. A wave is emptied after its turn."""
        groups = range(len(self._ratios))
        if self.keeps_factors:
            with self._lock:
                if not self._kept:
                    self._kept = mapper(self._factor, groups)
            yield self._kept
            return
        size = min(self._wave, 2) if self._wave < 4 else self._wave // 2 * 2
        for start in groups[::size]:
            wave = mapper(self._factor, groups[start : start + size])
            yield wave
            wave.clear()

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
        for wave in self.waves(mapper):
            explained += mapper(lambda pair: pair[0].explained(pair[1].block), product(wave, batch))
        rss = [residuals.squares - np.concatenate(explained[b :: len(batch)]) for b, residuals in enumerate(batch)]
        return np.concatenate([self._log_series(*pair) for pair in zip(batch, rss, strict=True)])

    def precise_quadratic_series(self, copies: Residuals) -> np.ndarray:
        """The same for one response, given in each of the first GROUP lanes, and accurate to rounding."""
        rss = np.concatenate([group.penalised_squares(copies.block) for wave in self.waves() for group in wave])
        return self._log_series(copies, np.tile(rss[:, None], LANES))[0]

    def _log_series(self, residuals: Residuals, rss: np.ndarray) -> np.ndarray:
        rounding = 1e-22 * residuals.total_squares + 1e-13 * residuals.squares
        values = np.log(np.where((rss > rounding).all(axis=0), rss, np.nan) / self.node_noise[:, None])
        coefficients = project(self.nodes.transform, values - values[0])
        coefficients[0] += values[0]
        return coefficients.T
