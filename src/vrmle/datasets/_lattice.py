"""The paper's simulation."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import fft, sparse


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """One draw from :func:`simulate_lattice`, with its truth."""

    #: The response, row by row.
    y: np.ndarray
    #: Intercept, standardised row and standardised column.
    X: np.ndarray
    #: Rook neighbours.
    adjacency: sparse.csr_matrix
    #: The true random effect.
    u: np.ndarray
    #: The true coefficients.
    beta: np.ndarray
    #: The true noise variance.
    sigma2_e: float
    #: The true spatial variance.
    sigma2_u: float


def simulate_lattice(
    n0: int, *, sigma2_e: float = 0.7, sigma2_u: float = 1.3, rng: np.random.Generator | int | None = None
) -> Lattice:
    """Simulate the ICAR model on an ``n0`` × ``n0`` lattice, with the paper's settings by default.

    Parameters
    ----------
    n0
        Units a side.
    sigma2_e, sigma2_u
        The noise and spatial variances.
    rng
        A seed or a generator.

    Returns
    -------
    The arrays that :func:`vrmle.fit_icar` takes, and the truth. Nothing is written.

    Examples
    --------
    >>> data = vr.datasets.simulate_lattice(15, rng=0)
    >>> data.y.shape, data.X.shape, data.adjacency.shape
    ((225,), (225, 3), (225, 225))
    """
    if not (isinstance(n0, Integral) and n0 > 1 and sigma2_e >= 0 and sigma2_u >= 0):
        raise ValueError(
            f"Cannot simulate n0={n0!r} with variances {sigma2_e}, {sigma2_u}. Pass n0 ≥ 2 and variances ≥ 0."
        )
    rng = np.random.default_rng(rng)
    path = sparse.diags([1.0, 1.0], [-1, 1], shape=(n0, n0))
    # The cosine transform diagonalises the lattice's Laplacian, so the draw is exact at any size.
    along = 2 - 2 * np.cos(np.pi * np.arange(n0) / n0)
    spectrum = along[:, None] + along
    spectrum[0, 0] = np.inf
    u = fft.idctn(rng.standard_normal((n0, n0)) * np.sqrt(sigma2_u / spectrum), norm="ortho").ravel()
    index = np.indices((n0, n0)).reshape(2, -1).T
    design = np.column_stack([np.ones(n0**2), (index - index.mean(axis=0)) / index.std(axis=0, ddof=1)])
    beta = np.array([1.0, 1.2, -1.0])
    y = design @ beta + u + rng.normal(0, np.sqrt(sigma2_e), n0**2)
    adjacency = sparse.csr_matrix(sparse.kronsum(path, path, format="csr"))
    return Lattice(y, design, adjacency, u, beta, sigma2_e, sigma2_u)
