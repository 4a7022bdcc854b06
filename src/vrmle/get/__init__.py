"""Results as tables."""

from vrmle.get._conditions import conditions
from vrmle.get._genes import coefficients, diagnostics, surface
from vrmle.get._programs import programs
from vrmle.get._regions import gradient, regions
from vrmle.get._results import results
from vrmle.get._samples import samples
from vrmle.get._smooth import smooth
from vrmle.get._within import within

__all__ = [
    "coefficients",
    "conditions",
    "diagnostics",
    "gradient",
    "programs",
    "regions",
    "results",
    "samples",
    "smooth",
    "surface",
    "within",
]
