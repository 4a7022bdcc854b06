"""The false discovery rate."""

import numpy as np


def benjamini_hochberg(pvalues: np.ndarray) -> np.ndarray:
    """Adjusted p-values. NaN stays NaN, and does not count as a test."""
    from scipy.stats import false_discovery_control  # slow to import

    adjusted, tested = np.full(len(pvalues), np.nan), ~np.isnan(pvalues)
    if tested.any():
        adjusted[tested] = false_discovery_control(pvalues[tested])
    return adjusted
