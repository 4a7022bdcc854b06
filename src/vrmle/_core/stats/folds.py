"""Fold changes along an x that runs from zero to one, as natural logarithms. Half a count keeps each of them finite."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from vrmle._core.icar.contrast import N_SUMS, Slopes

_PRIOR = 0.5
#: No fold is taken to exceed this.
_LARGEST = np.log(4096)
KNOTS = np.linspace(0, 1, N_SUMS)


def local_fold(found: Slopes) -> np.ndarray:
    """Of a region, with the ends of its interval: (3, genes). The first further sum has the weights ``|k|``."""
    with np.errstate(invalid="ignore", divide="ignore"):
        midway = (found.sums[:, 0] - found.slope * found.sums_of_x[:, 0]) / found.sums_of_one[:, 0] + found.slope / 2
        slopes = found.slope + np.outer([0, -1, 1], found.reach)
        prior = _PRIOR / (2 * found.depth)
        return np.log((np.maximum(midway + slopes / 2, 0) + prior) / (np.maximum(midway - slopes / 2, 0) + prior))


def on_knots(x: np.ndarray) -> np.ndarray:
    """Weights that interpolate between the KNOTS, (units, knots)."""
    return np.maximum(1 - np.abs(x[:, None] - KNOTS) * (len(KNOTS) - 1), 0)


def exponential_fold(found: Slopes) -> np.ndarray:
    """The β nearest to zero for which ``k'(y·exp(-βx)) = 0``. The further sums have the weights k on each knot."""
    sums = found.sums + (_PRIOR / found.depth)[:, None] * found.sums_of_one
    direction = np.sign(found.slope)

    def is_beyond(size: np.ndarray) -> np.ndarray:
        return (sums * np.exp(-np.outer(direction * size, KNOTS))).sum(axis=1) * direction <= 0

    step = _LARGEST / 32
    high = np.full(len(sums), _LARGEST)
    for size in step * np.arange(32, 0, -1):
        high[is_beyond(np.full(len(sums), size))] = size
    for _ in range(16):
        step /= 2
        high -= step * is_beyond(high - step)
    return direction * high


@dataclass(frozen=True)
class Bands:
    """Counts pooled by section and by band of x. A region has two bands."""

    counts: np.ndarray  # (sections, bands, genes)
    depth: np.ndarray  # (sections, bands)
    x: np.ndarray  # (sections, bands)

    def only(self, sections: np.ndarray) -> "Bands":
        return Bands(self.counts[sections], self.depth[sections], self.x[sections])

    @property
    def has_contrast(self) -> np.ndarray:
        """For each section."""
        return (self.depth > 0).sum(axis=1) > 1

    def pooled_fold(self) -> tuple[np.ndarray, np.ndarray]:
        """The slope of a Poisson regression with a level for each section, and its variance from counting alone."""
        own = self.only(self.has_contrast)
        depth = own.depth[..., None]
        x = own.x[..., None]
        totals = own.counts.sum(axis=1)
        used = own.depth > 0
        ends = np.where(used, own.x, np.inf).min(axis=1) + np.where(used, own.x, -np.inf).max(axis=1)

        def moments(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights = depth * np.exp(x * beta)
            mean = (weights * x).sum(axis=1) / weights.sum(axis=1)
            return mean, (weights * x**2).sum(axis=1) / weights.sum(axis=1) - mean**2

        observed = (own.counts * x).sum(axis=(0, 1))
        beta = np.zeros(totals.shape[1])
        direction = np.sign(observed - (totals * moments(beta)[0]).sum(axis=0))
        observed = observed + _PRIOR * ends.mean()
        padded = totals + 2 * _PRIOR / len(totals)
        for _ in range(30):
            mean, variance = moments(beta)
            information = (padded * variance).sum(axis=0)
            step = np.clip((observed - (padded * mean).sum(axis=0)) / information, -1, 1)
            beta = np.clip(beta + step, -_LARGEST, _LARGEST)
            if np.abs(step[np.abs(beta) < _LARGEST]).max(initial=0) < 1e-9:
                break
        beta[beta * direction < 0] = 0  # the half counts may shrink a change, but not turn it round
        return np.where(totals.any(axis=0), beta, np.nan), 1 / information

    def expected_at_rarer_end(self) -> np.ndarray:
        """For each gene, the counts that either end of x would have at least, if nothing changed."""
        own = self.only(self.has_contrast)
        mean = (own.depth * own.x).sum(axis=1) / own.depth.sum(axis=1)
        return np.minimum(mean, 1 - mean) @ own.counts.sum(axis=1)


def half_way(profiles: np.ndarray, places: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Where each row, made monotone in its ``direction``, has done half of its change."""
    found = np.full(len(profiles), np.nan)
    for gene in np.flatnonzero(np.isfinite(profiles).all(axis=1) & (np.abs(direction) > 0)):
        rising = optimize.isotonic_regression(profiles[gene] * np.sign(direction[gene])).x
        if rising[-1] > rising[0]:
            found[gene] = np.interp((rising[0] + rising[-1]) / 2, rising, places)
    return found
