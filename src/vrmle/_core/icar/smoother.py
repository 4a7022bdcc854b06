"""A block of genes' counts to their smoothed shares, with intervals."""

from dataclasses import dataclass

import numpy as np

from vrmle._core.icar.borrowing import GeneComponents
from vrmle._core.icar.counts import fit_counts
from vrmle._core.icar.graph import Graph
from vrmle._core.linalg.scratch import Scratch

#: A pattern is drawn if it gains this much log-likelihood over a flat share: the 5% point, for a variance on its
#: boundary.
_EVIDENCE = 1.35
#: The most weight that the borrowed fit gets. The two fits err differently, so some of each beats either.
_MOST_BORROWED = 0.75
_Z = 1.959964


@dataclass(frozen=True)
class Smoothed:
    """Shares as (genes, units), and for each gene how they were made. NaN where there was nothing to fit."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray
    precision: np.ndarray
    borrowed: np.ndarray


@dataclass(frozen=True)
class Smoother:
    graph: Graph
    library: np.ndarray
    panel: GeneComponents | None
    room: Scratch

    def smooth(self, counts: np.ndarray, genes: np.ndarray, dispersion: np.ndarray) -> Smoothed:
        """``counts`` is (genes, units) in the graph's order, and ``genes`` are their columns in the panel."""
        counts = counts * (self.library > 0)
        maps = np.full((3, *counts.shape), np.nan)
        numbers = np.full((2, len(counts)), np.nan)
        status = np.full(len(counts), "constant", dtype=object)
        if (used := counts.sum(axis=1) > 1).any():
            with np.errstate(over="ignore", invalid="ignore"):
                fit = self._smooth(counts[used], genes[used], dispersion[used])
            maps[:, used] = (fit.mean, fit.low, fit.high)
            numbers[:, used] = (fit.precision, fit.borrowed)
            status[used] = fit.status
        failed = used & ~np.isfinite(maps).all(axis=(0, 2))
        maps[:, failed] = np.nan
        status[failed] = "failed"
        return Smoothed(maps[0], maps[1], maps[2], status, numbers[0], numbers[1])

    def _smooth(self, counts: np.ndarray, genes: np.ndarray, dispersion: np.ndarray) -> Smoothed:
        alone = fit_counts(self.graph, counts, np.broadcast_to(self.library, counts.shape), dispersion, room=self.room)
        centre = alone.log_rate
        variance = alone.variance
        converged = alone.converged
        best = alone.likelihood
        weight = np.zeros(len(counts))
        if self.panel is not None and self.panel.n_components:
            guesses = [self.panel.predict(*each) for each in zip(genes, counts, dispersion, strict=True)]
            # The other genes get a say only as far as they explain more than they would by chance.
            hopeful = [g for g, guess in enumerate(guesses) if guess.gain > guess.parameters + _EVIDENCE]
            log_fold = np.array([guesses[g].log_fold for g in hopeful]).reshape(-1, counts.shape[1])
            helped = fit_counts(
                self.graph, counts[hopeful], self.library * np.exp(log_fold), dispersion[hopeful], room=self.room
            )
            for row, g in enumerate(hopeful):
                likelihood = helped.likelihood[row] - guesses[g].parameters - _EVIDENCE
                gain = likelihood - max(best[g], alone.flat_likelihood[g])
                if gain > 0:
                    other = log_fold[row] + helped.log_rate[row]
                    w = _MOST_BORROWED * -np.expm1(-gain / 2)
                    spread = w * (helped.variance[row] + guesses[g].variance) + w * (1 - w) * (other - centre[g]) ** 2
                    centre[g] = w * other + (1 - w) * centre[g]
                    variance[g] = spread + (1 - w) * variance[g]
                    weight[g] = w
                    best[g] = likelihood
                    converged[g] = converged[g] and helped.converged[row]
            # Averaging logarithms loses a little of the total.
            centre += np.log(counts.sum(axis=1) / (np.exp(centre) @ self.library))[:, None]

        # A flat map keeps the interval of the fit: a weak pattern may be there unseen.
        flat = best < alone.flat_likelihood + _EVIDENCE
        mean = np.where(flat[:, None], alone.flat_log_rate, centre)
        reach = _Z * np.sqrt(variance)
        low = np.minimum(centre - reach, mean)
        high = np.maximum(np.minimum(centre + reach, self._ceiling(mean)), mean)
        status = np.select([~converged, flat], ["not_converged", "flat"], "ok").astype(object)
        return Smoothed(np.exp(mean), np.exp(low), np.exp(high), status, alone.precision, np.where(flat, 0, weight))

    @staticmethod
    def _ceiling(mean: np.ndarray) -> np.ndarray:
        """A share is at most one, unless the library is in a scale of the user's own."""
        return np.where(mean.max(axis=1, keepdims=True) <= 0, 0.0, np.inf)
