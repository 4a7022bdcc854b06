"""From genes to their programs, and the programs' scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.counts import fit_counts
from vrmle._core.linalg.blocks import as_block, split
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import GROUP, LANES
from vrmle._core.stats import programs
from vrmle._core.stats.dispersion import BetweenNeighbours
from vrmle._data import keys
from vrmle._run.problem import Problem
from vrmle._run.residuals import CountResiduals
from vrmle._run.threads import threads

#: A linear fit of covariates can fall below zero. What is expected is kept above this share of the plain expectation.
_LEAST_EXPECTED = 0.1


@dataclass(frozen=True)
class Programs:
    #: A row for each gene, with like genes together: ``program``, ``fit`` and ``spatial_cv``.
    table: pd.DataFrame
    #: Between those genes, in that order.
    correlation: np.ndarray
    #: Units × programs, the strongest first.
    scores: pd.DataFrame


def find_programs(problem: Problem, genes: np.ndarray, least: float, min_genes: int, n_jobs: int | None) -> Programs:
    bins, residuals, graph = problem.sources.adata, CountResiduals(problem), problem.neighbours.touching
    # Ties in the tree are broken by position, so the genes go in an order that does not depend on the input's.
    genes = genes[np.argsort(np.asarray(bins.var_names[genes], dtype=str), kind="stable")]

    def columns(places: np.ndarray) -> np.ndarray:
        out, by_column = np.empty((bins.n_obs, len(places)), np.float32), np.argsort(genes[places])
        for block in split(by_column, LANES):
            out[:, block] = residuals.of_genes(genes[places[block]])[0][:, : len(block)]
        return out

    covariance, error = programs.spatial_covariance(columns, len(genes), graph)
    correlation = programs.correlation(covariance, error)
    shares = column_sums(problem.matrix)[0, genes] / problem.library.sum()
    group, order = programs.cluster(correlation, least, min_genes)
    group = programs.without_background(group, covariance, shares)

    fit, names = programs.fit_to_group(correlation, group), np.asarray(bins.var_names[genes], dtype=object)
    evidence = np.divide(np.diag(covariance), error, out=np.zeros(len(genes)), where=error > 0)
    pairs = problem.library @ graph @ problem.library
    strength = np.sqrt(np.maximum(np.diag(covariance), 0) / pairs) / np.maximum(shares, 1e-300)
    members = [np.flatnonzero(group == number) for number in range(group.max(initial=-1) + 1)]
    # A program's leading genes follow it closely and vary a lot.
    members = [own[np.argsort(-fit[own] * strength[own], kind="stable")] for own in members]
    members.sort(key=lambda own: -evidence[own].sum())
    labels = pd.Index([keys.look_alike(" + ".join(map(str, names[own[:3]]))) for own in members], dtype=object)
    code, place = np.full(len(genes), -1), np.full(len(genes), np.nan)
    for number, own in enumerate(members):
        code[own], place[own] = number, 1 + np.arange(len(own))
    table = {"program": pd.Categorical.from_codes(code, labels), "rank": place, "fit": fit, "spatial_cv": strength}
    scores = _scores(problem, residuals, [genes[own] for own in members], n_jobs)
    return Programs(
        pd.DataFrame(table, pd.Index(names, dtype=object)).iloc[order],
        correlation[np.ix_(order, order)].astype(np.float16),
        pd.DataFrame(scores.T, bins.obs_names, labels),
    )


def _scores(problem: Problem, residuals: CountResiduals, members: list[np.ndarray], n_jobs: int | None) -> np.ndarray:
    """Each program's pooled counts over what is expected of them, smoothed: (programs, units)."""
    if not members:
        return np.empty((0, len(problem.rows)), np.float32)
    graph, library, level = problem.graph, problem.library, problem.neighbours.level
    sizes = np.cumsum([0, *map(len, members)])
    pooling = sparse.csc_matrix(
        (np.ones(sizes[-1], problem.matrix.dtype), np.concatenate(members), sizes),
        (problem.matrix.shape[1], len(members)),
    )
    pooled = (problem.matrix @ pooling).toarray().astype(np.float64) * (library > 0)[:, None]

    def smooth(which: np.ndarray) -> np.ndarray:
        counts = pooled[:, which]
        left, shares = (part[:, : len(which)] for part in residuals.of_counts(as_block(counts)))
        plain = library[:, None] * np.maximum(shares, _LEAST_EXPECTED**2 * counts.sum(axis=0) / library.sum())[level]
        expected = np.maximum(counts - left, _LEAST_EXPECTED * plain)
        noise = [BetweenNeighbours(problem.neighbours.touching, problem.layout.local, each) for each in expected.T]
        dispersion = np.concatenate([each.dispersion(counts[:, [k]]) for k, each in enumerate(noise)])
        fit = fit_counts(graph, counts[graph.order].T.copy(), expected[graph.order].T.copy(), dispersion)
        return np.exp(fit.log_rate[:, graph.position]).astype(np.float32)

    with threads(n_jobs) as mapper:
        return np.concatenate(mapper(smooth, split(np.arange(len(members)), GROUP)))
