"""Results as tables."""

from vrmle.get._genes import coefficients, diagnostics, surface
from vrmle.get._results import results
from vrmle.get._smooth import smooth

__all__ = ["coefficients", "diagnostics", "results", "smooth", "surface"]
