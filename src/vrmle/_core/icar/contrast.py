"""A region or a distance as a fixed effect, with the ICAR field as each gene's own patchiness. See docs/model.md.

y is a gene's counts over the library size, and W the library sizes over their mean. With ``A = W + λR``, the smoother
is ``S = A⁻¹W``, and ``K = W(I - S)`` is the precision of y up to a factor. Once a gene's λ is chosen from a ladder that
all genes share, everything else is a weighted sum of its counts. Arrays are in the graph's order.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from vrmle._core.geometry.tiles import Tiler
from vrmle._core.icar.factors import Factors
from vrmle._core.icar.graph import Graph
from vrmle._core.icar.interval import Interval
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.cholesky import Cholesky
from vrmle._core.linalg.forward import Forward
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.margins import squares_over_depth, weighted_sums
from vrmle._core.linalg.simd import COLUMNS, GROUP, LANES, aligned_zeros
from vrmle._core.mapper import Mapper

#: The rungs of the ladder of λ, which are about a factor of two apart, and the tiles of the sandwich error.
N_RUNGS = 16
N_TILES = 16
#: Further sums that a caller may ask for.
N_SUMS = LANES - N_TILES


@dataclass(frozen=True)
class Effect:
    """One question.

    Its design is some ``columns`` of the terms, and the last of them is the x whose slope is wanted.
    """

    columns: list[int]
    #: From the slope's own weights k, the weights of up to N_SUMS further sums of y: (units, sums).
    further: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Slopes:
    """For each gene. The slope is in its share of the library."""

    slope: np.ndarray
    #: The larger of the p-values under the model's error and the sandwich error, and of their 95% half-widths.
    pval: np.ndarray
    reach: np.ndarray
    #: The further sums, (genes, N_SUMS); and those of a share of one everywhere, and of x.
    sums: np.ndarray
    sums_of_one: np.ndarray
    sums_of_x: np.ndarray
    #: The library that a plain share would need, to be as exact as either side of the slope.
    depth: np.ndarray


@dataclass(frozen=True)
class _RungFits:
    """Generalised least squares at each gene's best rung."""

    rung: np.ndarray
    beta: np.ndarray  # (genes, columns)
    error: np.ndarray
    df: int


