"""Answer questions about regions and axes: in the tissue at hand, or between subjects."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.contrast import Effect, FieldTest, Slopes
from vrmle._core.icar.model import check_degrees_of_freedom
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.log import Doubt, Note, Notice
from vrmle._core.mapper import Mapper
from vrmle._core.options import option
from vrmle._core.stats import folds
from vrmle._core.stats.conditions import Study, compare_units
from vrmle._core.stats.fdr import benjamini_hochberg
from vrmle._core.stats.folds import Bands
from vrmle._core.stats.nulls import UNRELATED, draw_unrelated
from vrmle._core.stats.regression import Regression
from vrmle._data import keys
from vrmle._data.building.design import inputs_of
from vrmle._data.building.measure import SCALE
from vrmle._data.keeping.store import Answer
from vrmle._data.problem import Problem
from vrmle._data.reading.questions import Question, Regions, along_axis
from vrmle._data.reading.study import Subjects
from vrmle._methods.units import LeftOut, Units
from vrmle._parallel.threads import progress, threads

#: A subject's fold is used if either side would have this many counts. With fewer it is mostly the half counts added.
_LEAST_EXPECTED = 2
#: An axis that is under this many times finer than the whole tissue is a single ramp.
_RAMP = 2.2
_LEAST_DRAWS = 20
_BITS = np.log(2)


class Contrasts:
    """Some questions, asked of some units. Those that cannot be answered are left out, each with a notice."""

    def __init__(self, units: Units, questions: list[Question], subjects: Subjects | None) -> None:
        self._units = units
        self.problem = units.problem
        self.subjects = subjects and Subjects(subjects.of_sample[units.samples], subjects.names)
        # All questions hold out the same units.
        self._library = self.problem.exposure * np.isfinite(questions[0].x)
        self._terms: list[np.ndarray] = []
        self._effects: list[Effect] = []
        self._left_out: list[LeftOut] = []
        self.questions = []
        for question in questions:
            try:
                self._prepare(question)
                self.questions.append(question)
            except ValueError as error:
                self._left_out.append(LeftOut(str(error)))
        if not self.questions:
            raise ValueError(self._left_out[-1].text)

    def answer(self, mapper: Mapper) -> Answer:
        """Its ``results`` have a row for each question and gene, and so has ``by_subject`` if there are subjects.

        ``change`` has the sign of what was tested, and ``size`` is the pooled fold less its doubt.
        """
        tables = self._test(self._units.matrix, mapper)
        results = tables["results"]
        fold = results.get("log2_fold_local", results["log2_fold"])
        verdicts = self._units.verdicts(results, fold, lambda counts: self._test(counts, mapper)["results"])
        return Answer(tables | {"results": results.assign(**verdicts)}, [*self._limits(), *self._left_out])

    def shares_on_either_side(self, matrix: sparse.csr_matrix) -> np.ndarray:
        """Outside and inside a region, for each row of the results: (rows, 2)."""
        bands = [self._bands(question, matrix) for question in self.questions]
        return np.hstack([SCALE * each.counts.sum(axis=0) / each.depth.sum(axis=0)[:, None] for each in bands]).T

    def _limits(self) -> Iterator[Notice]:
        """Of a test of the tissue at hand."""
        if self.subjects is not None:
            return
        if adjusted := inputs_of(self.problem.design.recipe):
            yield Note(f"Allowing for the covariates that are in force, such as {adjusted[-1]!r}.")
        if len(self.problem.layout.members) > 1:
            yield Doubt(
                "The sections are tested together as tissue, so the result holds for these sections only. To speak of "
                f"the animals or patients that they came from, pass {option('subject')}."
            )
        first = self.questions[0]
        if first.ends and self._field.waves_across(self._terms[-1]) < _RAMP:
            yield Doubt(
                f"{first.name!r} is a single ramp across the tissue, which can hardly be told from a broad random "
                f"pattern, so few genes will be found. Several structures, a smaller {option('max_distance')} or "
                "several subjects give more information."
            )

    @cached_property
    def _field(self) -> FieldTest:
        problem = self.problem
        order = self.problem.graph.order
        layout = problem.layout
        return FieldTest(
            problem.graph, problem.rows[order], self._library[order], layout.local[order], layout.sample[order]
        )

    def _prepare(self, question: Question) -> None:
        usable = self._bands(question, self.problem.matrix[:, :0]).has_contrast
        if not usable.any():
            raise ValueError(
                f"No section has counts both in {question.name!r} and in what it is compared with. For a difference "
                "between whole sections, use vrmle.tl.compare_conditions."
            )
        if self.subjects is None:
            self._effects.append(self._effect(question))
            return
        having = set(self.subjects.of_sample[usable])
        lacking = [name for number, name in enumerate(self.subjects.names) if number not in having]
        if len(self.subjects.names) - len(lacking) < 2:
            raise ValueError(
                f"Only one subject has {question.name!r}, and two are needed. Leave {option('subject')} out to test "
                "its tissue."
            )
        if lacking:
            reason = f"The subjects {lacking} lack {question.name!r} or what it is compared with, and are left out."
            self._left_out.append(LeftOut(reason))

    def _effect(self, question: Question) -> Effect:
        graph = self.problem.graph
        design = np.column_stack([self.problem.design.covariates, question.others, question.x])
        design = np.nan_to_num(design)[graph.order]
        library = self._library[graph.order]
        kept = Regression(graph.piece, design, library).kept
        if not kept[-1]:
            raise ValueError(
                f"{question.name!r} cannot be told from the covariates, or from the levels of separate pieces of "
                "tissue. Turn the covariates off with vrmle.pp.covariates, or join the pieces."
            )
        check_degrees_of_freedom(int((library > 0).sum() - kept.sum()) - graph.n_pieces, graph.n_pieces)
        columns = [self._term(values) for values in design.T[kept]]
        if question.ends is not None:
            knots = folds.on_knots(design[:, -1])
            return Effect(columns, lambda k: k[:, None] * knots)
        compared = np.maximum(1 - question.others.sum(axis=1), 0)[graph.order]
        return Effect(columns, lambda k: (np.abs(k) * compared)[:, None])

    def _term(self, values: np.ndarray) -> int:
        """Questions share their terms, each of which costs a solve at every rung."""
        for number, term in enumerate(self._terms):
            if np.array_equal(term, values):
                return number
        self._terms.append(values)
        return len(self._terms) - 1

    def _bands(self, question: Question, matrix: sparse.csr_matrix) -> Bands:
        sample = self.problem.layout.sample
        n_bands = max(question.band.max() + 1, 2)
        shape = sample.max() + 1, n_bands
        # Units that are in no band go to a last group, which is dropped.
        spare = np.prod(shape)
        group = np.where((question.band >= 0) & (self._library > 0), sample * n_bands + question.band, spare)
        depth = np.bincount(group, self._library, spare + 1)[:-1]
        x = question.band if question.ends is None else np.nan_to_num(question.x)
        places = np.bincount(group, self._library * x, spare + 1)[:-1] / np.maximum(depth, 1e-300)
        counts = np.zeros((spare + 1, matrix.shape[1]))
        counts[: group.max() + 1] = np.maximum(column_sums(matrix, group), 0)
        return Bands(counts[:-1].reshape(*shape, matrix.shape[1]), depth.reshape(shape), places.reshape(shape))

    def _test(self, matrix: sparse.csr_matrix, mapper: Mapper) -> dict[str, pd.DataFrame]:
        """The tables of an answer, for these counts of the units' genes."""
        if self.subjects is None:
            slopes = self._field.run(matrix, np.column_stack(self._terms), self._effects, mapper)
            each = [self._in_tissue(*pair, matrix) for pair in zip(self.questions, slopes, strict=True)]
        else:
            each = mapper(lambda question: self._between_subjects(self._bands(question, matrix)), self.questions)
        return {name: pd.concat([tables[name] for tables in each], ignore_index=True) for name in each[0]}

    def _in_tissue(self, question: Question, found: Slopes, matrix: sparse.csr_matrix) -> dict[str, pd.DataFrame]:
        bands = self._bands(question, matrix)
        pooled, variance = bands.pooled_fold()
        if question.ends is None:
            columns = _fold_columns(pooled, *folds.local_fold(found))
        else:
            columns = {"log2_fold": folds.exponential_fold(found) / _BITS}
        pval = np.where(bands.counts.sum(axis=(0, 1)) > 1, found.pval, np.nan)
        return {"results": self._table(columns, pval, found.slope, pooled, np.sqrt(variance))}

    def _between_subjects(self, bands: Bands) -> dict[str, pd.DataFrame]:
        assert self.subjects is not None
        values = {}
        variances = []
        for number, name in enumerate(self.subjects.names):
            own = bands.only(self.subjects.of_sample == number)
            if own.has_contrast.any():
                fold, variance = own.pooled_fold()
                values[keys.safe_key(name)] = np.where(own.expected_at_rarer_end() >= _LEAST_EXPECTED, fold, np.nan)
                variances.append(variance)
        by_subject = pd.DataFrame(values)
        abundance = np.log1p(bands.counts.sum(axis=(0, 1)))
        study = Study.of_contrasts(len(values))
        test = compare_units(by_subject.to_numpy(), np.transpose(variances), study, abundance)

        pooled, variance = bands.pooled_fold()
        mean = test.effects[:, 0]
        reach = test.reach[:, 0]
        fold = np.where(np.isfinite(mean), mean, pooled)
        columns = _fold_columns(fold, fold, mean - reach, mean + reach) | {"n_subjects": by_subject.count(axis=1)}
        results = self._table(columns, test.pval[:, 0], fold, fold, np.sqrt(variance))
        return {"results": results, "by_subject": by_subject / _BITS}

    def _table(
        self, columns: dict[str, Any], pval: np.ndarray, change: np.ndarray, pooled: np.ndarray, error: np.ndarray
    ) -> pd.DataFrame:
        """Genes are ordered by the pooled fold, less three of its counting errors, since few tiles cap the p-value."""
        size = np.sign(pooled) * np.maximum(np.abs(pooled) - 3 * error, 0) / _BITS
        table = pd.DataFrame(columns | {"pval": pval, "change": change, "size": size})
        return table.assign(gene=self._units.genes.to_numpy(object), pval_adj=benjamini_hochberg(pval))


