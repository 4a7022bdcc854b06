"""Tissue in which no gene is spatial beyond depth, made from real tissue."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from vrmle._core.geometry.layout import members
from vrmle._core.linalg.blocks import split
from vrmle._core.stats.sampling import CountSampler

NULLS = ("shuffled", "poisson", "overdispersed")
#: The shape of the overdispersed null's gamma noise, of mean one.
_GAMMA_SHAPE = 0.5


def draw_null(
    null: str, counts: sparse.csr_matrix, library: np.ndarray, samples: list[np.ndarray], rng: np.random.Generator
) -> tuple[sparse.csr_matrix, np.ndarray, np.ndarray]:
    """New counts, their library sizes, and which cell is at each position.

    ``counts`` may be some of the genes that make up ``library``. Each sample keeps its own cells and gene shares.
    """
    moved = np.arange(len(library))
    if null == "shuffled":
        for rows in samples:
            moved[rows] = rng.permutation(rows)
        return counts, library, moved
    parts = []
    others = np.zeros(len(library))
    for rows in samples:
        shares = np.asarray(counts[rows].sum(axis=0, dtype=np.float64)).ravel() / max(library[rows].sum(), 1)
        sampler = CountSampler(library[rows], rng)
        size = _GAMMA_SHAPE if null == "overdispersed" else np.inf
        parts.append(sampler.matrix(sampler.draw_flat(share, size) for share in shares))
        others[rows] = rng.poisson(library[rows] * max(1 - shares.sum(), 0))
    drawn = sparse.vstack(parts, format="csr")[np.argsort(np.concatenate(samples))]
    return drawn, np.asarray(drawn.sum(axis=1)).ravel() + others, moved


def draw_spillover(
    profiles: np.ndarray,
    kind: np.ndarray,
    depth: np.ndarray,
    closeness: sparse.csr_matrix,
    leak: float,
    rng: np.random.Generator,
) -> sparse.csr_matrix:
    """Counts in which no gene varies within a type, but a share ``leak`` of each cell's come from the cells near it.

    ``profiles`` is (types, genes), and ``closeness`` weighs each cell's neighbours.
    """
    own = sparse.csr_matrix((np.ones(len(kind)), (np.arange(len(kind)), kind)), (len(kind), len(profiles)))
    around = closeness @ own
    parts = []
    for rows in split(np.arange(len(kind)), max(1, 4_000_000 // profiles.shape[1])):
        itself = own[rows].toarray()
        others = around[rows].toarray()
        total = others.sum(axis=1, keepdims=True)
        mix = (1 - leak) * itself + leak * np.divide(others, total, out=itself.copy(), where=total > 1e-12)
        parts.append(sparse.csr_matrix(rng.poisson(depth[rows, None] * (mix @ profiles)).astype(np.float32)))
    return sparse.vstack(parts, format="csr")


#: Regions, and a distance, that have nothing to do with the tissue.
UNRELATED = ("small blobs", "large blobs", "disc", "half", "landmarks")


def draw_unrelated(kind: str, xy: np.ndarray, sample: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In each sample a mask, or for ``landmarks`` the distance to the nearest of a hundred random places."""
    found = np.zeros(len(xy))
    for rows in members(sample):
        points = xy[rows]
        extent = np.sqrt(np.ptp(xy[rows], axis=0).prod()) or 1.0
        if kind == "landmarks":
            places = points.min(axis=0) + np.ptp(points, axis=0) * rng.random((100, 2))
            found[rows] = cKDTree(places).query(points)[0]
            continue
        if kind == "disc":
            height = -np.hypot(*(points - rng.choice(points)).T)
            share = 0.15
        elif kind == "half":
            height = points @ rng.normal(size=2)
            share = 0.5
        else:
            waves = rng.normal(0, (30 if kind == "small blobs" else 10) / extent, (2, 40))
            height = np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 40)).sum(axis=1)
            share = 0.25
        found[rows] = height > np.quantile(height, 1 - share)
    return found
