"""Groups of genes that share a pattern. docs/programs.md has the method."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

#: Each gene's spatial variance is raised by this many standard errors. A weak gene's correlations then shrink towards
#: zero, where they would otherwise be inflated by a variance that is too small by chance.
_CAUTION = 2
#: To shape a candidate, a gene's mean correlation with its genes must exceed that with any other's by this much.
_LEAD = 0.02
#: A gene joins no program if the second-best pattern fits it this well, as a share of the best. A share treats weak
#: genes, whose correlations all shrink, like strong ones.
_TOSS_UP = 0.9
#: A group is background if it varies less than this share of what the typical other group does.
_FAINT = 1 / 3
#: A pattern must stand this many standard errors clear of zero, however few genes there were to choose from.
_LEAST_EVIDENCE = 3


def _scale(covariance: np.ndarray, error: np.ndarray) -> np.ndarray:
    variance = np.maximum(np.diag(covariance), 0) + _CAUTION * error
    return np.divide(1, np.sqrt(variance), out=np.zeros(len(variance)), where=variance > 0)


def correlation(covariance: np.ndarray, error: np.ndarray) -> np.ndarray:
    scale = _scale(covariance, error).astype(np.float32)
    found = covariance * scale
    found *= scale[:, None]
    np.clip(found, -1, 1, out=found)
    np.fill_diagonal(found, 1)
    return found


def cluster(correlations: np.ndarray, least: float, min_genes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's group (-1 for none), and an order that keeps like genes together.

    Groups merge for as long as the mean correlation between them is at least ``least``.
    """
    if len(correlations) < 2:
        return np.full(len(correlations), -1), np.arange(len(correlations))
    distances = squareform(correlations, checks=False).astype(np.float64)
    tree = hierarchy.linkage(np.subtract(1, distances, out=distances), "average")
    del distances
    group = hierarchy.fcluster(tree, 1 - least, "distance")
    group = _renumbered(_without_small(group, min_genes))
    group = _renumbered(_without_small(_without_torn(correlations, group), min_genes))
    return group, hierarchy.leaves_list(tree)


def _without_small(group: np.ndarray, min_genes: int) -> np.ndarray:
    return np.where(np.bincount(group + 1)[group + 1] >= min_genes, group, -1)


