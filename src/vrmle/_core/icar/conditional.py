"""The model at fixed variance ratios λ = σ²ₑ/σ²ᵤ, where everything is linear in the response."""

from dataclasses import dataclass

import numpy as np

from vrmle._core.icar.model import Model
from vrmle._core.linalg.cholesky import Cholesky
from vrmle._core.linalg.columns import Columns
from vrmle._core.linalg.forward import Forward
from vrmle._core.linalg.simd import GROUP, LANES, aligned_zeros

#: Stands in for λ = 0. Cholesky is indifferent to the scale of a row, so held-out units stay exact.
NO_NOISE = 1e-40


class _PieceMeans:
    """The limit of ``(W + λR)⁻¹`` as λ → ∞, with the interface of a factorisation."""

    def __init__(self, model: Model) -> None:
        self._graph = model.graph
        self._mean_weight = model.graph.piece_means(model.weights[:, None], np.ones(len(model.weights)))

    def _apply(self, columns: np.ndarray) -> np.ndarray:
        return self._graph.piece_means(columns, np.ones(len(columns))) / self._mean_weight

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self._apply(rhs.T).T, (GROUP, *rhs.shape))

    def add_solutions(self, block: np.ndarray, mix: np.ndarray, out: np.ndarray) -> None:
        out += self._apply(block) * mix.sum(axis=0)

    def inverse_diagonal(self) -> np.ndarray:
        return np.tile(1 / (self._mean_weight[:, 0] * self._graph.piece_size[self._graph.piece]), (GROUP, 1))


def _whitened(model: Model, excess: np.ndarray) -> tuple[np.ndarray, Columns]:
    """The inverse Cholesky factor of ``excess' W X̃`` at each ratio, and ``excess`` whitened by it.

    The result has the slopes' columns once for each ratio. A sample's own slopes are numbered before the shared
    ones, so the triangular factor never mixes two samples, and the pattern stays as it is.
    """
    slopes = model.slopes
    width = model.slopes.width
    parts = list(zip(slopes.groups.members, slopes.index, strict=True))
    information = np.zeros((GROUP, width + 1, width + 1))  # the last row and column take the unused slots
    for units, index in parts:
        information[:, index[:, None], index] += excess[..., units] @ model.weighted_slopes.values[:, units].T
    root = np.zeros(information.shape)
    root[:, :-1, :-1] = np.linalg.inv(np.linalg.cholesky((information + information.mT)[:, :-1, :-1] / 2))
    for units, index in parts:
        excess[..., units] = root[:, index[:, None], index] @ excess[..., units]
    numbers = np.hstack([np.where(slopes.index < 0, -1, slopes.index + ratio * width) for ratio in range(GROUP)])
    return root[:, :-1, :-1], Columns(excess.reshape(-1, excess.shape[-1]), numbers, 0, slopes.groups)


@dataclass(frozen=True)
class Forms:
    """The part of a :class:`Conditional` that the likelihood needs for each response."""

    forward: Forward
    contrasts: Columns
    ratios: np.ndarray

    def explained(self, block: np.ndarray) -> np.ndarray:
        """How far the penalised residual sum of squares lies below that of least squares, (GROUP, LANES)."""
        slopes = self.contrasts.project(block).reshape(GROUP, -1, LANES)
        return self.forward.inverse_forms(block) + self.ratios[:, None] * (slopes**2).sum(axis=1)


