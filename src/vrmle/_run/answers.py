"""The tables of regions and gradients: of bins or spots, or of each cell type in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.log import logger, warn
from vrmle._core.mapper import Mapper
from vrmle._data.keeping.entries import categorised
from vrmle._data.reading.annotations import UNLABELLED
from vrmle._data.reading.features import genes_alone, is_gene
from vrmle._data.reading.questions import Question, Regions, along_axis
from vrmle._run.cell_types import TypeBins, Typed, each_type, tell_skipped
from vrmle._run.contrasts import Contrasts, Subjects, with_fdr
from vrmle._run.problem import Problem
from vrmle._run.profiles import profiles_along
from vrmle._run.smoothing import SCALE
from vrmle._run.verdicts import CHANGE_VERDICTS, judge_changes

#: A type needs this many cells on either side of a comparison.
_LEAST_CELLS = 20


@dataclass(frozen=True)
class Found:
    #: ``results``, and any tables or arrays that have a row for each of its rows.
    parts: dict[str, Any]
    #: What limits the result as a whole, and what was left out of it.
    notes: list[str]
    left_out: list[str]

    def tell(self) -> dict[str, Any]:
        """Warn of the notes, and return all that is to be stored."""
        for note in (notes := list(dict.fromkeys([*self.notes, *self.left_out]))):
            warn(note)
        return self.parts | {"notes": notes}


def answer_regions(
    problem: Problem, questions: list[Question], subjects: Subjects | None, mapper: Mapper, own: TypeBins | None = None
) -> Found:
    contrasts = Contrasts(problem, questions, subjects)
    parts = _answered(contrasts, mapper, own)
    groups = np.repeat(
        [question.name for question in contrasts.questions], len(parts["results"]) // len(contrasts.questions)
    )
    parts["results"]["group"] = groups.astype(object)
    for name, matrix in _counts_and_leak(own).items():
        bands = [contrasts.bands(question, matrix) for question in contrasts.questions]
        shares = np.hstack([SCALE * each.counts.sum(axis=0) / each.depth.sum(axis=0)[:, None] for each in bands])
        parts["results"][[f"{name}_outside", f"{name}_inside"]] = shares.T
    return Found(parts, contrasts.notes, contrasts.left_out)


def answer_gradient(
    problem: Problem, question: Question, subjects: Subjects | None, mapper: Mapper, own: TypeBins | None = None
) -> Found:
    contrasts = Contrasts(problem, [question], subjects)
    parts = _answered(contrasts, mapper, own)
    profiles = profiles_along(problem, question, _genes(problem, own)[1], subjects)
    parts["results"]["half_distance"] = profiles.half_distance(parts["results"]["change"].to_numpy())
    if own is not None:
        parts["leak"] = profiles_along(problem, question, own.guard.leak.counts, subjects).stored()["profile"]
    return Found(parts | profiles.stored(), contrasts.notes, contrasts.left_out)


def _genes(problem: Problem, own: TypeBins | None) -> tuple[pd.Index, sparse.csr_matrix]:
    """A type's bins number their genes, and its controls are dropped at the end."""
    return (
        genes_alone(problem.sources.adata, problem.matrix)
        if own is None
        else (pd.RangeIndex(problem.matrix.shape[1]), problem.matrix)
    )


def _counts_and_leak(own: TypeBins | None) -> dict[str, sparse.csr_matrix]:
    return {} if own is None else {"share": own.problem.matrix, "leak": own.guard.leak.counts}


def _answered(contrasts: Contrasts, mapper: Mapper, own: TypeBins | None) -> dict[str, Any]:
    genes, matrix = _genes(contrasts.problem, own)
    answers = contrasts.answer(matrix, mapper)
    table = pd.concat([with_fdr(answer.table, genes) for answer in answers], ignore_index=True)
    if own is not None:

        def test(counts: sparse.csr_matrix) -> pd.DataFrame:
            return pd.concat([answer.table for answer in contrasts.answer(counts, mapper)])

        table = table.assign(**judge_changes(own, table, table.get("log2_fold_local", table["log2_fold"]), test))
    by_subject = [answer.by_subject for answer in answers if answer.by_subject is not None]
    return {"results": table} | ({"by_subject": pd.concat(by_subject, ignore_index=True)} if by_subject else {})


