"""Preprocessing: cells to bins, a design and a graph."""

from vrmle.pp._adjacency import adjacency
from vrmle.pp._bin_cells import bin_cells
from vrmle.pp._covariates import covariates
from vrmle.pp._distance import distance
from vrmle.pp._regions import regions

__all__ = ["adjacency", "bin_cells", "covariates", "distance", "regions"]
