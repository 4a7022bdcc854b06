"""Tail probabilities on the log scale, so that the strongest gene still has a finite one."""

import numpy as np
from scipy import special

#: In the Cauchy rule a p-value near one would cancel a small one.
_CAP = 0.99


def log_tail(z: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """log P(Z > z) for the standardised χ² with this skewness. Without skewness it is the normal."""
    shape = 4 / np.maximum(skewness, 1e-3) ** 2
    x, shape = np.broadcast_arrays(np.maximum(shape + z * np.sqrt(shape), 0), shape)
    tail = special.gammaincc(shape, x)
    far = tail < 1e-280
    out = np.log(np.where(far, 1, tail))
    a = shape[far]
    x = x[far]
    fraction = x + 1 - a - (1 - a) / (x + 3 - a - 2 * (2 - a) / (x + 5 - a))  # Legendre's; this far out it is enough
    out[far] = a * np.log(x) - x - special.gammaln(a) - np.log(fraction)
    return out


def cauchy_combination(log_p: np.ndarray) -> np.ndarray:
    """Combine the rows of log p-values, however they are correlated."""
    capped = np.exp(np.clip(log_p, -40, np.log(_CAP)))
    ordinary = np.log(np.arctan2(1, (1 / np.tan(np.pi * capped)).mean(axis=0)) / np.pi)
    # For tiny p the cotangent is 1/(πp), and the rule is the harmonic mean.
    harmonic = np.log(len(log_p)) - special.logsumexp(-log_p, axis=0)
    return np.where(log_p.min(axis=0) < -35, harmonic, ordinary)
