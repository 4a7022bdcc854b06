"""Everything about a fit that does not depend on the response."""

import numpy as np

from vrmle._core.icar.graph import Graph
from vrmle._core.linalg.design import independent_columns, whitening

#: Fewest residual degrees of freedom from which two variances are estimated.
MIN_DF = 3


class TooFewUnitsError(ValueError):
    """The design and the graph leave nothing to estimate the variances from."""


def check_model(design: np.ndarray, weights: np.ndarray, piece: np.ndarray) -> None:
    """Refuse a design or a pattern of held-out units that leaves the model unidentified."""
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
    keep = independent_columns(np.column_stack([design, np.ones(len(design))])[observed])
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

    def __init__(self, graph: Graph, design: np.ndarray, weights: np.ndarray) -> None:
        self.graph = graph
        self.design, self.weights = design[graph.order], weights[graph.order]
        check_model(self.design, self.weights, graph.piece)
        self.n_observed = int((self.weights > 0).sum())

        self.basis_to_beta = whitening(self.design, self.weights)
        basis = self.design @ self.basis_to_beta
        #: W-orthonormal rows that span X.
        self.basis = np.ascontiguousarray(basis.T)

        means = graph.piece_means(basis, self.weights)
        within = np.linalg.qr(np.sqrt(self.weights)[:, None] * (basis - means), mode="r")
        _, spread, directions = np.linalg.svd(within)
        varies = spread > 1e-7
        slopes, levels = directions[varies].T / spread[varies], directions[~varies].T
        if np.abs((basis - means) @ levels).max() > 1e-6 * np.abs(means @ levels).max():
            raise ValueError("A column of X varies within a piece of the graph only on held-out units. Drop it.")
        levels = levels @ whitening(means @ levels, np.ones(graph.n_units))
        #: X̃: W-orthonormal, and centred on each piece. ``slope_means`` is what the centring took away.
        self.slopes, self.slope_means = (basis - means) @ slopes, means @ slopes
        #: N: orthonormal.
        self.levels = means @ levels
        self.slopes_to_beta, self.levels_to_beta = self.basis_to_beta @ slopes, self.basis_to_beta @ levels
        self.rough_slopes = np.ascontiguousarray(graph.laplacian(self.slopes).T)

        self.df = self.n_observed - self.slopes.shape[1] - graph.n_pieces
        check_degrees_of_freedom(self.df, graph.n_pieces)
        #: The part of every ELBO that comes from normalising the noise and the prior.
        self.normaliser = (np.log(self.weights[self.weights > 0]).sum() + graph.log_pseudo_determinant) / 2
        self.log_jacobian = np.linalg.slogdet(np.hstack([self.slopes_to_beta, self.levels_to_beta]))[1]

    def without_levels(self, columns: np.ndarray) -> np.ndarray:
        """Project onto the paper's constrained subspace."""
        return columns - self.levels @ (self.levels.T @ columns)

    def constrained_diagonal(self, diagonal: np.ndarray, on_levels: np.ndarray) -> np.ndarray:
        """The diagonal of ``(I - NN')C(I - NN')``, from that of C and from ``CN``."""
        inner = self.levels @ (self.levels.T @ on_levels)
        return diagonal + ((inner - 2 * on_levels) * self.levels).sum(axis=1)
