"""The screen's solver. A gene's likelihood matters only near its own maximum, so it gets a third of the nodes.

1. Every gene is evaluated at a few coarse nodes. With the boundary σ²ᵤ = 0, which least squares gives exactly, they
   place its maximum roughly.
2. It is then evaluated at the one group of fine nodes that is nearest, and interpolated through all that it has.
3. If its maximum has left that group, or would move much without one of the nodes, it gets the two nearest groups.
4. If that does not settle it, or it has a second maximum of like height, or a far end of its interval is in doubt, it
   gets every node.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from vrmle._core.icar.estimates import Estimates, best_positions, estimates_at, profile_of, spatial_fraction, value_at
from vrmle._core.icar.interval import Interval
from vrmle._core.icar.maximise import DROP
from vrmle._core.icar.model import Model
from vrmle._core.icar.solver import NodeValues, Residuals, Source, to_series
from vrmle._core.linalg.simd import GROUP
from vrmle._core.mapper import Mapper

#: With fewer degrees of freedom than this, every node for every gene costs next to nothing.
LEAST_DF = 2000
#: The coarse and the fine nodes. A small section has fewer fine ones, since factoring is more of its time.
_SMALL = (12, 24)
_LARGE = (8, 48)
_LARGE_DF = 25_000
#: How far the variances may move without one of the nodes, over the residual variance. With that node the error is some
#: times less.
_MOST_DOUBT = 1e-5
#: The same for a far end of the interval, in the spatial fraction.
_MOST_DOUBT_OF_ENDS = 0.004
#: The fine nodes are closer towards the ends, but less so than Chebyshev's, whose last group would amplify rounding.
_BEND = 1.1
#: The degree that is fitted to all nodes.
_DEGREE = 27


class StagedSolver(NodeValues):
    def __init__(self, model: Model, spectrum: tuple[float, float]) -> None:
        self._n_coarse, n_fine = _LARGE if model.df > _LARGE_DF else _SMALL
        fine = np.sin(_BEND * ((2 * np.arange(n_fine) + 1) / n_fine - 1)) / np.sin(_BEND)
        #: The boundary comes last. It belongs to no group, since it needs no factor.
        self._positions = np.concatenate([chebyshev.chebpts1(self._n_coarse), fine, [1.0]])
        super().__init__(model, Interval(*spectrum), self._positions[:-1])
        self._first_fine = self._n_coarse // GROUP
        self._centres = fine.reshape(-1, GROUP).mean(axis=1)
        self._borders = np.r_[-1, (fine[GROUP::GROUP] + fine[GROUP - 1 : -1 : GROUP]) / 2, 1]
        graph = model.graph
        self._piece_weights = graph.piece_sums(model.weights)
        self._at_boundary = graph.log_pseudo_determinant + np.log(self._piece_weights / graph.piece_size).sum()

    def estimate(self, source: Source, count: int, mapper: Mapper) -> Estimates:
        quadratic = np.full((len(self._positions), count), np.nan)
        everyone = np.arange(count)

        def with_boundary(block: np.ndarray) -> Residuals:
            residuals = source(block)
            quadratic[-1, block] = self._log_squares(residuals)[: len(block)]
            return residuals

        def evaluate(wanted: dict[int, np.ndarray]) -> None:
            """Each fine group for those of its genes that do not have it yet."""
            lacking = {
                group: genes[np.isnan(quadratic[self._n_coarse + group * GROUP, genes])]
                for group, genes in wanted.items()
            }
            self.add_log_quadratics(
                quadratic, source, [([self._first_fine + group], genes) for group, genes in lacking.items()], mapper
            )

        self.add_log_quadratics(quadratic, with_boundary, [(range(self._first_fine), everyone)], mapper)
        coarse = self._nodes_with(range(0))
        is_open = np.isfinite(quadratic[coarse]).all(axis=0)
        needs_all = np.zeros(count, dtype=bool)
        positions = self._optimum(quadratic, coarse, None)[0]
        at_best = np.full((2, count), np.nan)

        rough_ends = positions[:, 1:].copy()
        for width in (1, 2):
            centres = np.convolve(self._centres, np.ones(width) / width, "valid")
            first = np.where(is_open, np.abs(positions[:, :1] - centres).argmin(axis=1), -width)
            evaluate(
                {
                    group: np.flatnonzero((first <= group) & (group < first + width))
                    for group in range(len(self._centres))
                }
            )
            for group in np.unique(first[is_open]):
                genes = np.flatnonzero(first == group)
                nodes = self._nodes_with(range(group, group + width))
                own = quadratic[:, genes]
                positions[genes], at_best[:, genes] = self._optimum(own, nodes, positions[genes, 0])
                best = positions[genes, 0]
                low = self._borders[group]
                high = self._borders[group + width]
                needs_all[genes] = _has_rival(self._elbo(own, nodes))
                is_open[genes] = ~(np.abs(best - (low + high) / 2) <= 0.6 * (high - low))
                # An end of the interval that is far from the fine nodes is trusted if the coarse nodes agree with it.
                ends = positions[genes, 1:]
                is_far = (
                    (ends < 2 * low - high) | (ends > 2 * high - low) if width == 1 else (ends < low) | (ends > high)
                )
                fine, rough = (
                    spatial_fraction(*self.interval.variances(x), self.typical_variance)
                    for x in (ends, rough_ends[genes])
                )
                needs_all[genes] |= (is_far & (np.abs(fine - rough) > _MOST_DOUBT_OF_ENDS)).any(axis=1)
                if width == 1:
                    is_open[genes] |= self._doubt(own, nodes, best, at_best[1, genes]) > _MOST_DOUBT
            is_open &= ~needs_all

        if len(genes := np.flatnonzero(is_open | needs_all)):
            evaluate(dict.fromkeys(range(len(self._centres)), genes))
            positions[genes], at_best[:, genes] = self._optimum(
                quadratic[:, genes], np.arange(len(self._positions)), None
            )
        without_field = profile_of(self, np.array(self._at_boundary), quadratic[-1])
        return estimates_at(self, positions, at_best[0], at_best[1], without_field, np.zeros(count, dtype=bool))

    def _log_squares(self, residuals: Residuals) -> np.ndarray:
        """log Q at σ²ᵤ = 0, where the field is a level for each piece."""
        model = self.model
        rss = residuals.squares
        if model.graph.n_pieces > model.levels.width:  # the design has not taken all of those levels out already
            slopes = model.slopes.project(residuals.block)
            rss = (
                rss
                - (model.graph.piece_sums(residuals.block) ** 2 / self._piece_weights[:, None]).sum(axis=0)
                - (slopes**2).sum(axis=0)
            )
        return residuals.log_of(rss, rss)

    def _nodes_with(self, groups: range) -> np.ndarray:
        """Some groups of fine nodes, the coarse nodes and the boundary, from left to right."""
        fine = self._n_coarse + np.arange(groups.start * GROUP, groups.stop * GROUP)
        nodes = np.r_[: self._n_coarse, fine, len(self._positions) - 1]
        return nodes[np.argsort(self._positions[nodes])]

    def _elbo(self, quadratic: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return profile_of(self, np.append(self.determinants(), self._at_boundary)[nodes, None], quadratic[nodes])

    def _optimum(
        self, quadratic: np.ndarray, nodes: np.ndarray, start: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions, and the ELBO and log Q at the best.

        The ELBO is interpolated whole: its parts largely cancel.
        """
        series = [
            _through(self._positions[nodes], values) for values in (self._elbo(quadratic, nodes), quadratic[nodes])
        ]
        positions = best_positions(series[0], start)
        return positions, np.array([value_at(each, positions[:, 0]) for each in series])

    def _doubt(self, quadratic: np.ndarray, nodes: np.ndarray, best: np.ndarray, at_best: np.ndarray) -> np.ndarray:
        """How far the variances move without the outer fine nodes, over the least-squares variance."""

        def variances(position: np.ndarray, log_quadratic: np.ndarray) -> np.ndarray:
            return np.array(self.interval.variances(position)) * np.exp(log_quadratic - quadratic[-1])

        fine = nodes[(nodes >= self._n_coarse) & (nodes < nodes.max())]
        moves = []
        # The last term of a series can be small by chance, so the one before it has a say too.
        for left_out, weight in ((fine[:1], 1), (fine[[0, -1]], 0.25)):
            other, (_, at_other) = self._optimum(quadratic, nodes[~np.isin(nodes, left_out)], best)
            moves.append(weight * np.abs(variances(other[:, 0], at_other) - variances(best, at_best)).max(axis=0))
        return np.maximum(*moves)


def _through(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A Chebyshev series for each column.

    Crowded nodes amplify rounding, which one more pass over the misfit undoes.
    """
    transform = _transform(tuple(positions))
    misfit = values - values[0]
    series = to_series(transform, misfit)
    series += to_series(transform, misfit - chebyshev.chebval(positions, series.T).T)
    series[:, 0] += values[0]
    return series


@lru_cache(256)
def _transform(positions: tuple[float, ...]) -> np.ndarray:
    return np.linalg.pinv(chebyshev.chebvander(positions, min(len(positions) - 1, _DEGREE)))


def _has_rival(heights: np.ndarray) -> np.ndarray:
    """Whether the nodes themselves show two maxima of like height. An interpolant would add false ones."""
    padded = np.pad(heights, ((1, 1), (0, 0)), constant_values=-np.inf)
    is_peak = (heights > padded[:-2]) & (heights >= padded[2:])
    # The top of a peak may lie between two nodes, by about as much as the nodes beside it lie below.
    beside = np.minimum(*(np.where(np.isfinite(each), each, heights) for each in (padded[:-2], padded[2:])))
    return (is_peak & (heights + (heights - beside) / 4 > heights.max(axis=0) - DROP)).sum(axis=0) > 1
