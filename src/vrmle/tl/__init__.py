"""Tools: fits, the screen, and checks of both."""

from vrmle.tl._bin_sizes import compare_bin_sizes
from vrmle.tl._calibration import calibration
from vrmle.tl._compare_conditions import compare_conditions
from vrmle.tl._compare_regions import compare_regions
from vrmle.tl._cross_validate import cross_validate
from vrmle.tl._fit import fit
from vrmle.tl._gradient import gradient
from vrmle.tl._programs import programs
from vrmle.tl._screen import screen
from vrmle.tl._screen_within import screen_within
from vrmle.tl._smooth import smooth
from vrmle.tl._to_cells import to_cells
from vrmle.tl._to_spatialdata import to_spatialdata

__all__ = [
    "calibration",
    "compare_bin_sizes",
    "compare_conditions",
    "compare_regions",
    "cross_validate",
    "fit",
    "gradient",
    "programs",
    "screen",
    "screen_within",
    "smooth",
    "to_cells",
    "to_spatialdata",
]
