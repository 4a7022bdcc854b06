"""Preprocessing: cells to bins, a design and a graph."""

from vrmle.pp._adjacency import adjacency
from vrmle.pp._bin_cells import bin_cells
from vrmle.pp._covariates import covariates

__all__ = ["adjacency", "bin_cells", "covariates"]
