"""A few numbers for each gene from which its map can be redrawn: its slopes on the components of the panel.

This is the regression of :mod:`borrowing` for thousands of genes at once. A gene enters it only through the products
of its counts with the components, and the sums over all units that it needs are taken over a sample of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.margins import weighted_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper

_UNITS = 2048
_STEPS = 7


@dataclass(frozen=True)
class Sketches:
    #: For each gene its slopes, and then the least and the largest log fold that they give: (genes, components + 2).
    slopes: np.ndarray
    #: The squared coefficient of variation of the shares that they predict.
    predicted: np.ndarray


def sketch_slopes(
    components: np.ndarray, library: np.ndarray, matrix: sparse.csr_matrix, rows: np.ndarray, mapper: Mapper
) -> Sketches:
    k = components.shape[1]
    weights = np.zeros((len(rows), 1, LANES))
    weights[:, 0, :k] = components
    weights[:, 0, k] = 1
    sums = weighted_sums(matrix, rows, weights, np.zeros(matrix.shape[1]))
    chosen = components[np.searchsorted(np.cumsum(library), (np.arange(_UNITS) + 0.5) / _UNITS * library.sum())]
    sample = (chosen - chosen.mean(axis=0) + library @ components / library.sum()).astype(np.float32)
    upper = np.triu_indices(k)
    pairs = sample[:, upper[0]] * sample[:, upper[1]]

    def fit(own: np.ndarray) -> np.ndarray:
        total = own[:, [k]]
        slopes = np.zeros((len(own), k))
        penalty = np.full((len(own), 1), 10.0)
        linear = np.zeros((len(own), _UNITS), np.float32)
        curvature = np.empty((len(own), k, k))
        for _ in range(_STEPS):
            mean = np.exp(linear - linear.max(axis=1, keepdims=True))
            mean /= mean.sum(axis=1, keepdims=True)
            centre = mean @ sample
            curvature[:, upper[0], upper[1]] = curvature[:, upper[1], upper[0]] = mean @ pairs
            information = total[..., None] * (curvature - centre[:, :, None] * centre[:, None])
            covariance = np.linalg.inv(information + penalty[..., None] * np.eye(k))
            step = (covariance @ (own[:, :k] - total * centre - penalty * slopes)[..., None])[..., 0]
            change = step.astype(np.float32) @ sample.T
            damping = np.maximum(1, np.abs(change).max(axis=1, keepdims=True) / 3)
            slopes = slopes + step / damping
            linear = linear + change / damping
            parameters = k - penalty * np.trace(covariance, axis1=1, axis2=2)[:, None]
            penalty = np.clip(parameters / np.maximum((slopes**2).sum(axis=1, keepdims=True), 1e-12), 0.1, 1e6)
        return np.column_stack([slopes, linear.min(axis=1), linear.max(axis=1), mean.var(axis=1) * _UNITS**2])

    found = np.vstack(mapper(fit, split(sums, 128)))
    return Sketches(found[:, :-1], found[:, -1])
