"""Preprocessing: cells to bins, a design and a graph."""

from vrmle.pp._adjacency import adjacency
from vrmle.pp._bin_cells import bin_cells
from vrmle.pp._bin_transcripts import bin_transcripts
from vrmle.pp._count_types import count_types
from vrmle.pp._covariates import covariates
from vrmle.pp._distance import distance
from vrmle.pp._gene_sets import gene_sets
from vrmle.pp._regions import regions

__all__ = ["adjacency", "bin_cells", "bin_transcripts", "count_types", "covariates", "distance", "gene_sets", "regions"]
