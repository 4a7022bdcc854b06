"""Rank decisions about design matrices. Arrays only."""

import numpy as np
from scipy.linalg import solve_triangular

#: A column is redundant when this little of it is left by those before it. Shares kept as float32 must count.
_REDUNDANT = 1e-6


def independent_columns(design: np.ndarray, original: np.ndarray | None = None) -> np.ndarray:
    """Which columns add something to the ones before them, as a mask.

    If other columns have been regressed out of ``design``, ``original`` is what it was before.
    """
    n, p = design.shape
    original = design if original is None else original
    basis = np.empty((min(n, p), n))
    keep = np.zeros(p, dtype=bool)
    rank = 0
    for j in range(p if n else 0):
        column = np.array(design[:, j], dtype=np.float64)
        # Judged against its spread, so that coordinates far from the origin are not taken for constants.
        floor = max(_REDUNDANT * original[:, j].std() * np.sqrt(n), 1e-12 * float(np.linalg.norm(original[:, j])))
        for _ in range(2):
            column -= (basis[:rank] @ column) @ basis[:rank]
        norm = np.linalg.norm(column)
        if norm > floor and rank < n:
            basis[rank] = column / norm
            keep[j] = True
            rank += 1
    return keep


def whitening(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The triangular T for which ``design @ T`` has W-orthonormal columns. The design has full rank."""
    upper = np.linalg.qr(np.sqrt(weights)[:, None] * design, mode="r")
    return solve_triangular(upper, np.eye(len(upper)))
