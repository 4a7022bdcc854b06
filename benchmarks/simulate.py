"""Simulated genes on real cells."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse


def depth_of(cells: ad.AnnData) -> np.ndarray:
    return np.asarray(cells.X.sum(axis=1), dtype=float).ravel()


def field(cells: ad.AnnData, length: float, rng: np.random.Generator) -> np.ndarray:
    """A smooth field of unit variance, whose correlation falls to 0.6 over ``length``."""
    waves = rng.normal(0, 1 / length, (2, 60))
    values = np.cos(cells.obsm["spatial"] @ waves + rng.uniform(0, 2 * np.pi, 60)).sum(axis=1)
    return (values - values.mean()) / values.std()


def draw(means: np.ndarray, rng: np.random.Generator, size: float = 2) -> sparse.csr_matrix:
    """Negative binomial counts."""
    return sparse.csr_matrix(rng.negative_binomial(size, size / (size + means)).astype(np.float32))


def add_genes(cells: ad.AnnData, means: np.ndarray, rng: np.random.Generator) -> ad.AnnData:
    names = [*cells.var_names, *(f"simulated{g}" for g in range(means.shape[1]))]
    counts = sparse.hstack([cells.X, draw(means, rng)], format="csr")
    return ad.AnnData(counts, var=pd.DataFrame(index=names), obsm={"spatial": cells.obsm["spatial"]})


def thin(cells: ad.AnnData, genes: np.ndarray, keep: np.ndarray, rng: np.random.Generator) -> ad.AnnData:
    """A copy in which each transcript of ``genes`` survives with its cell's chance in ``keep``."""
    cells = cells.copy()
    counts = cells.X = sparse.csr_matrix(cells.X)
    chosen = np.isin(counts.indices, genes)
    counts.data[chosen] = rng.binomial(counts.data[chosen].astype(int), np.repeat(keep, np.diff(counts.indptr))[chosen])
    counts.eliminate_zeros()
    return cells
