"""Simulated tissue with known truth."""

import string
from numbers import Integral

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import ndimage, sparse, special
from scipy.spatial import cKDTree

from vrmle._core.stats.sampling import Column, CountSampler
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.units import MICRONS

_SIDE = 192  # pixels a side of the maps that shapes and patterns are drawn on
_AREA_PER_CELL = 130.0  # µm², as in a dense tumour section
_TYPES = ("Epithelial", "Stromal", "Immune")
_Y, _X = (np.mgrid[:_SIDE, :_SIDE] + 0.5) / _SIDE


def _noise(rng: np.random.Generator, length: float) -> np.ndarray:
    """A smooth random map of unit variance; ``length`` is a share of the side."""
    spectrum = ndimage.fourier_gaussian(np.fft.rfft2(rng.standard_normal(_X.shape)), length * _SIDE, n=_SIDE)
    field = np.fft.irfft2(spectrum)
    return (field - field.mean()) / field.std()


def _outline(rng: np.random.Generator) -> np.ndarray:
    """A ragged section with three holes, and an island off one corner."""
    ragged = 0.018 * _noise(rng, 0.06) + 0.007 * _noise(rng, 0.012)

    def disc(x: float, y: float, radius: float, squash: float = 1) -> np.ndarray:
        return np.hypot(_X - x, (_Y - y) * squash) + ragged * min(1, 5 * radius) < radius

    holes = disc(0.33, 0.44, 0.065) | disc(0.58, 0.66, 0.045, 1.5) | disc(0.55, 0.36, 0.035)
    return disc(0.46, 0.54, 0.42, 1.2) & ~holes & ~disc(0.88, 0.17, 0.17) | disc(0.88, 0.17, 0.07)


def _pattern(kind: str, rng: np.random.Generator, inside: np.ndarray) -> np.ndarray:
    """A map of relative expression."""
    strength = rng.uniform(0.6, 1.0)
    if kind == "gradient":
        angle = rng.uniform(0, 2 * np.pi)
        return np.exp(2.5 * strength * (np.cos(angle) * (_X - 0.5) + np.sin(angle) * (_Y - 0.5)))
    if kind == "domain":
        return 1 + 4 * strength * special.expit(8 * (_noise(rng, rng.uniform(0.04, 0.08)) - 0.3))
    spots = rng.choice(np.flatnonzero(inside), 4)
    bumps = [np.exp(-((_X - _X.flat[spot]) ** 2 + (_Y - _Y.flat[spot]) ** 2) / (2 * 0.03**2)) for spot in spots]
    return 1 + 7 * strength * np.max(bumps, axis=0)


def _panel(n_genes: int, rng: np.random.Generator) -> pd.DataFrame:
    """Three in ten genes have a pattern of their own, one in ten marks a cell type, and the rest follow depth."""
    n_markers = n_genes // 30 * len(_TYPES)
    kinds = [("domain", "gradient", "hotspot")[g % 3] for g in range(max(1, round(0.3 * n_genes)))]
    kinds += ["marker"] * n_markers
    var = pd.DataFrame({"pattern": kinds + ["none"] * (n_genes - len(kinds))}, dtype=object)
    number = var.groupby("pattern").cumcount() + 1
    stems = var["pattern"].replace("none", "flat").str.capitalize()
    var.index = stems.to_numpy(object) + number.astype(str).to_numpy(object)
    share = rng.lognormal(0, 0.8, n_genes)
    markers = var["pattern"].to_numpy() == "marker"
    share[markers] = np.repeat(share[markers][:: len(_TYPES)], len(_TYPES))  # so that no type is deeper
    return var.assign(is_spatial=var["pattern"] != "none", share=share / share.sum())


def spilt(counts: sparse.csr_matrix, xy: np.ndarray, share: float, rng: np.random.Generator) -> sparse.csr_matrix:
    """Move ``share`` of each entry's counts to one of its cell's six nearest."""
    stored = counts.tocoo()
    near = cKDTree(xy).query(xy, min(7, len(xy)))[1].reshape(len(xy), -1)
    moved = rng.binomial(stored.data, share).astype(np.int32)
    target = near[stored.row, rng.integers(min(1, near.shape[1] - 1), near.shape[1], stored.nnz)]
    places = np.concatenate([stored.row, target]), np.tile(stored.col, 2)
    mixed = sparse.csr_matrix((np.concatenate([stored.data - moved, moved]), places), counts.shape)
    mixed.eliminate_zeros()
    return mixed