class Conditional:
    """A group of four ratios: all positive and finite, or all infinite. With ``A = W + λR``, ``K = W - WA⁻¹W``.

    Blocks given to the methods hold weighted least-squares residuals, ``W(y - Xβ₀)``.
    """

    def __init__(self, model: Model, ratios: np.ndarray) -> None:
        self.model = model
        self.ratios = ratios
        self._inverse: Cholesky | _PieceMeans
        # K X̃ = gain · W · excess. This form of it has no cancellation at small λ. Axes: (ratios, slots, units).
        if np.isinf(ratios).all():
            self._inverse = _PieceMeans(model)
            self._gain = np.ones(GROUP)
            excess = np.tile(model.slopes.values, (GROUP, 1, 1))
        else:
            self._inverse = model.graph.factor(model.weights, ratios)
            self._gain = ratios
            excess = self._inverse.solve(model.rough_slopes)
        self._root, self._contrasts = _whitened(model, excess)

    def log_determinants(self) -> np.ndarray:
        """``log|A| + log|X̃'KX̃|``."""
        assert isinstance(self._inverse, Cholesky)
        slopes = -2 * np.log(np.diagonal(self._root, axis1=1, axis2=2)).sum(axis=1)
        return self._inverse.log_determinant() + slopes + self._root.shape[1] * np.log(self.ratios)

    def forms(self) -> "Forms":
        assert isinstance(self._inverse, Cholesky)
        return Forms(Forward(self.model.graph.panels, self._inverse.values), self._contrasts, self.ratios)

    def penalised_squares(self, block: np.ndarray) -> np.ndarray:
        """The penalised residual sum of squares of column k at ratio k.

        Summing it at the posterior mean costs more than :meth:`Forms.explained`, but nothing cancels at small λ.
        """
        model = self.model
        observed = self.model.weights > 0
        fitted = aligned_zeros(len(block), LANES)
        slopes = np.zeros((model.slopes.width, LANES))
        self.add_means(block, np.eye(GROUP, LANES), fitted, slopes)
        field = fitted[:, :GROUP] - model.slopes @ slopes[:, :GROUP]
        weights = model.weights[observed, None]
        misfit = (block[observed, :GROUP] - weights * fitted[observed, :GROUP]) ** 2 / weights
        return misfit.sum(axis=0) + self.ratios * (field * model.graph.laplacian(field)).sum(axis=0)

    def add_means(self, block: np.ndarray, mix: np.ndarray, field: np.ndarray, slopes: np.ndarray) -> None:
        """Add the posterior means of level + u and of the slopes, each ratio weighted by ``mix`` (GROUP, LANES)."""
        whitened = self._contrasts.project(block).reshape(GROUP, -1, LANES) * mix[:, None]
        slopes += (self._root.mT @ whitened).sum(axis=0)
        self._inverse.add_solutions(block, mix, field)
        # The field is A⁻¹W(y - X̃γ), and A⁻¹WX̃ = X̃ - gain · excess. The caller takes X̃γ off, once.
        self._contrasts.add_to(field, (whitened * self._gain[:, None, None]).reshape(-1, LANES))

    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior variances of u and of β in units of σ²ₑ, as (GROUP, units) and (GROUP, columns)."""
        model = self.model
        levels = self.model.levels
        diagonals = self._inverse.inverse_diagonal()
        solved_levels = self._inverse.solve(levels.values)
        contrasts = self._contrasts.values.reshape(GROUP, -1, len(model.weights))
        of_u = []
        of_beta = []
        for lane, gain in enumerate(self._gain):
            # With the slopes held fixed, the field's covariance is A⁻¹.
            on_levels = levels.holding(solved_levels[lane])
            between = levels.cross(on_levels)
            held = model.constrained_diagonal(diagonals[lane], on_levels, between)
            # How the field and β move with the slopes, whose whitened covariance is σ²ₑ/gain · I.
            root = self._root[lane].T
            field = model.slopes.holding(model.whole_slopes.times(root).values - gain * contrasts[lane])
            overlap = levels.cross(field)
            beta = model.slopes_to_beta @ root - model.levels_to_beta @ overlap
            squares = (field.values**2).sum(axis=0)
            moved = model.constrained_diagonal(squares, field.times(overlap.T, levels), overlap @ overlap.T)
            of_u.append(held + moved / gain)
            of_levels = (model.levels_to_beta @ between * model.levels_to_beta).sum(axis=1)
            of_beta.append(of_levels + (beta**2).sum(axis=1) / gain)
        return np.array(of_u), np.array(of_beta)
