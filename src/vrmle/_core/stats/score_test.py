"""The multi-scale score test behind ``pval``, and the ranking ``score``."""

import numpy as np

from vrmle._core.linalg.blocks import add_combination, as_block, weighted_residuals
from vrmle._core.linalg.design import independent_columns, whitening
from vrmle._core.stats.pyramid import Pyramid
from vrmle._core.stats.tails import cauchy_combination, log_tail

#: The score moves a gene's mix towards "the same in every cell" by this many Poisson standard errors. A rare gene then
#: keeps a pattern that happens to resemble depth, and a gene that only follows depth gains a small, bounded amount.
_DOUBT = 4


class ScoreTest:
    """Tests whether the residuals ``e = w(y - Xγ̂)`` of nearby units are alike.

    For counts y is the rate S/L and w the library size L, so e is linear in the counts and has mean zero
    whenever expression follows depth. Pairs of a unit with itself are left out, so no variance model is needed.

    X has the ``covariates`` (levels and the user's), the ``depth`` terms and, for counts, ``n_cells``/L, which
    lets a gene follow the number of cells instead of their depth. Without ``n_cells``, y is not a rate.

    The slopes on those terms are biased when L is a noisy measure of depth, as on a small panel, and e then keeps
    some of depth's pattern. So counts must also pass with no slopes, where a constant share leaves a mean of zero.
    """

    def __init__(
        self,
        pyramid: Pyramid,
        covariates: np.ndarray,
        depth: np.ndarray,
        weights: np.ndarray,
        n_cells: np.ndarray | None,
    ) -> None:
        self._pyramid, self._weights, self._counts = pyramid, weights, n_cells is not None
        observed = weights > 0
        per_cell = np.zeros(len(weights)) if n_cells is None else observed * n_cells / np.where(observed, weights, 1)
        design = np.column_stack([covariates, per_cell, depth])
        keep = independent_columns(design[observed])
        transform = whitening(design[:, keep], weights)
        self._basis = np.ascontiguousarray((design[:, keep] @ transform).T)

        # The whitening is triangular, so the basis after the covariates' is per_cell's, then depth's.
        self._first = first = int(keep[: covariates.shape[1]].sum())
        self._depth_terms = self._basis[first:] * weights
        # The whitened coefficient of per_cell that accounts for all of a gene of mean rate one.
        has_per_cell = keep[covariates.shape[1]]
        self._all_per_cell = weights.sum() / (weights @ per_cell) / transform[first, first] if has_per_cell else 0.0
        self._to_mean = self._basis @ weights / weights.sum()

        # The moments of the statistics if every residual had a variance equal to its relative weight.
        relative = weights / weights.mean()
        _, variance, third = pyramid.moments(as_block(np.sqrt(relative)[:, None]))[:, :, :1]
        third[0] = pyramid.triangles(relative)
        self._used = variance[:, 0] > 0
        self._spread, self._skewness = (np.sqrt(variance[self._used]), third[self._used] / variance[self._used] ** 1.5)

    def moments(self, block: np.ndarray) -> np.ndarray:
        """What :meth:`evaluate` needs for a block of y, which is overwritten.

        The shape is (rows, kernels, LANES): four rows for each set of residuals, then one for the score.
        """
        coefficients, squares = weighted_residuals(block, self._basis, self._weights)
        explained = squares <= 1e-22 * (coefficients**2).sum(axis=0)

        def dispersion() -> np.ndarray:
            return np.where(explained, np.nan, np.einsum("ij,ij->j", block, block) / len(block))

        def evidence() -> list[np.ndarray]:
            statistic, variance, third = self._pyramid.moments(block)[:, self._used]
            return [statistic, variance, third, statistic / self._spread / dispersion()]

        rows = evidence()
        if not self._counts:
            return np.array([*rows, rows[-1]])
        slopes, mean = coefficients[self._first :], (self._to_mean[:, None] * coefficients).sum(axis=0)
        statistic = rows[0]
        if len(slopes):
            add_combination(block, self._depth_terms, slopes)
            rows += evidence()
            # The score gives up only what a mix of "in proportion to library size" and "the same in every cell"
            # explains: a gene that is more concentrated in deep tissue than the counts themselves keeps its credit.
            limit = self._all_per_cell * mean
            low, high = np.minimum(limit, 0), np.maximum(limit, 0)
            doubt = _DOUBT * np.sign(limit) * np.sqrt(np.abs(mean))
            add_combination(block, self._depth_terms[:1], -np.clip(np.clip(slopes[:1], low, high) + doubt, low, high))
            statistic = self._pyramid.moments(block)[0, self._used]
        # The observed dispersion includes the signal and would saturate; Poisson's alone favours noisy genes.
        noise = np.sqrt(dispersion() * np.abs(mean) * self._weights.mean())
        return np.array([*rows, statistic / self._spread / noise])

    def _log_pvalue(self, statistic: np.ndarray, variance: np.ndarray, third: np.ndarray, z: np.ndarray) -> np.ndarray:
        variance = np.where(variance > 0, variance, np.inf)
        skewness = third / variance**1.5
        if self._used[0]:
            skewness[0] = self._skewness[0]
        # The sign-flip variance collapses when a rare gene's few counts have no neighbours, and the
        # proportional one when a few units are far noisier than the rest. Evidence must pass under both.
        log_p = np.maximum(log_tail(statistic / np.sqrt(variance), skewness), log_tail(z, self._skewness))
        return cauchy_combination(log_p)

    def evaluate(self, moments: np.ndarray) -> dict[str, np.ndarray]:
        """Result columns from the moments of any number of genes. NaN where the covariates leave no residual."""
        tested = np.isfinite(moments).all(axis=(0, 1))
        *rows, strength = np.where(tested, moments, 0)
        log_p = np.max([self._log_pvalue(*rows[i : i + 4]) for i in range(0, len(rows), 4)], axis=0)
        columns = {
            "score": strength.mean(axis=0),
            "pval": np.exp(log_p),
            "neg_log10_pval": -log_p / np.log(10),
            "spatial_scale": self._pyramid.scales[self._used][strength.argmax(axis=0)],
        }
        return {name: np.where(tested, values, np.nan) for name, values in columns.items()}
