"""From a problem to its numbers: the genes in blocks, on threads or Dask. Nothing here warns or writes."""
