"""Results as tables."""

from vrmle.get._genes import coefficients, diagnostics, surface
from vrmle.get._results import results

__all__ = ["coefficients", "diagnostics", "results", "surface"]
