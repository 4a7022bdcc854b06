"""From genes to their programs, and the programs' scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.counts import fit_counts
from vrmle._core.linalg.blocks import as_block, split
from vrmle._core.linalg.gather import by_gene
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import GROUP
from vrmle._core.stats import programs
from vrmle._core.stats.covariance import spatial_covariance
from vrmle._core.stats.dispersion import BetweenNeighbours
from vrmle._data import keys
from vrmle._data.problem import Problem
from vrmle._data.reading.features import is_mitochondrial
from vrmle._methods.residuals import CountResiduals
from vrmle._parallel.limits import free_memory
from vrmle._parallel.threads import progress, threads

#: A linear fit of covariates can fall below zero. What is expected is kept above this share of the plain expectation.
_LEAST_EXPECTED = 0.1


@dataclass(frozen=True)
class Programs:
    #: A row for each gene, with like genes together: ``program``, ``rank``, ``fit``, ``spatial_cv`` and ``firmness``.
    table: pd.DataFrame
    #: Between those genes, in that order.
    correlation: np.ndarray
    #: Units × programs, the strongest first.
    scores: pd.DataFrame


def most_genes() -> int:
    """As many as the free memory has room to compare, at four matrices of genes × genes."""
    return max(int(np.sqrt(free_memory() / 20)), 2000)


def find_programs(
    problem: Problem, genes: np.ndarray, screen_scores: np.ndarray, least: float, min_genes: int, n_jobs: int | None
) -> Programs:
    """``screen_scores`` covers every gene of the problem, and is NaN for any that was not screened."""
    bins = problem.sources.adata
    residuals = CountResiduals(problem)
    totals = column_sums(problem.matrix)[0]
    # The covariance is quickest with the rare genes first. Ties in the tree are broken by position, so the names, and
    # not the input's order, decide the rest.
    genes = genes[np.lexsort((np.asarray(bins.var_names[genes], dtype=str), totals[genes]))]
    names = np.asarray(bins.var_names[genes], dtype=object)
    covariance, error = _covariance(problem, residuals, genes, n_jobs)
    correlation = programs.correlation(covariance, error)
    shares = totals[genes] / problem.exposure.sum()
    level = shares**2 * (problem.exposure @ problem.neighbours.touching @ problem.exposure)
    strength = np.sqrt(np.maximum(np.diag(covariance), 0) / np.maximum(level, 1e-300))

    candidates, leaves = programs.cluster(correlation, least, min_genes)
    candidates = programs.without_background(candidates, covariance, shares)
    firmness = programs.firm_groups(programs.Patterns.of(candidates, covariance, error, level))
    group = np.where(np.isin(candidates, list(firmness)), candidates, -1)
    # The second round judges by the patterns of whole programs, with the fragments that joined them in the first.
    for _ in range(2):
        group = programs.assign(group, covariance, error, level, least, min_genes)
    del covariance
    fit = programs.fit_to_group(correlation, group)

    # A program's leading genes follow it closely, and have a pattern that is plain to see.
    merit = fit * np.maximum(np.nan_to_num(screen_scores[genes]), 1e-6 * strength)
    merit[is_mitochondrial(bins)[genes]] *= 1e-6  # they follow the quality of the tissue
    members = [np.flatnonzero(group == number) for number in np.unique(group[group >= 0])]
    members = [own[np.argsort(-merit[own], kind="stable")] for own in members]
    members.sort(key=lambda own: -merit[own].sum())

    table = _membership(names, members).assign(fit=fit, spatial_cv=strength)
    table["firmness"] = [firmness.get(number, np.nan) for number in group]
    order = _like_genes_together(group, leaves)
    scores = _scores(problem, residuals, [genes[own] for own in members], n_jobs)
    return Programs(
        table.iloc[order],
        correlation.astype(np.float16)[order][:, order],
        pd.DataFrame(scores.T, bins.obs_names, table["program"].cat.categories),
    )


def _covariance(
    problem: Problem, residuals: CountResiduals, genes: np.ndarray, n_jobs: int | None
) -> tuple[np.ndarray, np.ndarray]:
    counts = sparse.csc_matrix((len(problem.rows), 0))
    if len(genes):
        counts = by_gene(problem.matrix, problem.rows, genes, np.float32)
    with threads(n_jobs) as mapper, progress(len(genes), "Comparing") as bar:
        return spatial_covariance(counts, residuals.regression, problem.neighbours.touching, mapper, bar.update)


def _membership(names: np.ndarray, members: list[np.ndarray]) -> pd.DataFrame:
    """Each gene's ``program``, which is named after its first three, and its ``rank`` there."""
    labels = pd.Index([keys.look_alike(" + ".join(map(str, names[own[:3]]))) for own in members], dtype=object)
    code = np.full(len(names), -1)
    rank = np.full(len(names), np.nan)
    for number, own in enumerate(members):
        code[own] = number
        rank[own] = 1 + np.arange(len(own))
    columns = {"program": pd.Categorical.from_codes(code, labels), "rank": rank}
    return pd.DataFrame(columns, pd.Index(names, dtype=object))


def _like_genes_together(group: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """The order of the tree's leaves, but with each program in one piece and the genes of none at the end."""
    place = np.argsort(leaves)
    middle = pd.Series(place).groupby(group).transform("median").to_numpy()
    return np.lexsort((place, group, middle, group < 0))


def _scores(problem: Problem, residuals: CountResiduals, members: list[np.ndarray], n_jobs: int | None) -> np.ndarray:
    """Each program's pooled counts over what is expected of them, smoothed: (programs, units)."""
    if not members:
        return np.empty((0, len(problem.rows)), np.float32)
    graph = problem.graph
    library = problem.exposure
    level = problem.neighbours.level
    sizes = np.cumsum([0, *map(len, members)])
    pooling = sparse.csc_matrix(
        (np.ones(sizes[-1], problem.matrix.dtype), np.concatenate(members), sizes),
        (problem.matrix.shape[1], len(members)),
    )
    pooled = (problem.matrix @ pooling).toarray().astype(np.float64) * (library > 0)[:, None]

    noise = BetweenNeighbours(problem.neighbours.touching, problem.layout.local, library)

    def smooth(which: np.ndarray) -> np.ndarray:
        counts = pooled[:, which]
        left, shares = (part[:, : len(which)] for part in residuals.of_counts(as_block(counts)))
        plain = library[:, None] * np.maximum(shares, _LEAST_EXPECTED**2 * counts.sum(axis=0) / library.sum())[level]
        expected = np.maximum(counts - left, _LEAST_EXPECTED * plain)
        dispersion = np.concatenate([noise.at(each).dispersion(counts[:, [k]]) for k, each in enumerate(expected.T)])
        fit = fit_counts(
            graph, counts[graph.order].T.copy(), expected[graph.order].T.copy(), dispersion, with_variance=False
        )
        bar.update(len(which))
        return np.exp(fit.log_rate[:, graph.position]).astype(np.float32)

    with threads(n_jobs) as mapper, progress(len(members), "Scoring", "program") as bar:
        return np.concatenate(mapper(smooth, split(np.arange(len(members)), GROUP)))
