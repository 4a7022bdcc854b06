"""Design matrices in which each sample has columns of its own, at a cost in proportion to the units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from vrmle._core.geometry.layout import members
from vrmle._core.linalg.blocks import add_runs, project_runs, subtract_and_weigh
from vrmle._core.linalg.design import independent_columns
from vrmle._core.linalg.simd import LANES, aligned_zeros


class Groups:
    """A partition of the units."""

    def __init__(self, of_unit: np.ndarray) -> None:
        self.of_unit = of_unit
        #: Each group's units. A single group is a slice, which spares copies.
        self.members: list[Any] = [np.s_[:]] if not of_unit.any() else members(of_unit)
        #: Stretches of consecutive units of one group: where each starts, then the number of units.
        self.runs = np.append(np.flatnonzero(np.diff(of_unit, prepend=-1)), len(of_unit))


@dataclass(frozen=True)
class Columns:
    """A matrix of units × ``width`` whose columns either belong to one group and are zero elsewhere, or are shared.

    Columns of different groups do not overlap, so they are stored in the same *slot*. Entry ``values[slot, unit]``
    is in column ``index[group of unit, slot]``, or in none if that is -1. The last ``n_shared`` slots are shared.
    """

    values: np.ndarray  # (slots, units)
    index: np.ndarray  # (groups, slots)
    n_shared: int
    groups: Groups

    @classmethod
    def of(cls, matrix: "np.ndarray | Columns") -> "Columns":
        """An ordinary matrix is one group, with every column shared."""
        if isinstance(matrix, Columns):
            return matrix
        n, width = matrix.shape
        return cls(np.ascontiguousarray(matrix.T), np.arange(width)[None], width, Groups(np.zeros(n, dtype=np.intp)))

    @cached_property
    def width(self) -> int:
        return int(self.index.max(initial=-1)) + 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.width

    @property
    def shared(self) -> np.ndarray:
        """The numbers of the shared columns."""
        return self.index[0, self.index.shape[1] - self.n_shared :]

    def holding(self, values: np.ndarray) -> "Columns":
        """Other values in the same pattern."""
        return replace(self, values=np.ascontiguousarray(values))

    def reordered(self, order: np.ndarray) -> "Columns":
        return replace(self, values=self.values.take(order, axis=1), groups=Groups(self.groups.of_unit[order]))

    def keeping(self, keep: np.ndarray) -> "Columns":
        """The columns of a mask."""
        index = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[self.index]
        used = (index >= 0).any(axis=0)
        values = self.values[used] * (index[:, used] >= 0)[self.groups.of_unit].T
        return Columns(np.ascontiguousarray(values), index[:, used], int(keep[self.shared].sum()), self.groups)

    def parts(self) -> Iterator[tuple[np.ndarray | slice, np.ndarray, np.ndarray]]:
        """For each group: its units, its columns' numbers with the shared ones last, and their values as rows."""
        for units, index in zip(self.groups.members, self.index, strict=True):
            values = self.values[:, units]
            yield (units, index, values) if (index >= 0).all() else (units, index[index >= 0], values[index >= 0])

    def dense(self) -> np.ndarray:
        return self @ np.eye(self.width)

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        out = np.empty((self.shape[0], *coefficients.shape[1:]))
        for units, columns, values in self.parts():
            out[units] = values.T @ coefficients[columns]
        return out

    def dot(self, vectors: np.ndarray) -> np.ndarray:
        """The transpose times ``vectors``, which has a row for each unit."""
        out = np.zeros((self.width, *vectors.shape[1:]))
        for units, columns, values in self.parts():
            out[columns] += values @ vectors[units]
        return out

    def cross(self, other: "Columns") -> np.ndarray:
        """The transpose times ``other``."""
        out = np.zeros((self.width, other.width))
        for (_, rows, mine), (_, columns, theirs) in zip(self.parts(), other.parts(), strict=True):
            out[np.ix_(rows, columns)] += mine @ theirs.T
        return out

    def times(self, matrix: np.ndarray, pattern: "Columns | None" = None) -> "Columns":
        """The entries of ``self @ matrix`` that lie in ``pattern``, by default this one's own."""
        pattern = pattern or self
        padded = np.zeros((self.width, pattern.width + 1))  # an unused slot, -1, finds the column of zeros
        padded[:, :-1] = matrix
        out = np.empty((pattern.index.shape[1], self.shape[0]))
        for (units, columns, values), wanted in zip(self.parts(), pattern.index, strict=True):
            out[:, units] = padded[np.ix_(columns, wanted)].T @ values
        return pattern.holding(out)

    @cached_property
    def _index_of_run(self) -> np.ndarray:
        return np.where(self.index < 0, self.width, self.index)[self.groups.of_unit[self.groups.runs[:-1]]]

    def project(self, block: np.ndarray) -> np.ndarray:
        """:meth:`dot` for a block of genes, whose lanes stay independent of each other to the last bit."""
        out = aligned_zeros(self.width + 1, LANES)
        project_runs(self.values, self.groups.runs, self._index_of_run, block, out)
        return out[:-1]

    def add_to(self, block: np.ndarray, coefficients: np.ndarray) -> None:
        """``block += self @ coefficients``, likewise."""
        add_runs(self.values, self.groups.runs, self._index_of_run, block, np.vstack([coefficients, np.zeros(LANES)]))

    def to_residuals(self, block: np.ndarray, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Overwrite ``block`` with ``W(block - self @ coefficients)``. Returns the residuals' weighted squares."""
        squares = aligned_zeros(LANES)
        padded = np.vstack([coefficients, np.zeros(LANES)])
        subtract_and_weigh(self.values, self.groups.runs, self._index_of_run, block, padded, weights, squares)
        return squares


def _triangles(columns: Columns, weights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each group's own columns, and the square triangle of the QR decomposition of its weighted rows."""
    for units, numbers, values in columns.parts():
        triangle = np.zeros((len(numbers), len(numbers)))
        upper = np.linalg.qr((values * np.sqrt(weights[units])).T, mode="r")
        triangle[: len(upper)] = upper
        yield numbers[: len(numbers) - columns.n_shared], triangle


def whiten(columns: Columns, weights: np.ndarray) -> np.ndarray:
    """The T for which ``columns.times(T)`` is W-orthonormal. The columns have full rank."""
    shared = columns.shared
    parts = list(_triangles(columns, weights))
    remainder = np.linalg.qr(np.vstack([triangle[len(own) :, len(own) :] for own, triangle in parts]), mode="r")
    transform = np.zeros((columns.width, columns.width))
    for own, triangle in parts:
        triangle[len(own) :, len(own) :] = remainder
        both = np.concatenate([own, shared])
        transform[np.ix_(both, both)] = solve_triangular(triangle, np.eye(len(both)))
    return transform


@dataclass(frozen=True)
class Combinations:
    """Combinations of some columns. Those within one group come first, then those that use shared columns."""

    matrix: np.ndarray  # (columns, combinations)
    pattern: Columns

    def of(self, columns: Columns) -> Columns:
        return columns.times(self.matrix, self.pattern)


def _combinations(columns: Columns, own: list[np.ndarray], shared: np.ndarray) -> Combinations:
    counts = np.array([part.shape[1] for part in own])
    slots = np.arange(counts.max())
    own_index = np.where(slots < counts[:, None], (np.cumsum(counts) - counts)[:, None] + slots, -1)
    index = np.hstack([own_index, np.tile(counts.sum() + np.arange(shared.shape[1]), (len(own), 1))])
    pattern = Columns(np.empty((0, 0)), index, shared.shape[1], columns.groups)
    return Combinations(np.hstack([*own, shared]), pattern)


def split_by_rank(columns: Columns, weights: np.ndarray, floor: float) -> tuple[Combinations, Combinations]:
    """Combinations that are W-orthonormal, and those whose norm is under ``floor``."""
    kept = []
    vanishing = []
    remainders = []
    # The shared columns, less what each group's own columns explain of them.
    residuals = np.zeros((columns.width, columns.n_shared))
    residuals[columns.shared] = np.eye(columns.n_shared)
    for own, triangle in _triangles(columns, weights):
        left, spread, right = np.linalg.svd(triangle[: len(own), : len(own)])
        large = spread > floor
        overlap = left.T @ triangle[: len(own), len(own) :]
        directions = np.zeros((columns.width, len(own)))
        directions[own] = right.T
        kept.append(directions[:, large] / spread[large])
        vanishing.append(directions[:, ~large])
        residuals -= kept[-1] @ overlap[large]
        remainders += [overlap[~large], triangle[len(own) :, len(own) :]]
    _, spread, right = np.linalg.svd(np.vstack(remainders), full_matrices=False)
    large = spread > floor
    directions = residuals @ right.T
    return (
        _combinations(columns, kept, directions[:, large] / spread[large]),
        _combinations(columns, vanishing, directions[:, ~large]),
    )


def independent(columns: Columns, used: np.ndarray) -> np.ndarray:
    """Which columns add something on the units ``used``, as a mask. The groups' own come before the shared."""
    keep = np.zeros(columns.width, dtype=bool)
    whole = []
    remainders = []
    for units, numbers, values in columns.parts():
        n_own = len(numbers) - columns.n_shared
        values = values[:, used[units]].T
        own = values[:, :n_own]
        shared = values[:, n_own:]
        keep[numbers[:n_own]] = independent_columns(own)
        basis = np.linalg.qr(own[:, keep[numbers[:n_own]]])[0]
        whole.append(shared)
        remainders.append(shared - basis @ (basis.T @ shared))
    keep[columns.shared] = independent_columns(np.vstack(remainders), np.vstack(whole))
    return keep
