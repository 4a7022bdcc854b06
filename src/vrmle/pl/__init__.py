"""Figures. Each returns its Axes; matplotlib's pyplot is imported on first use."""

from vrmle.pl._checks import calibration, cross_validation, likelihood
from vrmle.pl._conditions import conditions
from vrmle.pl._gradient import gradient
from vrmle.pl._grid import grid
from vrmle.pl._programs import programs
from vrmle.pl._ranking import screen
from vrmle.pl._regions import regions
from vrmle.pl._smooth import smooth
from vrmle.pl._surfaces import decomposition, surface
from vrmle.pl._within import within

__all__ = [
    "calibration",
    "conditions",
    "cross_validation",
    "decomposition",
    "gradient",
    "grid",
    "likelihood",
    "programs",
    "regions",
    "screen",
    "smooth",
    "surface",
    "within",
]
