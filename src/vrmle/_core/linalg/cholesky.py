"""Factor four matrices ``diag(d) - c·adjacency`` at once, one to a SIMD lane."""

import numpy as np
from scipy import sparse

from vrmle._core.linalg.factor import factor
from vrmle._core.linalg.scratch import Scratch
from vrmle._core.linalg.selected_inverse import selected_inverse
from vrmle._core.linalg.simd import (
    COLUMNS,
    GROUP,
    LANES,
    aligned_empty,
    aligned_zeros,
)
from vrmle._core.linalg.substitution import add_solutions, probe_squares, solve_each, solve_in_place, solve_shared
from vrmle._core.linalg.symbolic import MAX_WIDTH, Pattern


class Cholesky:
    """The factors of ``diag(diagonal[:, k]) - coupling[k] * adjacency`` for the four lanes ``k``.

    ``adjacency`` is already in the order of ``pattern``. A stored diagonal entry is the reciprocal of L's.
    """

    def __init__(
        self,
        pattern: Pattern,
        adjacency: sparse.csr_matrix,
        diagonal: np.ndarray,
        coupling: np.ndarray,
        room: Scratch | None = None,
    ) -> None:
        """A factor that is made in ``room`` lasts only until the next one there."""
        self.pattern = pattern
        self._room = room
        self.values = self._array("values", int(pattern.value_start[-1]), GROUP)
        self.values.fill(0)
        scratch = np.full((4, len(pattern.owner)), -1)
        factor(pattern, adjacency.indptr, adjacency.indices, adjacency.data, diagonal, coupling, self.values, *scratch)
        offset = np.arange(len(pattern.owner)) - pattern.first[pattern.owner]
        self._diagonal = pattern.value_start[pattern.owner] + offset * (np.diff(pattern.first)[pattern.owner] + 1)

    def _array(self, name: str, *shape: int) -> np.ndarray:
        return aligned_empty(*shape) if self._room is None else self._room.get(name, *shape)

    def estimate_traces(self, weights: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Hutchinson's estimate of ``tr(Aₖ⁻¹ diag(weights[:, k]))``, from random ``signs`` (units, COLUMNS)."""
        squares = aligned_empty(COLUMNS, GROUP)
        probe_squares(
            self.pattern, self.values, np.sqrt(weights), signs, self._array("probes", len(weights), LANES), squares
        )
        return squares.mean(axis=0)

    def log_determinant(self) -> np.ndarray:
        return -2 * np.log(np.ascontiguousarray(self.values.take(self._diagonal, axis=0).T)).sum(axis=1)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """``A⁻¹b`` for each row b of ``rhs`` (k, units), as (lanes, k, units)."""
        out = np.empty((GROUP, *rhs.shape))
        work = aligned_empty(rhs.shape[1], LANES)
        for start in range(0, len(rhs), COLUMNS):
            solve_shared(
                self.pattern,
                self.values,
                np.ascontiguousarray(rhs[start : start + COLUMNS], np.float64),
                start,
                work,
                out,
            )
        return out

    def solve_by_lane(self, rhs: np.ndarray) -> np.ndarray:
        """``Aₖ⁻¹ rhs[:, j, k]`` for each column j and lane k, as (units, columns, lanes)."""
        out = np.empty(rhs.shape)
        work = aligned_zeros(len(rhs), COLUMNS, GROUP)
        for start in range(0, rhs.shape[1], COLUMNS):
            part = rhs[:, start : start + COLUMNS]
            work[:, : part.shape[1]] = part
            solve_in_place(self.pattern, self.values, work.reshape(-1, LANES))
            out[:, start : start + COLUMNS] = work[:, : part.shape[1]]
        return out

    def solve_each(self, rhs: np.ndarray) -> np.ndarray:
        """``Aₖ⁻¹ rhs[k]`` for each lane k, as (lanes, units)."""
        work = np.array(rhs.T, order="C")
        solve_each(self.pattern, self.values, work)
        return np.ascontiguousarray(work.T)

    def add_solutions(self, block: np.ndarray, mix: np.ndarray, out: np.ndarray) -> None:
        """Add ``Σₖ mix[k, g] Aₖ⁻¹ block[:, g]`` to ``out[:, g]``, for each of the LANES columns g."""
        work = aligned_empty(len(block), LANES)
        for start in range(0, LANES, COLUMNS):
            if mix[:, start : start + COLUMNS].any():
                add_solutions(self.pattern, self.values, block, mix, start, work, out)

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of each inverse, as (lanes, units)."""
        inverse = self._array("inverse", *self.values.shape)
        tallest = int(np.diff(self.pattern.row_start).max())
        scratch = aligned_empty(tallest**2 * GROUP), aligned_empty(MAX_WIDTH * (tallest + 1) * GROUP)
        selected_inverse(self.pattern, self.values, inverse, *scratch, np.empty(tallest, np.int64))
        return inverse.take(self._diagonal, axis=0).T
