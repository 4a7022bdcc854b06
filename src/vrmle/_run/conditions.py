"""Measure each section, compare the subjects, and say what limits the comparison."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper
from vrmle._core.options import option
from vrmle._core.stats.conditions import Comparison, Sections, Study, compare, compare_shares
from vrmle._core.stats.fdr import FDR_LEVEL, benjamini_hochberg
from vrmle._core.stats.sections import WindowStrength
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.study import Labelled
from vrmle._run.answers import Found
from vrmle._run.cell_types import TypeBins
from vrmle._run.problem import Problem
from vrmle._run.residuals import CountResiduals
from vrmle._run.smoothing import SCALE
from vrmle._run.verdicts import judge_changes

#: A subject counts for a cell type if it has this many cells of it.
_LEAST_CELLS = 10


def answer_conditions(problem: Problem, labelled: Labelled, mapper: Mapper, own: TypeBins | None = None) -> Found:
    """A row for each gene and each condition but the reference, with the ``strengths`` and ``shares`` of the units."""
    study, layout = labelled.study, problem.layout
    if own is not None:
        n_cells = study.pool(np.bincount(own.cells.layout.sample[own.rows], minlength=len(study.unit_of_section)))
        try:
            labelled.check(n_cells >= _LEAST_CELLS)
        except ValueError as error:
            raise ValueError(
                f"Only {(n_cells >= _LEAST_CELLS).sum()} subjects have {_LEAST_CELLS} of its cells. {error}"
            ) from None
        study = replace(study, unit_of_section=study.unit_of_section[own.samples])
    genes = np.flatnonzero(is_gene(problem.sources.adata))
    depth = study.pool(np.bincount(layout.sample, problem.library)) * (1 if own is None else n_cells >= _LEAST_CELLS)

    def pooled(matrix: sparse.csr_matrix) -> np.ndarray:
        return study.pool(column_sums(matrix, layout.sample).T[genes]) * (depth > 0)

    def test_shares(matrix: sparse.csr_matrix) -> pd.DataFrame:
        test = compare_shares(pooled(matrix), depth, study).test
        return pd.DataFrame({"change": test.effects.T.ravel(), "pval": test.pval.T.ravel()})

    patterns, shares = (
        _compare_patterns(problem, genes, study, mapper),
        compare_shares(pooled(problem.matrix), depth, study),
    )
    names = genes if own is not None else problem.sources.adata.var_names[genes].to_numpy(object)
    table = _table(names, patterns, replace(shares, values=np.where(depth > 0, shares.values, np.nan)), labelled)
    by_unit = {
        "strengths": 2**patterns.values,
        "shares": SCALE * pooled(problem.matrix) / np.where(depth > 0, depth, np.nan),
    }
    if own is None:
        index = pd.Index(names, dtype=object)
        return Found(
            {"results": table}
            | {name: pd.DataFrame(each, index).rename(columns=str) for name, each in by_unit.items()},
            [],
            [],
        )

    found = pd.DataFrame({"change": table["log2_share_change"], "pval_adj": table["pval_share_adj"]})
    table = table.assign(**judge_changes(own, found, found["change"], test_shares))
    by_unit["leak"] = SCALE * pooled(own.guard.leak.counts) / np.where(depth > 0, depth, np.nan)
    few = [labelled.subjects[subject] for subject in np.unique(study.subject[depth == 0])]
    left_out = [f"The subjects {few} have under {_LEAST_CELLS} of its cells."] * bool(few)
    return Found(
        {"results": table} | {name: np.tile(each, (study.n_effects, 1)) for name, each in by_unit.items()}, [], left_out
    )


def _compare_patterns(problem: Problem, genes: np.ndarray, study: Study, mapper: Mapper) -> Comparison:
    layout, neighbours, residuals = problem.layout, problem.neighbours, CountResiduals(problem)
    strength = WindowStrength(neighbours.touching, layout.local, layout.sample, neighbours.level, problem.library)

    def measure(block: np.ndarray) -> Sections:
        counts = gather(problem.matrix, problem.rows, block)
        return strength.measure(counts[:, : len(block)].copy(), residuals.of_counts(counts)[0][:, : len(block)])

    parts = mapper(measure, split(genes, LANES))
    windows = Sections(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})
    return compare(windows, replace(study, unit_of_section=study.unit_of_section[strength.sample]))


def _table(genes: np.ndarray, found: Comparison, shares: Comparison, labelled: Labelled) -> pd.DataFrame:
    """A row for each gene and each condition but the reference."""
    study, test, tables = labelled.study, found.test, []

    def mean_of(values: np.ndarray, condition: int) -> np.ndarray:
        return pd.DataFrame(values[:, study.condition == condition]).mean(axis=1).to_numpy()

    def n_subjects(condition: int) -> np.ndarray:
        units = study.condition == condition
        return (np.isfinite(found.values[:, units]) @ np.eye(len(labelled.subjects))[study.subject[units]] > 0).sum(
            axis=1
        )

    for effect, name in enumerate(labelled.conditions[1:]):
        change, reach = test.effects[:, effect], test.reach[:, effect]
        share, share_reach = shares.test.effects[:, effect], shares.test.reach[:, effect]
        columns = {
            "gene": genes,
            "condition": name,
            "log2_change": change,
            "log2_change_low": change - reach,
            "log2_change_high": change + reach,
            "pval": test.pval[:, effect],
            "pval_adj": benjamini_hochberg(test.pval[:, effect]),
            "strength": 2 ** mean_of(found.values, effect + 1),
            "strength_reference": 2 ** mean_of(found.values, 0),
            "log2_share_change": np.where(
                np.isnan(share), mean_of(shares.values, effect + 1) - mean_of(shares.values, 0), share
            ),
            "n_subjects": n_subjects(effect + 1),
            "n_subjects_reference": n_subjects(0),
            "pval_any": test.pval_any,
            "pval_any_adj": benjamini_hochberg(test.pval_any),
            "log2_share_change_low": share - share_reach,
            "log2_share_change_high": share + share_reach,
            "pval_share": shares.test.pval[:, effect],
            "pval_share_adj": benjamini_hochberg(shares.test.pval[:, effect]),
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


def lack_of_power(table: pd.DataFrame, labelled: Labelled, noun: str) -> str:
    """In words, if the study is tiny, or found nothing while its intervals are wide. Otherwise empty."""
    counts, reach = (
        pd.Series(labelled.study.subject).groupby(labelled.study.condition).nunique().to_numpy(),
        (table["log2_change_high"] - table["log2_change"]).dropna(),
    )
    if (table["pval_adj"] < FDR_LEVEL).any() and counts.min() > 2:
        return ""
    if len(reach) and reach.median() < 0.25 and counts.min() > 2:
        return ""
    sizes = " and ".join(map(str, counts))
    unseen = (
        f"a typical {noun}'s strength could differ {2 ** reach.median():.1f}-fold unseen"
        if len(reach)
        else f"no {noun} could be tested"
    )
    return (
        f"With {sizes} subjects there are too few to find any but the largest changes of pattern: {unseen}, even "
        "before the FDR. Finding nothing is not evidence that the conditions are alike."
    )
