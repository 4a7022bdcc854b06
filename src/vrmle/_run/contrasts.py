"""Answer questions about regions and axes: in the tissue at hand, or between subjects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.layout import Layout
from vrmle._core.icar.contrast import Effect, FieldTest
from vrmle._core.icar.model import check_degrees_of_freedom
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.log import logger
from vrmle._core.mapper import Mapper
from vrmle._core.options import option
from vrmle._core.stats import folds
from vrmle._core.stats.conditions import Study, fit_subjects
from vrmle._core.stats.fdr import benjamini_hochberg
from vrmle._core.stats.folds import Bands
from vrmle._core.stats.moderated import moderate
from vrmle._core.stats.nulls import UNRELATED, draw_unrelated
from vrmle._core.stats.regression import Regression
from vrmle._data import keys
from vrmle._data.building.design import inputs_of
from vrmle._data.reading.features import genes_alone
from vrmle._data.reading.questions import Question, Regions, along_axis
from vrmle._data.reading.study import label_of_samples
from vrmle._run.problem import Problem
from vrmle._run.threads import progress, threads

#: A subject's fold is used if either side would have this many counts. With fewer it is mostly the half counts added.
_LEAST_EXPECTED = 2
#: An axis that is under this many times finer than the whole tissue is a single ramp.
_RAMP = 2.2
_LEAST_DRAWS = 20
_BITS = np.log(2)


@dataclass(frozen=True)
class Subjects:
    of_sample: np.ndarray
    names: list[str]


def read_subjects(data: AnnData, layout: Layout, subject: str | None) -> Subjects | None:
    if subject is None:
        return None
    if len(layout.members) < 2:
        raise ValueError(
            f"There is one sample, and {option('subject')} compares several. Name the column of sections with "
            f"{option('library_key')}, or leave it out."
        )
    return Subjects(*label_of_samples(data, layout, subject, "subject"))


@dataclass(frozen=True)
class Answer:
    #: A row for each gene. ``change`` has the sign of what was tested, and ``size`` is the pooled fold less its doubt.
    table: pd.DataFrame
    #: Each subject's log₂ fold, (genes, subjects), if there are subjects.
    by_subject: pd.DataFrame | None = None


class Contrasts:
    """Some questions of one problem. Those that cannot be answered are ``left_out``, each with its reason."""

    def __init__(self, problem: Problem, questions: list[Question], subjects: Subjects | None) -> None:
        self.problem, self._subjects = problem, subjects
        self.left_out: list[str] = []
        self.notes: list[str] = []
        # All questions hold out the same units.
        self._library = problem.library * np.isfinite(questions[0].x)
        self._terms: list[np.ndarray] = []
        self._effects: list[Effect] = []
        self.questions = []
        for question in questions:
            try:
                self._prepare(question)
                self.questions.append(question)
            except ValueError as error:
                self.left_out.append(str(error))
        if not self.questions:
            raise ValueError(self.left_out[-1])
        if subjects is None and (adjusted := inputs_of(problem.design.recipe)):
            logger.info(f"Allowing for the covariates that are in force, such as {adjusted[-1]!r}.")
        if subjects is None and len(problem.layout.members) > 1:
            self.notes.append(
                f"The sections are tested together as tissue, so the result holds for "
                "these sections only. To speak of the animals or patients that they came from, pass "
                f"{option('subject')}."
            )
        if subjects is None and questions[0].ends and self._field.waves_across(self._terms[-1]) < _RAMP:
            self.notes.append(
                f"{questions[0].name!r} is a single ramp across the tissue, which can hardly be told from a broad "
                f"random pattern, so few genes will be found. Several structures, a smaller {option('max_distance')} "
                "or several subjects give more information."
            )

    @cached_property
    def _field(self) -> FieldTest:
        problem, order = self.problem, self.problem.graph.order
        layout = problem.layout
        return FieldTest(
            problem.graph, problem.rows[order], self._library[order], layout.local[order], layout.sample[order]
        )

    def _prepare(self, question: Question) -> None:
        usable = self.bands(question, self.problem.matrix[:, :0]).has_contrast
        if not usable.any():
            raise ValueError(
                f"No section has counts both in {question.name!r} and in what it is compared with. For a difference "
                "between whole sections, use vrmle.tl.compare_conditions."
            )
        if self._subjects is None:
            self._effects.append(self._effect(question))
            return
        lacking = [
            name
            for number, name in enumerate(self._subjects.names)
            if not usable[self._subjects.of_sample == number].any()
        ]
        if len(self._subjects.names) - len(lacking) < 2:
            raise ValueError(
                f"Only one subject has {question.name!r}, and two are needed. Leave {option('subject')} out to test "
                "its tissue."
            )
        if lacking:
            self.left_out.append(
                f"The subjects {lacking} lack {question.name!r} or what it is compared with, and are left out."
            )

    def _effect(self, question: Question) -> Effect:
        graph = self.problem.graph
        design = np.nan_to_num(np.column_stack([self.problem.design.covariates, question.others, question.x]))[
            graph.order
        ]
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

    def bands(self, question: Question, matrix: sparse.csr_matrix) -> Bands:
        layout, n_bands = self.problem.layout, max(question.band.max() + 1, 2)
        shape = len(layout.members), n_bands
        group = np.where(
            (question.band >= 0) & (self._library > 0), layout.sample * n_bands + question.band, np.prod(shape)
        )
        depth = np.bincount(group, self._library, np.prod(shape) + 1)[:-1]
        x = question.band if question.ends is None else np.nan_to_num(question.x)
        places = np.bincount(group, self._library * x, np.prod(shape) + 1)[:-1] / np.maximum(depth, 1e-300)
        counts = np.zeros((np.prod(shape) + 1, matrix.shape[1]))
        counts[: group.max() + 1] = np.maximum(column_sums(matrix, group), 0)
        return Bands(counts[:-1].reshape(*shape, matrix.shape[1]), depth.reshape(shape), places.reshape(shape))

    def answer(self, matrix: sparse.csr_matrix, mapper: Mapper) -> list[Answer]:
        """For each question, about the genes of ``matrix``, whose rows are the problem's units."""
        if self._subjects is not None:
            return mapper(lambda question: self._between_subjects(self.bands(question, matrix)), self.questions)
        slopes = self._field.run(matrix, np.column_stack(self._terms), self._effects, mapper)
        answers = []
        for question, found in zip(self.questions, slopes, strict=True):
            bands = self.bands(question, matrix)
            pooled, variance = bands.pooled_fold()
            if question.ends is None:
                columns = _fold_columns(pooled, *folds.local_fold(found))
            else:
                columns = {"log2_fold": folds.exponential_fold(found) / _BITS}
            pval = np.where(bands.counts.sum(axis=(0, 1)) > 1, found.pval, np.nan)
            answers.append(Answer(_table(columns, pval, found.slope, pooled, np.sqrt(variance))))
        return answers

    def _between_subjects(self, bands: Bands) -> Answer:
        assert self._subjects is not None
        values, variances = {}, []
        for number, name in enumerate(self._subjects.names):
            own = bands.only(self._subjects.of_sample == number)
            if own.has_contrast.any():
                fold, variance = own.pooled_fold()
                values[keys.safe_key(name)] = np.where(own.expected_at_rarer_end() >= _LEAST_EXPECTED, fold, np.nan)
                variances.append(variance)
        by_subject = pd.DataFrame(values)
        abundance = np.log1p(bands.counts.sum(axis=(0, 1)))
        test = moderate(
            fit_subjects(by_subject.to_numpy(), np.transpose(variances), Study.of_contrasts(len(values)), abundance)
        )
        (pooled, variance), mean, reach = bands.pooled_fold(), test.effects[:, 0], test.reach[:, 0]
        fold = np.where(np.isfinite(mean), mean, pooled)
        columns = _fold_columns(fold, fold, mean - reach, mean + reach) | {"n_subjects": by_subject.count(axis=1)}
        return Answer(_table(columns, test.pval[:, 0], fold, fold, np.sqrt(variance)), by_subject / _BITS)


