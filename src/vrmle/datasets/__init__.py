"""Simulated and published data."""

from vrmle.datasets._breast import xenium_breast
from vrmle.datasets._demo import demo_tissue
from vrmle.datasets._lattice import Lattice, simulate_lattice
from vrmle.datasets._study import simulate_study
from vrmle.datasets._tissue import simulate_tissue
from vrmle.datasets._toy import toy_xenium

__all__ = [
    "Lattice",
    "demo_tissue",
    "simulate_lattice",
    "simulate_study",
    "simulate_tissue",
    "toy_xenium",
    "xenium_breast",
]
