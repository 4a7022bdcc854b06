"""Sparse Cholesky factorisation of several matrices with one pattern. Arrays only."""
