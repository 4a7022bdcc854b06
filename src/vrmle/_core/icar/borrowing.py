"""What the other genes say about where a gene is. Arrays are in the graph's order.

Genes share anatomy, so a few principal components of the panel predict much of each gene. They also share noise: a cell
that happens to lie in a bin raises all its markers there. So the regression is fitted on components of each bin's
*neighbours*, which have none of its cells, and only then applied to components that include the bin itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from vrmle._core.icar.graph import Graph
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import by_gene
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper

_COMPONENTS = 24
#: The components are made from at most this many of the most abundant genes, and this many values.
_MOST_GENES = 1000
_MOST_VALUES = 100_000_000
#: A bin's own weight, as a share of that of all its neighbours.
_OWN_WEIGHT = 0.75
#: Shares are shrunk to the gene's mean with this part of a typical neighbourhood's counts. Only thin bins feel it.
_SHRINKAGE = 0.15
_MOST_STEPS = 25
_ENOUGH_UNITS = 16_000


@dataclass(frozen=True)
class Prediction:
    #: The log fold over the gene's level in each unit, and its variance.
    log_fold: np.ndarray
    variance: np.ndarray
    #: The effective number of slopes. By chance each gains half a unit of log-likelihood.
    parameters: float
    #: The log-likelihood that the regression gains over a flat share.
    gain: float


@dataclass(frozen=True)
class _View:
    """Weighted sums over each unit's surroundings."""

    weights: sparse.csr_matrix
    depth: np.ndarray

    def shares(self, counts: np.ndarray, overall: np.ndarray, prior: float) -> np.ndarray:
        return (self.weights @ counts + prior * overall) / (self.depth + prior)[:, None]

    def roots(self, counts: np.ndarray, overall: np.ndarray, prior: float) -> np.ndarray:
        """The square roots of the same, in single precision and with no further copy."""
        found = self.weights.astype(np.float32) @ counts
        found += (prior * overall).astype(np.float32)
        found /= (self.depth + prior).astype(np.float32)[:, None]
        return np.sqrt(found, out=found)