def regions_in_type(
    own: TypeBins, mapper: Mapper, regions: Regions, numbers: list[int], against: int | None, subjects: Subjects | None
) -> Found:
    sizes, kept, left_out = np.bincount(regions.code[own.rows], minlength=len(regions.names) + 1), [], []
    for number in numbers:
        inside, outside = sizes[number], sizes.sum() - sizes[number] if against is None else sizes[against]
        if min(inside, outside) >= _LEAST_CELLS:
            kept.append(number)
        else:
            left_out.append(
                f"It has {inside} cells in {regions.names[number]!r} and {outside} to compare them with, and each "
                f"side needs {_LEAST_CELLS}."
            )
    if not kept:
        raise ValueError(" ".join(left_out[:3]))
    shares = sparse.csc_matrix(own.means(regions.shares))
    binned = Regions(regions.names, np.asarray(shares.argmax(axis=1)).ravel(), shares)
    found = answer_regions(
        own.problem, [binned.question(number, against) for number in kept], _among(subjects, own), mapper, own
    )
    return replace(found, left_out=left_out + found.left_out)


def gradient_in_type(own: TypeBins, mapper: Mapper, name: str, values: np.ndarray, subjects: Subjects | None) -> Found:
    known = np.sort(values[own.rows][np.isfinite(values[own.rows])])
    if len(known) < 2 * _LEAST_CELLS or known[_LEAST_CELLS - 1] == known[-_LEAST_CELLS]:
        raise ValueError(
            f"Nearly all of its cells have one value of {name!r}, or none, and either end needs {_LEAST_CELLS}."
        )
    return answer_gradient(
        own.problem, along_axis(name, own.means(values), own.problem.library), _among(subjects, own), mapper, own
    )


def _among(subjects: Subjects | None, own: TypeBins) -> Subjects | None:
    return subjects and Subjects(subjects.of_sample[own.samples], subjects.names)


def within_types(
    cells: Typed, data: AnnData, work: Callable[[TypeBins, Mapper], Found], n_jobs: int | None, key: str
) -> Found:
    """The answers of all types as one. What was left out of a type goes into the table ``types``."""
    found, about = each_type(cells, range(len(cells.names)), work, n_jobs)
    about["left_out"] = [" ".join(found[name].left_out) if name in found else "" for name in about.index]
    tell_skipped(about, f"uns[{key!r}]['types']")
    if partly := list(about.index[about["left_out"] != ""]):
        logger.info(f"Some regions or subjects were left out for {partly}. The reasons are in uns[{key!r}]['types'].")

    table = pd.concat([each.parts["results"].assign(cell_type=name) for name, each in found.items()], ignore_index=True)
    numbers, parts = table["gene"].to_numpy(np.intp), {}
    keep = is_gene(data)[numbers]
    table = categorised(table, cell_type=list(found), verdict=CHANGE_VERDICTS, source=[*cells.names, UNLABELLED])
    for name in next(iter(found.values())).parts:
        each = [one.parts[name] for one in found.values()]
        joined = (
            table.assign(gene=data.var_names.to_numpy(object)[numbers])
            if name == "results"
            else pd.concat(each)
            if isinstance(each[0], pd.DataFrame)
            else np.concatenate(each)
        )
        parts[name] = joined[keep].reset_index(drop=True) if isinstance(joined, pd.DataFrame) else joined[keep]
    return Found(
        parts | {"types": about}, list(dict.fromkeys(note for each in found.values() for note in each.notes)), []
    )