def simulate_tissue(
    n_cells: int,
    n_genes: int,
    *,
    counts_per_cell: float = 80,
    n_programs: int = 0,
    n_niche_genes: int = 0,
    spillover: float = 0,
    rng: np.random.Generator | int | None = None,
) -> AnnData:
    """Simulate a section with a ragged outline, holes, an island, and uneven cell density and depth.

    Counts are negative binomial. Genes named ``Domain…``, ``Gradient…`` and ``Hotspot…`` have such patterns,
    ``Marker…`` genes depend on cell type alone, and ``Flat…`` genes only follow depth. The patterned genes trade
    counts among themselves, so a flat gene's share of the library is the same everywhere.

    Parameters
    ----------
    n_cells, n_genes
        The size, before any genes are added. The area grows with the cells: about 19 fall in a 50 µm bin.
    counts_per_cell
        The mean library size.
    n_programs
        Add this many programs, at most 26, of six genes that share a pattern: ``ProgramA1``, ``ProgramA2`` and so on.
    n_niche_genes
        Add genes, ``Niche1`` and so on, that only immune cells express, and more so in some places.
    spillover
        The share of each cell's transcripts that segmentation gives to one of its nearest neighbours.
    rng
        A seed or a generator.

    Returns
    -------
    A new AnnData with CSR counts, µm in ``obsm["spatial"]``, ``obs["cell_type"]``, and the truth in
    ``var["is_spatial"]`` and ``var["pattern"]``.

    Examples
    --------
    >>> vr.datasets.simulate_tissue(2000, 30, rng=0).shape
    (2000, 30)
    """
    if not all(isinstance(size, Integral) and size > 0 for size in (n_cells, n_genes)) or not counts_per_cell > 0:
        raise ValueError(
            f"Cannot simulate {n_cells!r} cells × {n_genes!r} genes × {counts_per_cell!r} counts. Pass positive sizes."
        )
    if not (0 <= n_programs <= 26 and n_niche_genes >= 0 and 0 <= spillover <= 1):
        raise ValueError("Pass 0 to 26 for n_programs, zero or more for n_niche_genes, and 0 to 1 for spillover.")
    rng = np.random.default_rng(rng)
    inside = _outline(rng)
    density = (inside * np.exp(0.35 * _noise(rng, 0.05))).ravel()
    pixel = rng.choice(density.size, n_cells, p=density / density.sum())
    corner = np.column_stack([pixel % _SIDE, pixel // _SIDE])
    xy = (corner + rng.random((n_cells, 2))) * np.sqrt(n_cells * _AREA_PER_CELL / inside.sum())
    depth = np.exp(0.3 * _noise(rng, 0.08).ravel()[pixel] + rng.normal(0, 0.4, n_cells))
    depth *= counts_per_cell / depth.mean()
    niches = np.array([1.5 * _noise(rng, 0.05).ravel()[pixel] for _ in _TYPES])
    cell_type = (niches + rng.gumbel(size=niches.shape)).argmax(axis=0)

    var = _panel(n_genes, rng)
    shares = var.pop("share").to_numpy()
    kinds = var["pattern"].to_numpy()
    n_own = int(np.isin(kinds, ["domain", "gradient", "hotspot"]).sum())
    maps = np.array([_pattern(kind, rng, inside)[inside] for kind in kinds[:n_own]])
    maps /= maps.mean(axis=1, keepdims=True)
    if n_own > 1:
        maps /= shares[:n_own] / shares[:n_own].sum() @ maps
    place = (np.cumsum(inside) - 1)[pixel]
    sampler = CountSampler(depth, rng)

    def draw(g: int) -> Column:
        size = rng.uniform(1.5, 5)
        if kinds[g] == "none":
            return sampler.draw(shares[g], size)
        marks = np.where(np.arange(len(_TYPES)) == (g - n_own) % len(_TYPES), 2.6, 0.2)
        levels, index = (maps[g], place) if g < n_own else (marks, cell_type)
        return sampler.draw(shares[g], size, lambda cells: levels[index[cells]], float(levels.max()))

    obs = pd.DataFrame({"cell_type": pd.Categorical.from_codes(cell_type, pd.Index(_TYPES, dtype=object))})
    columns = [draw(g) for g in range(n_genes)]

    def add(name: str, kind: str, share: float, levels: np.ndarray) -> None:
        columns.append(sampler.draw(share, 3, lambda cells: levels[cells], float(levels.max())))
        var.loc[name] = kind, True

    for letter in string.ascii_uppercase[:n_programs]:
        levels = _pattern("domain", rng, inside).ravel()[pixel] ** 1.5
        for number in range(1, 7):
            add(f"Program{letter}{number}", "program", rng.uniform(0.002, 0.006), levels / levels.mean())
    for number in range(1, n_niche_genes + 1):
        levels = _pattern("domain", rng, inside).ravel()[pixel] * (cell_type == _TYPES.index("Immune"))
        add(f"Niche{number}", "niche", 0.005, levels)
    counts = spilt(sampler.matrix(columns), xy, spillover, rng) if spillover else sampler.matrix(columns)
    return AnnData(counts, entries.portable(obs), entries.portable(var), {keys.UNIT: MICRONS}, obsm={"spatial": xy})