def _without_torn(correlations: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Unassign genes that fit another group as well as their own. Their place would be a toss-up."""
    member = _membership(group)
    fit = (correlations @ member - member) / (member.sum(axis=0) - member)
    lead = (fit * member).sum(axis=1) - np.where(member, -1, fit).max(axis=1, initial=-1)
    return np.where(lead > _LEAD, group, -1)


def _membership(group: np.ndarray) -> np.ndarray:
    return (group[:, None] == np.arange(group.max(initial=-1) + 1)).astype(np.float32)


def _renumbered(group: np.ndarray) -> np.ndarray:
    return np.where(group < 0, -1, np.searchsorted(np.unique(group[group >= 0]), group))


def without_background(group: np.ndarray, covariance: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Unassign genes whose share moves only because programs take over the library.

    Such genes all follow one pattern, the opposite of the programs' sum. It is fainter than the programs, and no
    stronger than they would make it by varying independently.
    """
    member = _membership(group)
    if member.shape[1] < 2:
        return group
    variance = np.maximum((member * (covariance @ member)).sum(axis=0), 0)
    share = shares @ member
    strength = np.sqrt(variance) / share
    typical = np.array([np.median(np.delete(strength, k)) for k in range(len(strength))])
    dilution = np.sqrt(variance.sum() - variance) / np.maximum(1 - (share.sum() - share), share)
    faint = (strength < _FAINT * typical) & (strength < 1.5 * dilution)
    return _renumbered(np.where(np.isin(group, np.flatnonzero(faint)), -1, group))


@dataclass(frozen=True)
class Patterns:
    """The groups' patterns: each is the mean of its genes, once those are scaled as for their correlations."""

    sizes: np.ndarray
    #: Their covariances with each gene, (genes, groups), and with each other.
    with_genes: np.ndarray
    between: np.ndarray
    #: The mean correlation between a group's different genes, and its standard error if they were flat.
    agreement: np.ndarray
    error: np.ndarray
    #: The mean product of neighbours that is due to the genes' mean counts, on that scale.
    level: np.ndarray

    @classmethod
    def of(cls, group: np.ndarray, covariance: np.ndarray, error: np.ndarray, level: np.ndarray) -> "Patterns":
        """``level`` is each gene's ``μ'Gμ``, for its expected counts μ."""
        scale = _scale(covariance, error)
        member = _membership(group)
        sizes = member.sum(axis=0, dtype=np.float64)
        weights = member * scale[:, None] / sizes
        with_unscaled = (covariance @ weights.astype(covariance.dtype)).astype(np.float64)
        between = weights.T @ with_unscaled
        with_themselves = np.diag(covariance) @ weights**2
        agreement = (np.diag(between) - with_themselves) * sizes / (sizes - 1)
        noise = error * scale**2
        agreement_error = np.sqrt((noise @ member) ** 2 - noise**2 @ member) / (sizes * (sizes - 1))
        with_genes = with_unscaled * scale[:, None]
        return cls(sizes, with_genes, between, agreement, agreement_error, (np.sqrt(level) @ weights) ** 2)

    def explained(self, group: int, by: list[int]) -> float:
        """The part of a group's agreement that is a mix of other groups' patterns.

        No pattern is subtracted. The shares sum to one, so any compartment is what all the others leave.
        """
        if not by:
            return 0.0
        values, vectors = linalg.eigh(self.between[np.ix_(by, by)])
        roots = np.sqrt(np.maximum(values, 1e-3 * values.max()))
        target = vectors.T @ self.between[by, group] / roots
        left = optimize.nnls(roots[:, None] * vectors.T, target)[1]
        return float(target @ target - left**2)


def firm_groups(patterns: Patterns) -> dict[int, float]:
    """The groups whose genes agree beyond what the clearer ones explain, each with its firmness.

    The tree has picked each group from all sets of as many genes, and the best of those agrees well by chance. The
    firmness is the part of a group's evidence that lies beyond that chance. Evidence grows in step with the counts, so
    it is also about the share of the counts that the group could lose.
    """
    n_genes = len(patterns.with_genes)
    log_sets = -special.betaln(patterns.sizes + 1, n_genes - patterns.sizes + 1) - np.log(n_genes + 1)
    by_chance = np.sqrt(np.maximum(2 * log_sets, _LEAST_EVIDENCE**2))
    kept: dict[int, float] = {}
    for group in np.argsort(-patterns.agreement / patterns.error, kind="stable").tolist():
        explained = patterns.explained(group, list(kept))
        # Counts are noisier where there are more of them, so genes that lie together have noisier products.
        error = patterns.error[group] * np.sqrt(1 + explained / patterns.level[group])
        evidence = (patterns.agreement[group] - explained) / error
        if evidence > by_chance[group]:
            kept[group] = 1 - by_chance[group] / evidence
    return kept


def assign(
    group: np.ndarray, covariance: np.ndarray, error: np.ndarray, level: np.ndarray, least: float, min_genes: int
) -> np.ndarray:
    """For each gene, the group whose pattern it follows clearly best, with a correlation over ``least``, or -1."""
    numbers = np.unique(group[group >= 0])
    patterns = Patterns.of(_renumbered(group), covariance, error, level)
    correlations = patterns.with_genes / np.sqrt(np.diag(patterns.between))
    padded = np.column_stack([correlations, np.full((len(correlations), 2), -1.0)])
    second, first = np.sort(padded, axis=1)[:, -2:].T
    best = np.array([*numbers, -1, -1])[padded.argmax(axis=1)]
    group = np.where((first > least) & (second < _TOSS_UP * first), best, -1)
    return _without_small(group, min_genes)


def fit_to_group(correlations: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each gene's mean correlation with the other genes of its group. NaN for a gene in none."""
    fit = np.full(len(group), np.nan)
    for number in np.unique(group[group >= 0]):
        genes = np.flatnonzero(group == number)
        fit[genes] = (correlations[np.ix_(genes, genes)].sum(axis=1) - 1) / (len(genes) - 1)
    return fit
