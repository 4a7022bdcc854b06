"""From bins to a checked problem, and its genes in blocks, on threads or on Dask."""
