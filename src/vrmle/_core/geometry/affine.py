"""Affine maps of the plane, as 3 × 3 matrices on the column (x, y, 1)."""

from typing import Any

import numpy as np


def scaling(x: float, y: float | None = None) -> np.ndarray:
    return np.diag([x, x if y is None else y, 1.0])


def moved(xy: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return xy @ matrix[:2, :2].T + matrix[:2, 2]


def stretch(matrix: np.ndarray) -> float:
    """By how much lengths grow."""
    return float(np.sqrt(abs(np.linalg.det(matrix[:2, :2]))))


def as_affine(values: Any) -> np.ndarray | None:
    """``None`` unless they are a map that can be undone. Its last row may be left out."""
    try:
        matrix = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        return None
    if matrix.shape == (2, 3):
        matrix = np.vstack([matrix, [0, 0, 1]])
    is_affine = matrix.shape == (3, 3) and np.isfinite(matrix).all() and np.allclose(matrix[2], [0, 0, 1], atol=1e-9)
    return matrix if is_affine and stretch(matrix) > 0 else None
