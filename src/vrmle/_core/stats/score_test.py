"""The multi-scale score test behind ``pval``, and the ranking ``score``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vrmle._core.linalg.blocks import add_combination, as_block, split
from vrmle._core.linalg.simd import LANES
from vrmle._core.stats.pyramid import Pyramid
from vrmle._core.stats.regression import Regression
from vrmle._core.stats.strength import Strength
from vrmle._core.stats.tails import cauchy_combination, log_tail

#: The score moves a gene's mix towards "the same in every cell" by this many Poisson standard errors. A rare gene then
#: keeps a pattern that happens to resemble depth, and a gene that only follows depth gains a small, bounded amount.
_DOUBT = 4


@dataclass(frozen=True)
class Evidence:
    """The pair sums of one set of residuals. Each array is (kernels, genes)."""

    statistic: np.ndarray
    #: Its variance and third cumulant under random signs of the residuals.
    variance: np.ndarray
    third: np.ndarray
    #: The residuals' mean square, for each gene.
    dispersion: np.ndarray
    #: How many vectors of the regression's basis were taken out of them.
    n_fitted: int

    @classmethod
    def joined(cls, parts: Sequence["Evidence"]) -> "Evidence":
        arrays = (
            np.hstack([getattr(part, name) for part in parts])
            for name in ("statistic", "variance", "third", "dispersion")
        )
        statistic, variance, third, dispersion = arrays
        return cls(statistic, variance, third, dispersion, parts[0].n_fitted)


@dataclass(frozen=True)
class Measured:
    """One block's sums."""

    #: With the slopes on depth, and for counts also without.
    evidence: list[Evidence]
    #: (kernels, genes).
    scores: np.ndarray
    tested: np.ndarray
    strength: dict[str, np.ndarray]


