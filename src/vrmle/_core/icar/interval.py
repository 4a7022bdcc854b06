"""The change of variable that puts every variance ratio, both boundaries included, on [-1, 1]."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from vrmle._core.linalg.simd import GROUP


@dataclass(frozen=True)
class Interval:
    """``t = log((λ + short) / (λ + long))``, scaled to a position x: -1 is σ²ₑ = 0 and +1 is σ²ᵤ = 0.

    ``short`` and ``long`` are 1/s_max and 1/s_min. The overall *scale* is ``σ²ₑ + long · σ²ᵤ``.
    """

    short: float
    long: float

    @property
    def half_length(self) -> float:
        return float(np.log(self.long / self.short) / 2)

    def variances(self, position: Any) -> tuple[Any, Any]:
        """σ²ₑ and σ²ᵤ at unit scale. Each is exactly zero at its own boundary."""
        width = self.long - self.short
        noise = self.short * np.expm1(self.half_length * (position + 1)) / width
        return noise, np.abs(np.expm1(self.half_length * (position - 1))) / width

    def locate(self, noise: Any, spatial: Any) -> tuple[Any, Any]:
        """The position and the scale of the variances σ²ₑ and σ²ᵤ."""
        scale = noise + self.long * spatial
        return np.clip(1 + np.log((noise + self.short * spatial) / scale) / self.half_length, -1, 1), scale

    def count_nodes(self, df: int, tolerance: float) -> int:
        """Nodes that interpolate the log-likelihood to ``tolerance``, in whole groups.

        The likelihood is a sum of ``df`` logarithms, each analytic in the strip |Im t| < π. Their Chebyshev
        coefficients fall as ρ⁻ᵐ/m, whatever the response.
        """
        log_rho = np.arcsinh(np.pi / self.half_length)
        return GROUP * int(np.ceil(max(np.log(df / 20 / tolerance) / log_rho, 8) / GROUP))


class Nodes:
    """Chebyshev points of the first kind, which avoid the two singular ends."""

    def __init__(self, count: int) -> None:
        self.positions = chebyshev.chebpts1(count)
        #: Turns values at the nodes into Chebyshev coefficients.
        self.transform = np.ascontiguousarray(chebyshev.chebvander(self.positions, count - 1).T) * (2 / count)
        self.transform[0] /= 2

    def weights(self, positions: np.ndarray) -> np.ndarray:
        """The weight of each node in the interpolant at each position, as (nodes, positions)."""
        return (chebyshev.chebvander(positions, len(self.positions) - 1) @ self.transform).T

    def local_weights(self, positions: np.ndarray) -> np.ndarray:
        """The same for an interpolant through the nearer half of the nodes, in whole groups, and at least 20.

        The singularities lie close to the interval, so the further half adds only about one digit.
        """
        count = len(self.positions)
        size = min(count, GROUP * max(5, -(-count // (2 * GROUP))))
        centres = count * np.arccos(-positions) / np.pi
        starts = np.clip(GROUP * np.rint((centres - size / 2) / GROUP).astype(int), 0, count - size)
        weights = np.zeros((count, len(positions)))
        for column, (position, start) in enumerate(zip(positions, starts, strict=True)):
            nodes = self.positions[start : start + size]
            same = np.eye(size, dtype=bool)
            lagrange = np.where(same, 1, (position - nodes) / (nodes[:, None] - nodes + same))
            weights[start : start + size, column] = lagrange.prod(axis=1)
        return weights
