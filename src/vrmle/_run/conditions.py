"""Measure each section, compare the subjects, and say what limits the comparison."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.simd import LANES
from vrmle._core.options import option
from vrmle._core.stats.conditions import Comparison, Sections, compare
from vrmle._core.stats.fdr import FDR_LEVEL, benjamini_hochberg
from vrmle._core.stats.sections import WindowStrength
from vrmle._data.reading.study import Labelled
from vrmle._run.problem import Problem
from vrmle._run.residuals import CountResiduals
from vrmle._run.threads import threads


def compare_genes(
    problem: Problem, genes: np.ndarray, labelled: Labelled, n_jobs: int | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of results, and each gene's log₂ strength in each subject and condition."""
    layout, neighbours, residuals = problem.layout, problem.neighbours, CountResiduals(problem)
    strength = WindowStrength(neighbours.touching, layout.local, layout.sample, neighbours.level, problem.library)

    def measure(block: np.ndarray) -> Sections:
        counts = gather(problem.matrix, problem.rows, block)
        return strength.measure(counts[:, : len(block)].copy(), residuals.of_counts(counts)[0][:, : len(block)])

    with threads(n_jobs) as mapper:
        parts = mapper(measure, split(genes, LANES))
    windows = Sections(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})
    study = replace(labelled.study, unit_of_section=labelled.study.unit_of_section[strength.sample])
    found, shares = compare(windows, study), (study.pool(windows.counts) + 0.5) / (study.pool(strength.depth) + 1)
    return _table(problem.sources.adata.var_names[genes], shares, found, labelled), found.values


def _table(genes: pd.Index, shares: np.ndarray, found: Comparison, labelled: Labelled) -> pd.DataFrame:
    """A row for each gene and each condition but the reference."""
    study, test, tables = labelled.study, found.test, []

    def mean_of(values: np.ndarray, condition: int) -> np.ndarray:
        return pd.DataFrame(values[:, study.condition == condition]).mean(axis=1).to_numpy()

    for effect, name in enumerate(labelled.conditions[1:]):
        change, reach = test.effects[:, effect], test.reach[:, effect]
        columns = {
            "gene": genes.to_numpy(object),
            "condition": name,
            "log2_change": change,
            "log2_change_low": change - reach,
            "log2_change_high": change + reach,
            "pval": test.pval[:, effect],
            "pval_adj": benjamini_hochberg(test.pval[:, effect]),
            "strength": 2 ** mean_of(found.values, effect + 1),
            "strength_reference": 2 ** mean_of(found.values, 0),
            "log2_share_change": mean_of(np.log2(shares), effect + 1) - mean_of(np.log2(shares), 0),
            "n_subjects": np.isfinite(found.values[:, study.condition == effect + 1]).sum(axis=1),
            "n_subjects_reference": np.isfinite(found.values[:, study.condition == 0]).sum(axis=1),
            "pval_any": test.pval_any,
            "pval_any_adj": benjamini_hochberg(test.pval_any),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def doubts(problem: Problem, labelled: Labelled) -> list[str]:
    """What may make the conditions differ for reasons that are not biology."""
    layout, study, found = problem.layout, labelled.study, []
    sizes = np.array([layout.only(rows).spacing for rows in layout.members])
    if sizes.max() > (1.3 if layout.shape == "points" else 1.1) * sizes.min():
        found.append(
            f"The sections' bins or spots differ in size, from {sizes.min():.3g} to {sizes.max():.3g}. A pattern is "
            f"stronger in smaller bins, so bin all sections at one {option('bin_size')}."
        )
    depth = np.array([np.median(problem.library[rows]) for rows in layout.members])
    typical = pd.Series(depth).groupby(study.condition[study.unit_of_section]).median().to_numpy()
    if typical.max() > 3 * typical.min():
        low, high = (labelled.conditions[number] for number in (typical.argmin(), typical.argmax()))
        found.append(
            f"The depth differs greatly: a typical bin has {typical.min():,.0f} counts in {low!r} and "
            f"{typical.max():,.0f} in {high!r}. Strength does not follow depth, but the cause of the difference may "
            "also change patterns."
        )
    return found


def lack_of_power(table: pd.DataFrame, labelled: Labelled) -> str:
    """In words, if the study is tiny, or found nothing while its intervals are wide. Otherwise empty."""
    counts, reach = np.bincount(labelled.study.condition), (table["log2_change_high"] - table["log2_change"]).dropna()
    if (table["pval_adj"] < FDR_LEVEL).any() and counts.min() > 2:
        return ""
    if len(reach) and reach.median() < 0.25 and counts.min() > 2:
        return ""
    sizes = " and ".join(map(str, counts))
    unseen = (
        f"a typical gene's strength could differ {2 ** reach.median():.1f}-fold unseen"
        if len(reach)
        else "no gene could be tested"
    )
    return (
        f"With {sizes} subjects there are too few to find any but the largest changes: {unseen}, even before the FDR. "
        "Finding nothing is not evidence that the conditions are alike."
    )