def _fold_columns(*values: np.ndarray) -> dict[str, np.ndarray]:
    names = ("log2_fold", "log2_fold_local", "log2_fold_local_low", "log2_fold_local_high")
    return {name: each / _BITS for name, each in zip(names, values, strict=True)}


def _table(
    columns: dict[str, Any], pval: np.ndarray, change: np.ndarray, pooled: np.ndarray, error: np.ndarray
) -> pd.DataFrame:
    """Genes are ordered by the pooled fold, less three of its counting errors, since few tiles cap the p-value."""
    size = np.sign(pooled) * np.maximum(np.abs(pooled) - 3 * error, 0) / _BITS
    return pd.DataFrame(columns | {"pval": pval, "change": change, "size": size})


def with_fdr(table: pd.DataFrame, genes: pd.Index) -> pd.DataFrame:
    return table.assign(gene=genes.to_numpy(object), pval_adj=benjamini_hochberg(table["pval"].to_numpy()))


def unrelated_null(
    problem: Problem, subjects: Subjects | None, n_genes: int, n_jobs: int | None, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The p-values of the real genes against each kind of unrelated region.

    Genes share anatomy, so it takes many draws.
    """
    layout, matrix = problem.layout, genes_alone(problem.sources.adata, problem.matrix)[1]
    matrix = matrix[
        :, np.sort(rng.permutation(matrix.shape[1])[: max(n_genes // _LEAST_DRAWS, 10 * LANES)])
    ].sorted_indices()
    found = {}
    with threads(n_jobs) as mapper, progress(len(UNRELATED), "Calibrating", "kind") as bar:
        for kind in UNRELATED:
            drawn = [
                draw_unrelated(kind, layout.xy, layout.sample, rng)
                for _ in range(max(_LEAST_DRAWS, -(-n_genes // matrix.shape[1])))
            ]
            questions = [
                along_axis(kind, each, problem.library)
                if kind == "landmarks"
                else Regions.of_labels(each.astype(int) - 1, [kind]).question(0, None)
                for each in drawn
            ]
            answers = Contrasts(problem, questions, subjects).answer(matrix, mapper)
            found[kind] = np.concatenate([answer.table["pval"].dropna() for answer in answers])
            bar.update()
    return found