class GeneComponents:
    """The components of the square-root shares of the candidate ``genes``, which are columns of ``matrix[rows]``."""

    def __init__(
        self,
        graph: Graph,
        library: np.ndarray,
        matrix: sparse.csr_matrix,
        rows: np.ndarray,
        totals: np.ndarray,
        dispersion: np.ndarray,
        mapper: Mapper,
    ) -> None:
        """``totals`` and ``dispersion`` have a place for every column. One with a total of zero is left out."""
        self._graph = graph
        self._library = library
        own = sparse.identity(graph.n_units) * _OWN_WEIGHT * np.median(graph.degree[graph.degree > 0])
        self._views = [_View(each, each @ library) for each in (graph.adjacency, (graph.adjacency + own).tocsr())]
        self._prior = _SHRINKAGE * float(np.median(self._views[0].depth[self._views[0].depth > 0]))
        self._piece_depth = np.maximum(graph.piece_sums(library), 1e-300)
        places = graph.piece, np.arange(graph.n_units)
        self._piece_weights = sparse.csr_matrix((library / self._piece_depth[graph.piece], places))
        genes = self.candidates(totals, graph.n_units)
        count = len(genes)
        self.n_components = min(_COMPONENTS, count // 2)
        self._loadings = np.zeros((len(totals), self.n_components))
        if not self.n_components:
            return

        columns = by_gene(matrix, rows, genes, np.float32)
        overall = totals[genes] / library.sum()
        blocks = split(np.arange(count), LANES)

        def roots(block: np.ndarray, views: list[_View]) -> list[np.ndarray]:
            counts = columns[:, block[0] : block[-1] + 1].toarray(order="C")
            return [view.roots(counts, overall[block], self._prior) for view in views]

        # The covariance of a large section is known well enough from some of its units.
        some = np.s_[:: max(1, graph.n_units // _ENOUGH_UNITS)]

        def weighted(block: np.ndarray) -> np.ndarray:
            # The noise of a square-root share is the same for all genes, but for their dispersion.
            centred = self._centred(roots(block, self._views[1:])[0])[some] / np.sqrt(dispersion[genes[block]])
            return (centred * np.sqrt(library[some] / library[some].sum())[:, None]).astype(np.float32)

        values = np.hstack(mapper(weighted, blocks))
        covariance = sum(mapper(lambda part: (part.T @ part).astype(np.float64), split(values, 2048)))
        variances, vectors = linalg.eigh(covariance, subset_by_index=(count - self.n_components, count - 1))
        # Weak components are scaled up only half way, so that one ridge penalty holds them back more.
        scales = np.maximum(variances * variances[-1], 1e-12 * variances[-1] ** 2 + 1e-300) ** 0.25
        self._loadings[genes] = vectors / scales / np.sqrt(dispersion[genes, None])

        def scores(several: list[np.ndarray]) -> np.ndarray:
            loadings = self._loadings[genes].astype(np.float32)
            return np.asarray(
                sum(np.array([each @ loadings[block] for each in roots(block, self._views)]) for block in several)
            )

        self._scores = np.asarray(sum(mapper(scores, [blocks[start::4] for start in range(4)])), dtype=np.float64)
        # The counting noise in the components that include the unit: its covariance, and its scale in each unit.
        self._noise = self._loadings.T * dispersion @ self._loadings
        near = self._views[1]
        self._noise_scale = near.weights.multiply(near.weights) @ library / (near.depth + self._prior) ** 2 / 4

    @staticmethod
    def candidates(totals: np.ndarray, n_units: int) -> np.ndarray:
        """The genes from which the components are made."""
        count = min(_MOST_GENES, max(LANES, _MOST_VALUES // n_units), int((totals > 1).sum()))
        return np.sort(np.argsort(-totals, kind="stable")[:count])

    def components(self) -> list[np.ndarray]:
        """From the neighbours alone and with the unit itself."""
        return [self._centred(scores) for scores in self._scores]

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        means = (self._piece_weights @ columns).astype(columns.dtype)
        return columns - (means if len(means) == 1 else means[self._graph.piece])

    def components_without(self, gene: int, counts: np.ndarray) -> list[np.ndarray]:
        """From the neighbours alone and with the unit itself, as if the gene had not been on the panel."""
        found = []
        for view, scores in zip(self._views, self._scores, strict=True):
            share = view.shares(counts[:, None], counts.sum() / self._library.sum(), self._prior)
            others = scores - np.sqrt(share) * self._loadings[gene] if self._loadings[gene].any() else scores
            found.append(self._centred(others / np.sqrt(np.maximum(1 - share, 1e-2))))
        return found

    def predict(self, gene: int, counts: np.ndarray, dispersion: float) -> Prediction:
        around, with_own = self.components_without(gene, counts)
        expected = self._library * (self._graph.piece_sums(counts) / self._piece_depth)[self._graph.piece]
        slopes, covariance, parameters = _ridge_poisson(around, counts / dispersion, expected / dispersion)
        fitted = around @ slopes
        log_fold = np.clip(with_own @ slopes, fitted.min(), fitted.max())  # never beyond what was fitted
        variance = (
            np.einsum("ij,ij->i", with_own @ covariance, with_own) + slopes @ self._noise @ slopes * self._noise_scale
        )
        gain = counts @ fitted - counts.sum() * np.log(expected @ np.exp(fitted) / expected.sum())
        return Prediction(log_fold, variance, parameters, gain / dispersion)


def _ridge_poisson(
    columns: np.ndarray, counts: np.ndarray, exposure: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The slopes, their covariance and their effective number. The penalty maximises the marginal likelihood.

    The intercept is profiled out: the means are scaled to the counts' total at each step.
    """
    k = columns.shape[1]
    total = counts.sum()
    single = columns.astype(np.float32)  # enough for the curvature
    slopes = np.zeros(k)
    penalty = 10.0
    linear = np.zeros(len(counts))
    for _ in range(_MOST_STEPS):
        mean = exposure * np.exp(linear - linear.max())
        mean *= total / mean.sum()
        scaled = single - (mean @ columns / total).astype(np.float32)
        scaled *= np.sqrt(mean).astype(np.float32)[:, None]
        covariance = np.linalg.inv(scaled.T @ scaled + penalty * np.eye(k))
        step = covariance @ ((counts - mean) @ columns - penalty * slopes)
        change = columns @ step
        damping = max(1, np.abs(change).max() / 3)
        slopes = slopes + step / damping
        linear = linear + change / damping
        parameters = k - penalty * np.trace(covariance)
        before = penalty
        penalty = float(np.clip(parameters / max(slopes @ slopes, 1e-12), 0.1, 1e6))
        if mean @ change**2 < 0.5 and (abs(np.log(penalty / before)) < 0.2 or parameters < 0.5):
            break
    return slopes, covariance, float(parameters)