class FieldTest:
    """A unit with a ``library`` of zero is held out. ``rows`` are the units' rows in a matrix of counts."""

    def __init__(self, graph: Graph, rows: np.ndarray, library: np.ndarray, xy: np.ndarray, sample: np.ndarray) -> None:
        self._graph = graph
        self._rows = rows
        self._tiler = Tiler(xy, sample)
        self._per_count = np.divide(1, library, out=np.zeros(len(library)), where=library > 0)
        self._weights = graph.anchored(library) / library[library > 0].mean()
        self._interval = Interval(*graph.spectrum(self._weights))
        noise, spatial = self._interval.variances((2 * np.arange(N_RUNGS) + 1) / N_RUNGS - 1)
        self.ratios = (noise / spatial).reshape(-1, GROUP)
        self._factors = Factors(self._factor, len(self.ratios), 16 * GROUP * int(graph.pattern.value_start[-1]))
        self._edges = graph.adjacency.tocoo()

    def _factor(self, group: int) -> Cholesky:
        return self._graph.factor(self._weights, self.ratios[group])

    def waves_across(self, x: np.ndarray) -> float:
        """How many times finer x is than the broadest pattern that the tissue has room for."""
        centred = x[:, None] - self._graph.piece_means(x[:, None], self._weights)
        seen = self._per_count > 0
        steps = (x[self._edges.row] - x[self._edges.col]) * seen[self._edges.row] * seen[self._edges.col]
        return float(
            np.sqrt(self._edges.data @ steps**2 / 2 * self._interval.long / (self._weights @ centred[:, 0] ** 2))
        )

    def run(self, matrix: sparse.csr_matrix, terms: np.ndarray, effects: list[Effect], mapper: Mapper) -> list[Slopes]:
        """``terms`` is (units, terms).

        Each effect's columns are independent of each other and of the pieces' levels.
        """
        quadratic = self._quadratic_forms(matrix, mapper)
        by_group = [
            part
            for wave in self._factors.waves(mapper)
            for part in mapper(lambda factor: self._against_terms(factor, matrix, terms), wave.values())
        ]
        determinants, gram, cross = (np.concatenate(each) for each in zip(*by_group, strict=True))
        fits = [self._fit(quadratic, determinants, gram, cross, effect.columns) for effect in effects]

        found = [{name: np.full((matrix.shape[1], *shape), np.nan) for name, shape in _SHAPES.items()} for _ in effects]
        for wave in self._factors.waves(mapper):

            def finish(job: tuple[tuple[int, Cholesky], int]) -> None:
                (group, factor), number = job
                columns = effects[number].columns
                own_gram = gram[group * GROUP : (group + 1) * GROUP][:, columns][:, :, columns]
                self._finish(
                    factor, group, matrix, terms[:, columns], own_gram, effects[number], fits[number], found[number]
                )

            mapper(finish, itertools.product(wave.items(), range(len(effects))))
        return [Slopes(**each) for each in found]

    def _quadratic_forms(self, matrix: sparse.csr_matrix, mapper: Mapper) -> np.ndarray:
        """``y'Ky`` as (rungs, genes). This is all the work that is done gene by gene."""
        to_weighted = (self._weights * self._per_count)[:, None]
        found = np.empty((N_RUNGS, matrix.shape[1]))

        def weighted(genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            block = gather(matrix, self._rows, genes)
            block *= to_weighted
            return genes, block

        def take_off(job: tuple[tuple[int, Forward], tuple[np.ndarray, np.ndarray]]) -> None:
            (group, factor), (genes, block) = job
            found[group * GROUP : (group + 1) * GROUP, genes] = (
                squares[genes] - factor.inverse_forms(block)[:, : len(genes)]
            )

        per_square = np.zeros(matrix.shape[0])
        per_square[self._rows] = self._weights * self._per_count**2
        depth = np.divide(1, per_square, out=np.zeros(len(per_square)), where=per_square > 0)
        squares = squares_over_depth(matrix, depth, np.ones(matrix.shape[1]))[1]
        panels = self._graph.panels
        forwards = dict[int, Forward]()
        for batch in split(np.arange(matrix.shape[1]), self._factors.batch_size(len(self._rows), n_threads=8)):
            blocks = mapper(weighted, split(batch, LANES))
            for wave in self._factors.waves(mapper):
                if not (self._factors.are_kept and forwards):
                    forwards = dict(
                        zip(wave, mapper(lambda each: Forward(panels, each.values), wave.values()), strict=True)
                    )
                mapper(take_off, itertools.product(forwards.items(), blocks))
        return np.where(found > 1e-11 * squares, found, np.nan)

    def _rough(self, factor: Cholesky, columns: np.ndarray) -> np.ndarray:
        """``(I - S)`` times columns that are (units, columns, lanes)."""
        return columns - factor.solve_by_lane(self._weights[:, None, None] * columns)

    def _against_terms(self, factor: Cholesky, matrix: sparse.csr_matrix, terms: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each rung of a group: ``log|A|``, ``X'KX`` and ``X'Ky``, for all terms X."""
        gram = []
        cross = []
        every_gene = np.zeros(matrix.shape[1])
        for part in split(terms.T, COLUMNS):
            weighted = aligned_zeros(len(terms), COLUMNS, GROUP)
            weighted[:, : len(part)] = self._weights[:, None, None] * self._rough(
                factor, np.repeat(part.T[..., None], GROUP, 2)
            )
            gram.append(np.einsum("ui,ujk->kij", terms, weighted[:, : len(part)], optimize=True))
            weighted *= self._per_count[:, None, None]
            sums = weighted_sums(matrix, self._rows, weighted.reshape(-1, 1, LANES), every_gene)
            cross.append(sums.reshape(-1, COLUMNS, GROUP).T[:, : len(part)])
        return factor.log_determinant(), np.concatenate(gram, axis=2), np.concatenate(cross, axis=1)

    def _fit(
        self, quadratic: np.ndarray, determinants: np.ndarray, gram: np.ndarray, cross: np.ndarray, columns: list[int]
    ) -> _RungFits:
        """Choose each gene's rung by REML."""
        graph = self._graph
        gram = gram[:, columns][:, :, columns]
        cross = cross[:, columns]
        inverse = np.linalg.inv(gram)
        df = int((self._weights > 0).sum()) - graph.n_pieces - len(columns)
        beta = inverse @ cross
        squares = np.maximum(quadratic - (beta * cross).sum(axis=1), 1e-12 * quadratic)
        shared = (
            determinants - (graph.n_units - graph.n_pieces) * np.log(self.ratios.ravel()) + np.linalg.slogdet(gram)[1]
        )
        deviance = df * np.log(squares) + shared[:, None]
        genes = np.arange(quadratic.shape[1])
        rung = np.nan_to_num(deviance).argmin(axis=0)
        error = np.sqrt(squares[rung, genes] / df * inverse[rung, -1, -1])
        return _RungFits(np.where(np.isfinite(deviance).all(axis=0), rung, -1), beta[rung, :, genes], error, df)

    def _finish(
        self,
        factor: Cholesky,
        group: int,
        matrix: sparse.csr_matrix,
        design: np.ndarray,
        gram: np.ndarray,
        effect: Effect,
        fits: _RungFits,
        out: dict[str, np.ndarray],
    ) -> None:
        """Fill in ``out`` for the genes whose rung is in this group."""
        lane_of = np.where(fits.rung // GROUP == group, fits.rung % GROUP, -1)
        if not len(lanes := np.unique(lane_of[lane_of >= 0])):
            return
        inverse = np.linalg.inv(gram)
        x = design @ (inverse[:, -1] / inverse[:, -1:, -1]).T  # at each rung, less what the other columns explain
        rough = self._rough(factor, x[:, None])[:, 0]
        k = self._weights[:, None] * rough
        weights = aligned_zeros(len(x), GROUP, LANES)
        weights[..., :N_TILES] = self._scores_by_tile(factor, group, lanes, x - rough, rough).swapaxes(1, 2)
        for lane in lanes:
            further = effect.further(k[:, lane])
            weights[:, lane, N_TILES : N_TILES + further.shape[1]] = further
        of_design = np.tensordot(design, weights, (0, 0))
        of_one = weights.sum(axis=0)
        weights *= self._per_count[:, None, None]
        sums = weighted_sums(matrix, self._rows, weights, lane_of)

        for lane in lanes:
            genes = np.flatnonzero(lane_of == lane)
            own = of_design[:, lane]
            slope = fits.beta[genes, -1]
            information = inverse[lane, -1] / inverse[lane, -1, -1] @ own[:, :N_TILES]
            scores = sums[genes, :N_TILES] - fits.beta[genes] @ own[:, :N_TILES]
            errors, dfs = zip((fits.error[genes], fits.df), sandwich(scores, information), strict=True)
            with np.errstate(divide="ignore", invalid="ignore"):
                pvals = [2 * special.stdtr(df, -np.abs(slope) / error) for error, df in zip(errors, dfs, strict=True)]
            reaches = [special.stdtrit(df, 0.975) * error for error, df in zip(errors, dfs, strict=True)]
            found = {
                "slope": slope,
                "pval": np.fmax(*pvals),
                "reach": np.maximum(*reaches),
                "sums": sums[genes, N_TILES:],
            }
            found |= {"sums_of_one": of_one[lane, N_TILES:], "sums_of_x": own[-1, N_TILES:]}
            found["depth"] = information.sum() ** 2 / (k[:, lane] ** 2 @ self._per_count)
            for name, values in found.items():
                out[name][genes] = values

    def _scores_by_tile(
        self, factor: Cholesky, group: int, lanes: np.ndarray, smooth: np.ndarray, rough: np.ndarray
    ) -> np.ndarray:
        """The weights on a residual r that give each tile's part of the score ``x'Kr``, as (units, tiles, lanes).

        The score is ``Σ w(x - Sx)(r - Sr)`` over units plus ``λ Σ ΔSx·ΔSr`` over edges, half of each edge to either
        end. The terms in Sr become weights on r through one solve for each tile.
        """
        n = len(smooth)
        edges = self._edges
        units = np.arange(len(smooth))
        on_r, on_smoothed = np.zeros((2, n, N_TILES, GROUP))
        for lane in lanes:
            steps = smooth[edges.row, lane] - smooth[edges.col, lane]
            half_pull = self.ratios[group, lane] * edges.data * steps / 2
            weighted = self._weights * rough[:, lane]
            tile = self._tiler.cut(weighted * rough[:, lane] + np.bincount(edges.row, half_pull * steps, n), N_TILES)
            on_r[units, tile, lane] = weighted
            unit_and_tile = edges.col * np.intp(N_TILES) + tile[edges.row]
            on_smoothed[..., lane] = -np.bincount(unit_and_tile, half_pull, n * N_TILES).reshape(n, -1)
            on_smoothed[units, tile, lane] += np.bincount(edges.row, half_pull, n) - weighted
        return on_r + self._weights[:, None, None] * factor.solve_by_lane(on_smoothed)


_SHAPES: dict[str, tuple[int, ...]] = dict.fromkeys(["slope", "pval", "reach", "depth"], ()) | dict.fromkeys(
    ["sums", "sums_of_one", "sums_of_x"], (N_SUMS,)
)


def sandwich(scores: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, float]:
    """The slope's error from leaving out each tile in turn, and its degrees of freedom.

    ``scores`` is (genes, tiles).
    """
    total = information.sum()
    count = len(information)
    shifts = scores / np.maximum(total - information, 1e-9 * total)
    return np.sqrt((count - 1) / count * (shifts**2).sum(axis=1)), max(total**2 / (information**2).sum() - 1, 0.5)
