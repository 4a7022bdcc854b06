"""Measure each section, compare the subjects, and say what limits the comparison."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import gather
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.log import Doubt, Note
from vrmle._core.mapper import Mapper
from vrmle._core.options import option
from vrmle._core.stats.conditions import Comparison, Sections, Study, compare, compare_shares
from vrmle._core.stats.fdr import FDR_LEVEL, benjamini_hochberg
from vrmle._core.stats.sections import WindowStrength
from vrmle._data.building.measure import SCALE
from vrmle._data.keeping.store import Answer
from vrmle._data.problem import Problem
from vrmle._data.reading.features import kind_of
from vrmle._data.reading.study import NamedStudy
from vrmle._methods.residuals import CountResiduals
from vrmle._methods.units import LeftOut, Units

#: A subject counts for a cell type if it has this many cells of it.
_LEAST_CELLS = 10


def compare_subjects(units: Units, named: NamedStudy, mapper: Mapper) -> Answer:
    """A row for each gene and each condition but the reference, with the ``strengths`` and ``shares`` of the units."""
    problem = units.problem
    sample = problem.layout.sample
    study = replace(named.study, unit_of_section=named.study.unit_of_section[units.samples])
    present = _present(units, named, study)
    depth = study.pool(np.bincount(sample, problem.exposure)) * present

    def pooled(matrix: sparse.csr_matrix) -> np.ndarray:
        return study.pool(column_sums(matrix, sample).T) * (depth > 0)

    def shares_of(matrix: sparse.csr_matrix) -> np.ndarray:
        return SCALE * pooled(matrix) / np.where(depth > 0, depth, np.nan)

    def test_shares(matrix: sparse.csr_matrix) -> pd.DataFrame:
        test = compare_shares(pooled(matrix), depth, study).test
        return pd.DataFrame({"change": test.effects.T.ravel(), "pval": test.pval.T.ravel()})

    patterns = _compare_patterns(units, study, mapper)
    shares = compare_shares(pooled(units.matrix), depth, study)
    shares = replace(shares, values=np.where(depth > 0, shares.values, np.nan))
    table = _table(units.genes.to_numpy(object), patterns, shares, named)
    found = pd.DataFrame({"change": table["log2_share_change"], "pval_adj": table["pval_share_adj"]})
    table = table.assign(**units.verdicts(found, found["change"], test_shares))

    by_unit = {"strengths": 2**patterns.values, "shares": shares_of(units.matrix)}
    by_unit |= {name: shares_of(matrix) for name, matrix in units.expected_beside.items()}
    tables = {"results": table} | {name: units.by_gene(values, study.n_effects) for name, values in by_unit.items()}

    noun = kind_of(problem.sources.adata).noun
    notices = units.about_the_bins(itertools.chain(_doubts(problem, named), _lack_of_power(table, named, noun)))
    notices += _untested(table, named, noun)
    if few := [named.subjects[subject] for subject in np.unique(study.subject[~present])]:
        notices.append(LeftOut(f"The subjects {few} have under {_LEAST_CELLS} of its cells."))
    return Answer(tables, notices)


def _present(units: Units, named: NamedStudy, study: Study) -> np.ndarray:
    """A mask of the study's units that have enough cells. They must still tell the conditions apart."""
    problem = units.problem
    n_cells = study.pool(np.bincount(problem.layout.sample, problem.design.n_cells))
    present = units.are_enough(n_cells, _LEAST_CELLS)
    try:
        named.check(present)
    except ValueError as error:
        raise ValueError(f"Only {present.sum()} subjects have {_LEAST_CELLS} of its cells. {error}") from None
    return present


