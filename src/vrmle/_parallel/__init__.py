"""Threads, Dask, and the cores and memory that a job may use."""
