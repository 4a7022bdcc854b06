"""The false discovery rate."""

import numpy as np

#: A gene counts as found if its adjusted p-value is below this.
FDR_LEVEL = 0.05


def benjamini_hochberg(pvalues: np.ndarray) -> np.ndarray:
    """Adjusted p-values. NaN stays NaN, and does not count as a test.

    scipy has this too, but importing scipy.stats takes longer than a screen.
    """
    adjusted = np.full(len(pvalues), np.nan)
    tested = np.flatnonzero(~np.isnan(pvalues))
    largest_first = tested[np.argsort(-pvalues[tested])]
    adjusted[largest_first] = np.minimum.accumulate(
        pvalues[largest_first] * (len(tested) / np.arange(len(tested), 0, -1))
    )
    return adjusted