def _compare_patterns(units: Units, study: Study, mapper: Mapper) -> Comparison:
    problem = units.problem
    layout = problem.layout
    neighbours = problem.neighbours
    residuals = CountResiduals(problem)
    strength = WindowStrength(neighbours.touching, layout.local, layout.sample, neighbours.level, problem.exposure)

    def measure(block: np.ndarray) -> Sections:
        counts = gather(units.matrix, problem.rows, block)
        return strength.measure(counts[:, : len(block)].copy(), residuals.of_counts(counts)[0][:, : len(block)])

    parts = mapper(measure, split(np.arange(len(units.genes)), LANES))
    windows = Sections(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})
    return compare(windows, replace(study, unit_of_section=study.unit_of_section[strength.sample]))


def _table(genes: np.ndarray, found: Comparison, shares: Comparison, named: NamedStudy) -> pd.DataFrame:
    """A row for each gene and each condition but the reference."""
    study = named.study
    test = found.test
    tables = []

    def mean_of(values: np.ndarray, condition: int) -> np.ndarray:
        return pd.DataFrame(values[:, study.condition == condition]).mean(axis=1).to_numpy()

    def n_subjects(condition: int) -> np.ndarray:
        units = study.condition == condition
        by_subject = np.isfinite(found.values[:, units]) @ np.eye(len(named.subjects))[study.subject[units]]
        return (by_subject > 0).sum(axis=1)

    for effect, name in enumerate(named.conditions[1:]):
        change = test.effects[:, effect]
        reach = test.reach[:, effect]
        share = shares.test.effects[:, effect]
        share_reach = shares.test.reach[:, effect]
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


def _doubts(problem: Problem, named: NamedStudy) -> Iterator[Doubt]:
    """What may make the conditions differ for reasons that are not biology."""
    layout = problem.layout
    study = named.study
    sizes = np.array([layout.only(rows).spacing for rows in layout.members])
    if sizes.max() > (1.3 if layout.shape == "points" else 1.1) * sizes.min():
        yield Doubt(
            f"The sections' bins or spots differ in size, from {sizes.min():.3g} to {sizes.max():.3g}. A pattern is "
            f"stronger in smaller bins, so bin all sections at one {option('bin_size')}."
        )
    depth = np.array([np.median(np.asarray(problem.design.library)[rows]) for rows in layout.members])
    typical = pd.Series(depth).groupby(study.condition[study.unit_of_section]).median().to_numpy()
    if typical.max() > 3 * typical.min():
        low = named.conditions[typical.argmin()]
        high = named.conditions[typical.argmax()]
        yield Doubt(
            f"The depth differs greatly: a typical bin has {typical.min():,.0f} counts in {low!r} and "
            f"{typical.max():,.0f} in {high!r}. Strength does not follow depth, but the cause of the difference may "
            "also change patterns."
        )


def _untested(table: pd.DataFrame, named: NamedStudy, noun: str) -> Iterator[LeftOut]:
    is_tested = table["pval_share"].notna().groupby(table["condition"], sort=False).any()
    for condition in is_tested.index[~is_tested]:
        yield LeftOut(
            f"No {noun} has a p-value for {condition!r} against {named.conditions[0]!r}. Either the counts are too "
            "few, or the conditions and covariates leave no subject to measure how subjects vary. Use fewer "
            "covariates, merge conditions, or add subjects."
        )


def _lack_of_power(table: pd.DataFrame, named: NamedStudy, noun: str) -> Iterator[Note]:
    """If the study is tiny, or found nothing while its intervals are wide."""
    n_subjects = pd.Series(named.study.subject).groupby(named.study.condition).nunique().to_numpy()
    reach = (table["log2_change_high"] - table["log2_change"]).dropna()
    is_precise = len(reach) > 0 and reach.median() < 0.25
    if n_subjects.min() > 2 and (is_precise or (table["pval_adj"] < FDR_LEVEL).any()):
        return
    unseen = f"no {noun} could be tested"
    if len(reach):
        unseen = f"a typical {noun}'s strength could differ {2 ** reach.median():.1f}-fold unseen"
    yield Note(
        f"With {' and '.join(map(str, n_subjects))} subjects there are too few to find any but the largest changes of "
        f"pattern: {unseen}, even before the FDR. Finding nothing is not evidence that the conditions are alike.",
        logging.WARNING,
    )
