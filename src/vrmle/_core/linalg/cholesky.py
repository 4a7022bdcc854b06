"""Factor four matrices ``diag(d) - c·adjacency`` at once, one to a SIMD lane."""

import numpy as np
from scipy import sparse

from vrmle._core.linalg.factor import factor
from vrmle._core.linalg.selected_inverse import selected_inverse
from vrmle._core.linalg.simd import (
    COLUMNS,
    GROUP,
    LANES,
    aligned_zeros,
)
from vrmle._core.linalg.substitution import add_solutions, forward_norms, solve_each, solve_in_place
from vrmle._core.linalg.symbolic import Pattern


class Cholesky:
    """The factors of ``diag(diagonal[:, k]) - coupling[k] * adjacency`` for the four lanes ``k``.

    ``adjacency`` is already in the order of ``pattern``. A stored diagonal entry is the reciprocal of L's.
    """

    def __init__(
        self, pattern: Pattern, adjacency: sparse.csr_matrix, diagonal: np.ndarray, coupling: np.ndarray
    ) -> None:
        self.pattern = pattern
        self.values = aligned_zeros(int(pattern.value_start[-1]), GROUP)
        factor(pattern, adjacency.indptr, adjacency.indices, adjacency.data, diagonal, coupling, self.values)
        offset = np.arange(len(pattern.owner)) - pattern.first[pattern.owner]
        self._diagonal = pattern.value_start[pattern.owner] + offset * (np.diff(pattern.first)[pattern.owner] + 1)
        self._depth = int(pattern.slots.max()) + 1

    def log_determinant(self) -> np.ndarray:
        return -2 * np.log(np.ascontiguousarray(self.values[self._diagonal].T)).sum(axis=1)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """``A⁻¹b`` for each row b of ``rhs`` (k, units), as (lanes, k, units)."""
        k, n = rhs.shape
        out, work = np.empty((GROUP, k, n)), aligned_zeros(n, COLUMNS, GROUP)
        for start in range(0, k, COLUMNS):
            part = rhs[start : start + COLUMNS]
            used = work[:, : len(part)].T
            used[...] = part
            solve_in_place(self.pattern, self.values, work)
            out[:, start : start + COLUMNS] = used
        return out

    def solve_each(self, rhs: np.ndarray) -> np.ndarray:
        """``Aₖ⁻¹ rhs[k]`` for each lane k, as (lanes, units)."""
        work = np.array(rhs.T, order="C")
        solve_each(self.pattern, self.values, work)
        return np.ascontiguousarray(work.T)

    def add_solutions(self, block: np.ndarray, mix: np.ndarray, out: np.ndarray) -> None:
        """Add ``Σₖ mix[k, g] Aₖ⁻¹ block[:, g]`` to ``out[:, g]``, for each of the LANES columns g."""
        add_solutions(self.pattern, self.values, block, mix, aligned_zeros(len(block), COLUMNS, GROUP), out)

    def inverse_forms(self, block: np.ndarray) -> np.ndarray:
        """``y' A⁻¹ y`` for each column of ``block`` (units, LANES), as (lanes, LANES)."""
        norms = aligned_zeros(GROUP, LANES)
        forward_norms(self.pattern, self.values, block, aligned_zeros(self._depth, GROUP, LANES), norms)
        return norms

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of each inverse, as (lanes, units)."""
        inverse = aligned_zeros(*self.values.shape)
        selected_inverse(self.pattern, self.values, inverse)
        return inverse[self._diagonal].T
