"""Everything about a fit that does not depend on the response."""

import numpy as np

from vrmle._core.icar.graph import Graph
from vrmle._core.linalg.columns import Columns, independent, split_by_rank, whiten

#: Fewest residual degrees of freedom from which two variances are estimated.
MIN_DF = 3


class TooFewUnitsError(ValueError):
    """The design and the graph leave nothing to estimate the variances from."""


def check_model(design: np.ndarray | Columns, weights: np.ndarray, piece: np.ndarray) -> None:
    """Refuse a design or a pattern of held-out units that leaves the model unidentified."""
    design = Columns.of(design)
    observed = weights > 0
    if observed.sum() < design.shape[1] + MIN_DF:
        raise TooFewUnitsError(
            f"Too few units: {observed.sum()} are observed, and a design of {design.shape[1]} columns needs at "
            f"least {design.shape[1] + MIN_DF}. Use more units or fewer covariates."
        )
    if not np.bincount(piece, observed).all():
        raise ValueError(
            "A whole piece of the graph is held out or has zero weight, so its level cannot be predicted. "
            "Join it to the rest, or drop its units."
        )
    values = np.vstack([design.values, np.ones(len(weights))])
    index = np.column_stack([design.index, np.full(len(design.index), design.width)])
    keep = independent(Columns(values, index, design.n_shared + 1, design.groups), observed)  # with ones, last
    if not keep[:-1].all():
        raise ValueError(
            f"Columns {np.flatnonzero(~keep[:-1]).tolist()} of X are collinear with earlier ones on the observed "
            "units. Drop them."
        )
    if keep[-1]:
        raise ValueError("X has no intercept. Add a column of ones.")


def check_degrees_of_freedom(df: int, n_pieces: int) -> None:
    if df < MIN_DF:
        raise TooFewUnitsError(
            f"Too few units: {df} degrees of freedom are left after the design and the levels of the graph's "
            f"{n_pieces} pieces, and {MIN_DF} are needed. Use more units, or join the pieces."
        )


class Model:
    """``y = Xβ + u + ε`` with ``Var ε = σ²ₑW⁻¹`` and an ICAR prior on u. Arrays are in the graph's order.

    The columns of X are split into *levels*, which are constant on each piece of the graph and so lie in R's
    null space, and *slopes*, the rest. u is orthogonal to the levels. It carries any piece's level that X
    cannot express.
    """

    def __init__(self, graph: Graph, design: np.ndarray | Columns, weights: np.ndarray) -> None:
        self.graph = graph
        self.design = Columns.of(design).reordered(graph.order)
        self.weights = weights[graph.order]
        check_model(self.design, self.weights, graph.piece)
        self.n_observed = int((self.weights > 0).sum())

        self.basis_to_beta = whiten(self.design, self.weights)
        #: W-orthonormal columns that span X.
        self.basis = self.design.times(self.basis_to_beta)
        self.weighted_basis = self.basis.holding(self.basis.values * self.weights)
        self._separate_levels_from_slopes()

        self.df = self.n_observed - self.slopes.width - graph.n_pieces
        check_degrees_of_freedom(self.df, graph.n_pieces)
        #: The part of every ELBO that comes from normalising the noise and the prior.
        self.normaliser = (np.log(self.weights[self.weights > 0]).sum() + graph.log_pseudo_determinant) / 2
        self.log_jacobian = np.linalg.slogdet(np.hstack([self.slopes_to_beta, self.levels_to_beta]))[1]

    def _separate_levels_from_slopes(self) -> None:
        """Centre the basis on each piece. The combinations that vanish are the levels; the rest are the slopes."""
        means = self.basis.holding(self.graph.piece_means(self.basis.values.T, self.weights).T)
        centred = self.basis.holding(self.basis.values - means.values)
        varying, constant = split_by_rank(centred, self.weights, floor=1e-7)
        levels = constant.of(means)
        if np.abs(constant.of(centred).values).max() > 1e-6 * np.abs(levels.values).max():
            raise ValueError("A column of X varies within a piece of the graph only on held-out units. Drop it.")

        #: X̃: W-orthonormal, and centred on each piece. ``whole_slopes`` are the same before the centring.
        self.slopes = varying.of(centred)
        self.whole_slopes = varying.of(self.basis)
        self.weighted_slopes = self.slopes.holding(self.slopes.values * self.weights)
        #: RX̃, as (slots, units).
        self.rough_slopes = np.ascontiguousarray(self.graph.laplacian(self.slopes.values.T).T)
        self.slopes_to_beta = self.basis_to_beta @ varying.matrix

        to_orthonormal = whiten(levels, np.ones(self.graph.n_units))
        #: N: orthonormal.
        self.levels = levels.times(to_orthonormal)
        self.levels_to_beta = self.basis_to_beta @ constant.matrix @ to_orthonormal

    def without_levels(self, columns: np.ndarray) -> np.ndarray:
        """Project onto the paper's constrained subspace."""
        return columns - self.levels @ self.levels.dot(columns)

    def constrained_diagonal(self, diagonal: np.ndarray, on_levels: Columns, between: np.ndarray) -> np.ndarray:
        """The diagonal of ``(I - NN')C(I - NN')``, from that of C, from ``CN`` in N's pattern, and from ``N'CN``."""
        return diagonal + ((self.levels.times(between).values - 2 * on_levels.values) * self.levels.values).sum(axis=0)
