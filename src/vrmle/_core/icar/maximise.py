"""The global maximum of a Chebyshev series on [-1, 1], and the interval around it."""

import numpy as np

from vrmle._core.linalg.kernels import kernel, step

#: Half the 95% point of χ²₁: how far the profile likelihood drops at the ends of its interval.
DROP = 1.920729410347062
_STRIDE = 1 / 32


@step
def _value(series: np.ndarray, x: float) -> float:
    b1 = b2 = 0.0
    for k in range(len(series) - 1, 0, -1):
        b1, b2 = 2 * x * b1 + (series[k] - b2), b1
    return series[0] + x * b1 - b2


@step
def _crossing(series: np.ndarray, level: float, above: float, below: float) -> float:
    """Bisect between a point where the series is above ``level`` and one where it is not."""
    for _ in range(48):
        middle = (above + below) / 2
        if _value(series, middle) > level:
            above = middle
        else:
            below = middle
    return (above + below) / 2


@kernel
def maximise(series: np.ndarray, derivatives: np.ndarray, grid: np.ndarray, out: np.ndarray) -> None:
    """For each row, write the best position and the outermost positions within DROP of it to ``out``.

    ``grid`` runs from -1 to 1 and is fine enough to separate the local maxima.
    """
    for g in range(len(series)):
        curve = series[g]
        slope = derivatives[g]
        best = 1.0 if _value(curve, 1.0) >= _value(curve, -1.0) else -1.0
        rising = False
        for i in range(len(grid)):
            was_rising = rising
            rising = _value(slope, grid[i]) > 0
            if was_rising and not rising:
                peak = _crossing(slope, 0.0, grid[i - 1], grid[i])
                if _value(curve, peak) > _value(curve, best):
                    best = peak
        level = _value(curve, best) - DROP
        out[g, 0] = best
        for side in range(2):
            sign = 2.0 * side - 1  # the grid is symmetric: walk in from each end
            outer = inner = sign
            for i in range(len(grid)):
                inner = sign * max(-grid[i], sign * best)
                if _value(curve, inner) > level:
                    break
                outer = inner
            out[g, 1 + side] = sign if inner == outer else _crossing(curve, level, inner, outer)


@kernel
def climb(series: np.ndarray, derivatives: np.ndarray, start: np.ndarray, out: np.ndarray) -> None:
    """The same for a series that holds only near ``start``: walk uphill from there, and outwards from the top."""
    for g in range(len(series)):
        curve = series[g]
        slope = derivatives[g]
        best = start[g]
        sign = 1.0 if _value(slope, best) > 0 else -1.0
        while best != sign:
            ahead = sign * min(sign * best + _STRIDE, 1.0)
            if sign * _value(slope, ahead) <= 0:
                best = _crossing(slope, 0.0, min(best, ahead), max(best, ahead))
                break
            best = ahead
        level = _value(curve, best) - DROP
        out[g, 0] = best
        for side in range(2):
            sign = 2.0 * side - 1
            end = best
            while end != sign:
                ahead = sign * min(sign * end + _STRIDE, 1.0)
                if _value(curve, ahead) <= level:
                    end = _crossing(curve, level, end, ahead)
                    break
                end = ahead
            out[g, 1 + side] = end
