"""Simulated genes on real cells."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import ndimage, sparse, special

from vrmle._core.stats.sampling import CountSampler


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


def whole_transcriptome(n_genes: int = 18_000, n_programs: int = 40, side: int = 310) -> ad.AnnData:
    """A simulated section like a Visium HD kidney in 24 µm bins: about 74,000 of them, with 4% of the entries not zero.

    Half of the genes follow one of the programs, each to its own degree, and some of those have a broad pattern too.
    """
    rng = np.random.default_rng(0)

    def noise(length: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.standard_normal((side, side)), length, mode="wrap")
        return values / values.std()

    row, column = np.indices((side, side))
    inside = np.hypot(row - side / 2, column - side / 2) + 3 * noise(12) < 0.497 * side
    depth = np.exp(0.3 * noise(10) + rng.normal(0, 0.3, inside.shape))[inside]
    # Programs take turns in the tissue, as kinds of tubule do. Some are small and scattered, and some broad.
    heights = np.array([noise(rng.choice([1.5, 2.5, 4, 8]))[inside] for _ in range(n_programs)])
    programs = special.expit(6 * (heights - rng.uniform(0.6, 1.8, (n_programs, 1))))
    programs /= programs.mean(axis=1, keepdims=True)
    broad = np.exp(0.3 * np.array([noise(25)[inside] for _ in range(30)]))

    means = np.minimum(rng.lognormal(np.log(0.02), 1.35, n_genes), 15)
    program = np.where(rng.random(n_genes) < 0.55, rng.integers(n_programs, size=n_genes), -1)
    weight, sampler = rng.beta(1.5, 3, n_genes), CountSampler(depth / depth.mean(), rng)

    def column_of(gene: int) -> tuple[np.ndarray, np.ndarray]:
        if program[gene] < 0:
            return sampler.draw(means[gene], 5)
        fold = (1 - weight[gene] + weight[gene] * programs[program[gene]]) * (broad[gene % 30] if gene % 3 == 0 else 1)
        return sampler.draw(means[gene], 5, lambda bins: fold[bins], fold.max())

    names = [f"P{each}_{gene}" if each >= 0 else f"Flat_{gene}" for gene, each in enumerate(program)]
    obs = pd.DataFrame({"n_cells": 9, "grid_col": column[inside], "grid_row": row[inside]}).rename(index=str)
    xy = 24.0 * np.column_stack([column[inside], row[inside]])
    var = pd.DataFrame({"program": program, "weight": weight}, index=names)
    counts = sampler.matrix(map(column_of, range(n_genes))).astype(np.float32)
    return ad.AnnData(counts, obs, var, {"spatial_unit": "µm"}, obsm={"spatial": xy})


def layered_transcriptome(n_genes: int = 18_000, side: int = 310, seed: int = 0) -> ad.AnnData:
    """A simulated section in which, as in a kidney, most genes belong to no one program.

    Twenty kinds of structure in five families fill the tissue, and each gene has its own level in each. Six kinds of
    rare cell have four to nine markers each. A hundred faint fields move a few genes each.
    """
    rng = np.random.default_rng(seed)

    def noise(length: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.standard_normal((side, side)), length, mode="wrap")
        return (values / values.std())[inside]

    row, column = np.indices((side, side))
    inside = np.hypot(row - side / 2, column - side / 2) < 0.497 * side
    depth = np.exp(0.3 * noise(10) + rng.normal(0, 0.3, inside.sum()))
    family = np.arange(20) % 5
    zones = np.array([noise(20) + noise(2) for _ in range(5)])
    heights = zones[family] + np.array([noise(rng.choice([1, 1.5, 2.5])) for _ in family]) + rng.normal(0, 0.5, (20, 1))
    kinds = special.softmax(2 * heights, axis=0).astype(np.float32)
    rare = np.array([special.expit(8 * (noise(0.9) - 2.4)) for _ in range(6)])
    faint = np.array([noise(rng.choice([2, 5, 12])) for _ in range(100)], dtype=np.float32)

    means = np.minimum(rng.lognormal(np.log(0.02), 1.35, n_genes), 15)
    marks = np.full(n_genes, -1)
    markers = np.repeat(np.arange(6), np.arange(4, 10))
    marks[: len(markers)] = markers
    means[: len(markers)] = rng.uniform(0.01, 0.04, len(markers))
    sampler = CountSampler(depth / depth.mean(), rng)

    def column_of(gene: int) -> tuple[np.ndarray, np.ndarray]:
        if marks[gene] >= 0:
            fold = 0.003 + rare[marks[gene]]
        else:
            levels = rng.standard_t(5, 5)[family] + 0.8 * rng.standard_t(4, 20)
            fold = np.exp(np.minimum(rng.gamma(2, 0.22) * levels, 6)).astype(np.float32) @ kinds
            fold = fold * np.exp(rng.normal(0, 0.15) * faint[gene % 100])
        fold = fold / fold.mean()
        return sampler.draw(means[gene], 5, lambda bins: fold[bins], fold.max())

    names = [f"Rare{each}_{gene}" if each >= 0 else f"G{gene}" for gene, each in enumerate(marks)]
    obs = pd.DataFrame({"n_cells": 9, "grid_col": column[inside], "grid_row": row[inside]}).rename(index=str)
    xy = 24.0 * np.column_stack([column[inside], row[inside]])
    counts = sampler.matrix(map(column_of, range(n_genes))).astype(np.float32)
    return ad.AnnData(counts, obs, pd.DataFrame(index=names), {"spatial_unit": "µm"}, obsm={"spatial": xy})


def halves_of(units: ad.AnnData, rng: np.random.Generator) -> tuple[ad.AnnData, ad.AnnData]:
    """Each molecule is dealt at random to one of two copies."""
    counts = sparse.csr_matrix(units.X)
    first = rng.binomial(counts.data.astype(int), 0.5)
    kept = [name for name in ("n_cells", "grid_col", "grid_row", "sample") if name in units.obs]
    halves = []
    for data in (first, counts.data - first):
        matrix = sparse.csr_matrix((data, counts.indices, counts.indptr), counts.shape, np.float32, copy=True)
        matrix.eliminate_zeros()
        halves.append(ad.AnnData(matrix, units.obs[kept], units.var[[]], obsm={"spatial": units.obsm["spatial"]}))
    return halves[0], halves[1]
