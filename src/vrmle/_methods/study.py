"""Rank the genes of several samples by what those agree on."""

import numpy as np
import pandas as pd

from vrmle._core.stats.consensus import agreed_score
from vrmle._data.problem import Problem
from vrmle._methods.spatial_test import SpatialTest
from vrmle._parallel.threads import threads


def test_alone(problem: Problem, genes: np.ndarray, n_jobs: int | None) -> pd.DataFrame:
    """The screen's test without its fits."""
    problem.model()  # refuses a sample that is too small for a screen
    if problem.has_counts and not problem.exposure.any():
        raise ValueError("It has no counts.")
    with threads(n_jobs) as mapper:
        return SpatialTest(problem).run(problem.sources.matrix, mapper, genes)


def score_of_study(
    problem: Problem, pooled: np.ndarray, samples: list[pd.DataFrame], is_sound: np.ndarray
) -> np.ndarray:
    """From each sample's own table. The ``pooled`` score stays if hardly any sample can be screened alone."""
    layout = problem.layout
    is_used = is_sound & np.array([table["score"].notna().any() for table in samples])
    if is_used.sum() < max(2, is_sound.sum() / 2):
        return pooled
    # A pattern's score grows with the counts in a unit, and with the root of the number of units.
    power = np.sqrt(np.bincount(layout.sample))
    if problem.has_counts:
        library = np.where(problem.set_aside, 0, np.asarray(problem.design.library))
        power = np.bincount(layout.sample, library) / power
    scores = np.column_stack([table["score"] for table in samples])
    return np.where(np.isnan(pooled), np.nan, agreed_score(scores[:, is_used], np.maximum(power[is_used], 1e-9)))