def _fold_columns(*values: np.ndarray) -> dict[str, np.ndarray]:
    names = ("log2_fold", "log2_fold_local", "log2_fold_local_low", "log2_fold_local_high")
    return {name: each / _BITS for name, each in zip(names, values, strict=True)}


def unrelated_null(
    problem: Problem, subjects: Subjects | None, n_genes: int, n_jobs: int | None, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The p-values of the real genes against each kind of unrelated region.

    Genes share anatomy, so it takes many draws.
    """
    whole = Units.of(problem)
    some = np.sort(rng.permutation(len(whole.genes))[: max(n_genes // _LEAST_DRAWS, 10 * LANES)])
    units = Units(problem, whole.genes[some], whole.matrix[:, some].sorted_indices(), whole.rows, whole.samples)
    n_draws = max(_LEAST_DRAWS, math.ceil(n_genes / len(some)))

    def draw(kind: str) -> Question:
        drawn = draw_unrelated(kind, problem.layout.xy, problem.layout.sample, rng)
        if kind == "landmarks":
            return along_axis(kind, drawn, problem.exposure)
        return Regions.of_labels(drawn.astype(int) - 1, [kind]).question(0, None)

    found = {}
    with threads(n_jobs) as mapper, progress(len(UNRELATED), "Calibrating", "kind") as bar:
        for kind in UNRELATED:
            answer = Contrasts(units, [draw(kind) for _ in range(n_draws)], subjects).answer(mapper)
            found[kind] = answer.tables["results"]["pval"].dropna().to_numpy()
            bar.update()
    return found
