"""A simulated study of two conditions."""

from numbers import Integral

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.reading.units import MICRONS

_AREA_PER_CELL = 130.0  # µm²
_DEPTH = 120


def simulate_study(
    n_subjects: int = 4,
    n_sections: int = 2,
    *,
    n_cells: int = 2500,
    n_genes: int = 60,
    n_changed: int = 5,
    effect: float = 0.3,
    rng: np.random.Generator | int | None = None,
) -> AnnData:
    """Simulate sections from control and treated subjects, who also differ among themselves.

    Half of the genes, named ``Domain…``, have a patchy pattern that is drawn anew for each section. Each subject has
    its own mean share and its own strength of pattern for every gene, and each section its own depth.

    Parameters
    ----------
    n_subjects, n_sections
        Subjects in each condition, and sections of each subject.
    n_cells, n_genes
        The size of a section.
    n_changed, effect
        The patterns of this many genes are multiplied by ``effect`` in treated subjects. Their mean share stays.
    rng
        A seed or a generator.

    Returns
    -------
    A new AnnData of cells with ``obs["sample"]``, ``["subject"]`` and ``["condition"]``, and the truth in
    ``var["is_changed"]``. The sections overlap in their coordinates.

    Examples
    --------
    >>> vr.datasets.simulate_study(2, 1, n_cells=500, rng=0).obs["condition"].value_counts().to_dict()
    {'control': 1000, 'treated': 1000}
    """
    sizes = (n_subjects, n_sections, n_cells, n_genes)
    n_patterned = n_genes // 2
    if not all(isinstance(size, Integral) and size > 0 for size in sizes) or not 0 <= n_changed <= n_patterned:
        raise ValueError(
            f"Cannot simulate the sizes {sizes} with n_changed={n_changed}. Pass positive whole numbers, and change at "
            "most half of the genes."
        )
    rng = np.random.default_rng(rng)
    shares = rng.lognormal(0, 0.7, n_genes)
    lengths = rng.uniform(60, 160, n_genes)
    strengths = rng.uniform(0.4, 0.9, n_genes) * (np.arange(n_genes) < n_patterned)
    changed = np.arange(n_genes) < n_changed
    sections = {}
    for condition in ("control", "treated"):
        for subject in (f"{condition}{number + 1}" for number in range(n_subjects)):
            own_shares, own_strengths = (each * rng.lognormal(0, 0.25, n_genes) for each in (shares, strengths))
            own_strengths *= np.where(changed & (condition == "treated"), effect, 1)
            for number in range(n_sections):
                section = _section(n_cells, own_shares / own_shares.sum(), own_strengths, lengths, rng)
                section.obs["subject"] = subject
                section.obs["condition"] = condition
                sections[f"{subject}_{number + 1}"] = section
    cells = ad.concat(sections, label="sample", index_unique="-")
    names = [f"Domain{g + 1}" if g < n_patterned else f"Flat{g + 1 - n_patterned}" for g in range(n_genes)]
    cells.obs = entries.portable(cells.obs.astype("category"))
    cells.var = entries.portable(pd.DataFrame({"is_changed": changed}, index=names))
    cells.uns[keys.UNIT] = MICRONS
    return cells


def _section(
    n_cells: int, shares: np.ndarray, strengths: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
) -> AnnData:
    radius = np.sqrt(rng.random(n_cells) * n_cells * _AREA_PER_CELL / np.pi)
    angle = rng.uniform(0, 2 * np.pi, n_cells)
    xy = radius.max() + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    folds = np.ones((n_cells, len(shares)))
    for g in np.flatnonzero(strengths):
        waves = np.cos(xy @ rng.normal(0, 1 / lengths[g], (2, 12)) + rng.uniform(0, 2 * np.pi, 12))
        folds[:, g] = np.exp(strengths[g] * waves.sum(axis=1) / np.sqrt(6))
    depth = _DEPTH * rng.lognormal(0, 0.25) * rng.lognormal(0, 0.4, n_cells)
    means = depth[:, None] * shares * folds / folds.mean(axis=0)
    return AnnData(sparse.csr_matrix(rng.negative_binomial(3, 3 / (3 + means)).astype(np.int32)), obsm={"spatial": xy})
