"""Groups of genes that share a pattern. docs/programs.md has the method."""

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

#: Each gene's spatial variance is raised by this many standard errors. A weak gene's correlations then shrink towards
#: zero, where they would otherwise be inflated by a variance that is too small by chance.
_CAUTION = 2
#: A gene's mean correlation with its own group must exceed that with any other by this much.
_LEAD = 0.02
#: A group is background if it varies less than this share of what the typical other group does.
_FAINT = 1 / 3


def correlation(covariance: np.ndarray, error: np.ndarray) -> np.ndarray:
    variance = np.maximum(np.diag(covariance), 0) + _CAUTION * error
    scale = np.divide(1, np.sqrt(variance), out=np.zeros(len(variance)), where=variance > 0).astype(np.float32)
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
    group = _without_small(group, min_genes)
    return _without_small(_without_torn(correlations, group), min_genes), hierarchy.leaves_list(tree)


def _without_small(group: np.ndarray, min_genes: int) -> np.ndarray:
    return _renumbered(np.where(np.bincount(group + 1)[group + 1] >= min_genes, group, -1))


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


def fit_to_group(correlations: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each gene's mean correlation with the other genes of its group. NaN for a gene in none."""
    fit = np.full(len(group), np.nan)
    for number in range(group.max(initial=-1) + 1):
        genes = np.flatnonzero(group == number)
        fit[genes] = (correlations[np.ix_(genes, genes)].sum(axis=1) - 1) / (len(genes) - 1)
    return fit