class ScoreTest:
    """Tests whether the residuals ``e = w(y - Xγ̂)`` of nearby units are alike.

    For counts y is the rate S/L and w the library size L, so e is linear in the counts and has mean zero
    whenever expression follows depth. Pairs of a unit with itself are left out, so the noise adds nothing.

    X has a ``level`` for each sample or island, the user's ``covariates``, the ``depth`` terms and, for counts,
    ``n_cells``/L, which lets a gene follow the number of cells instead of their depth. Without ``n_cells``, y is not
    a rate.

    The slopes on those terms are biased when L is a noisy measure of depth, as on a small panel, and e then keeps
    some of depth's pattern. So counts must also pass with no slopes, where a constant share leaves a mean of zero.
    """

    def __init__(
        self,
        pyramid: Pyramid,
        level: np.ndarray,
        covariates: np.ndarray,
        depth: np.ndarray,
        weights: np.ndarray,
        n_cells: np.ndarray | None,
        strength: Strength | None = None,
    ) -> None:
        self._strength = strength
        self._pyramid = pyramid
        self._weights = weights
        self._counts = n_cells is not None
        observed = weights > 0
        per_cell = np.zeros(len(weights)) if n_cells is None else observed * n_cells / np.where(observed, weights, 1)
        self._regression = regression = Regression(level, np.column_stack([covariates, per_cell, depth]), weights)

        # The slopes after the covariates' are per_cell's, then depth's.
        first = int(regression.kept[: covariates.shape[1]].sum())
        self._depth_terms = regression.slopes[first:] * weights
        self._first_depth_term = regression.n_levels + first
        # The whitened coefficient of per_cell that accounts for all of a gene of mean rate one.
        self._all_per_cell = 0.0
        if regression.kept[covariates.shape[1]]:
            self._all_per_cell = weights.sum() / (weights @ per_cell) / regression.transform[first, first]
        self._to_mean = regression.basis.dot(weights) / weights.sum()

        # The moments of the statistics if every residual had a variance equal to its relative weight.
        relative = weights / weights.mean()
        _, variance, third = pyramid.moments(as_block(np.sqrt(relative)[:, None]))[:, :, :1]
        third[0] = pyramid.triangles(relative)
        self._used = variance[:, 0] > 0
        self._spread = np.sqrt(variance[self._used])
        self._skewness = third[self._used] / variance[self._used] ** 1.5

        # Fitting a vector v takes v'Kv times the noise off a statistic's mean, and v'v off the residuals' squares. Both
        # are summed here over the first one, two, … vectors. The levels count as one, since no block spans two.
        vectors = regression.basis.values * weights / np.sqrt(weights.mean())
        shifts = [pyramid.moments(as_block(part.T))[0, self._used, : len(part)] for part in split(vectors, LANES)]
        self._shift = np.cumsum(np.hstack(shifts), axis=1)
        self._leverage = np.cumsum((vectors**2).mean(axis=1))

    def run(self, block: np.ndarray) -> dict[str, np.ndarray]:
        """Result columns for a block of y, which is overwritten."""
        return self.evaluate([self.measure(block)])

    def measure(self, block: np.ndarray) -> Measured:
        """All that takes a pass over a block of y, which is overwritten."""
        coefficients, squares = self._regression.to_residuals(block)
        tested = squares > 1e-22 * (coefficients**2).sum(axis=0)
        evidence = [self._evidence(block, tested, len(self._leverage))]
        if not self._counts:
            return Measured(evidence, evidence[0].statistic / self._spread / evidence[0].dispersion, tested, {})
        slopes = coefficients[self._first_depth_term :]
        for_score = evidence[0]
        mean = np.where(tested, (self._to_mean[:, None] * coefficients).sum(axis=0), 1)
        if len(slopes):
            add_combination(block, self._depth_terms, slopes)  # these are now the residuals with no slopes
            evidence.append(self._evidence(block, tested, len(self._leverage) - len(slopes)))
        shares = self._regression.level_means(coefficients)
        strength = {} if self._strength is None else self._strength.measure(block, shares).columns()
        if len(slopes):
            add_combination(block, self._depth_terms[:1], -self._slope_for_score(slopes[:1], mean))
            for_score = self._evidence(block, tested, 0, with_spread=False)
        # The observed dispersion includes the signal and would saturate; Poisson's alone favours noisy genes.
        noise = np.sqrt(for_score.dispersion * np.abs(mean) * self._weights.mean())
        return Measured(evidence, for_score.statistic / self._spread / noise, tested, strength)

    def evaluate(self, blocks: Sequence[Measured]) -> dict[str, np.ndarray]:
        """Result columns for the lanes of all ``blocks``. NaN where the covariates leave no residual."""
        evidence = [Evidence.joined(each) for each in zip(*(block.evidence for block in blocks), strict=True)]
        log_p = np.max([self._log_pvalue(each) for each in evidence], axis=0)
        scores = np.hstack([b.scores for b in blocks])
        columns = {name: np.hstack([block.strength[name] for block in blocks]) for name in blocks[0].strength} | {
            "score": scores.mean(axis=0),
            "pval": np.exp(log_p),
            "neg_log10_pval": -log_p / np.log(10),
            "spatial_scale": self._pyramid.scales[self._used][scores.argmax(axis=0)],
        }
        tested = np.hstack([block.tested for block in blocks])
        return {name: np.where(tested, values, np.nan) for name, values in columns.items()}

    def _evidence(self, residuals: np.ndarray, tested: np.ndarray, n_fitted: int, with_spread: bool = True) -> Evidence:
        moments, squares = self._pyramid.moments_and_squares(residuals, with_spread)
        statistic, variance, third = moments[:, self._used]
        return Evidence(statistic, variance, third, np.where(tested, squares / len(residuals), 1), n_fitted)

    def _slope_for_score(self, slope: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The score gives up only what a mix of "in proportion to library size" and "the same in every cell" explains.

        A gene that is more concentrated in deep tissue than the counts themselves keeps its credit.
        """
        limit = self._all_per_cell * mean
        low = np.minimum(limit, 0)
        high = np.maximum(limit, 0)
        doubt = _DOUBT * np.sign(limit) * np.sqrt(np.abs(mean))
        return np.clip(np.clip(slope, low, high) + doubt, low, high)

    def _log_pvalue(self, evidence: Evidence) -> np.ndarray:
        excess = evidence.statistic
        noise = evidence.dispersion
        # Only for counts is the null mean exact. Other values keep a little of depth's pattern, and need the caution.
        if self._counts:
            noise = noise / max(1 - self._leverage[evidence.n_fitted - 1], 1e-9)
            excess = excess + self._shift[:, [evidence.n_fitted - 1]] * noise
        variance = np.where(evidence.variance > 0, evidence.variance, np.inf)
        skewness = evidence.third / variance**1.5
        if self._used[0]:
            skewness[0] = self._skewness[0]
        # The sign-flip variance collapses when a rare gene's few counts have no neighbours, and the
        # proportional one when a few units are far noisier than the rest. Evidence must pass under both.
        under_flips = log_tail(excess / np.sqrt(variance), skewness)
        return cauchy_combination(np.maximum(under_flips, log_tail(excess / self._spread / noise, self._skewness)))
