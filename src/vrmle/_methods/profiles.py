"""Each gene's share in bands along an axis, for plots and for ``half_distance``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from vrmle._core.geometry.tiles import Tiler
from vrmle._core.linalg.margins import margins
from vrmle._core.stats.folds import half_way
from vrmle._data.building.measure import SCALE
from vrmle._data.problem import Problem
from vrmle._data.reading.questions import N_BANDS, Question
from vrmle._data.reading.study import Subjects

_TILES = 16


@dataclass(frozen=True)
class Profiles:
    #: The mean value of the axis in each band.
    places: np.ndarray
    #: Counts per 10,000 transcripts, and half the width of their 95% interval: (genes, bands).
    share: np.ndarray
    reach: np.ndarray

    def stored(self) -> dict[str, np.ndarray]:
        """Each with a row for each gene, and as many columns as there can be bands."""
        parts = {"places": np.broadcast_to(self.places, self.share.shape), "profile": self.share, "reach": self.reach}
        spare = (0, 0), (0, N_BANDS - len(self.places))
        return {
            name: np.pad(values.astype(np.float32), spare, constant_values=np.nan) for name, values in parts.items()
        }

    def half_distance(self, change: np.ndarray) -> np.ndarray:
        return half_way(self.share, self.places, change)


def profiles_along(
    problem: Problem, question: Question, matrix: sparse.csr_matrix, subjects: Subjects | None
) -> Profiles:
    """Sections are brought to one level first.

    The interval comes from how subjects, or else tiles of tissue, disagree.
    """
    assert question.ends is not None
    layout = problem.layout
    used = question.band >= 0
    n_bands = question.band.max() + 1
    library = problem.exposure * used
    band = np.maximum(question.band, 0)
    part = (
        Tiler(layout.local, layout.sample).cut(library, _TILES)
        if subjects is None
        else subjects.of_sample[layout.sample]
    )
    cell, cells = pd.factorize((part * n_bands + band) * len(layout.members) + layout.sample)
    part_and_band, sample = np.divmod(cells, len(layout.members))
    counts = margins(matrix, used, np.ones(matrix.shape[1]), cell)[1]
    depth = np.bincount(cell, library)

    def pooled(values: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
        return sparse.csr_matrix((np.ones(len(group)), (group, np.arange(len(group)))), (count, len(group))) @ values

    level = (
        pooled(counts, sample, len(layout.members)) / np.maximum(np.bincount(layout.sample, library), 1e-300)[:, None]
    )
    n_parts = part.max() + 1
    observed, expected = (
        pooled(each, part_and_band, n_parts * n_bands).reshape(n_parts, n_bands, -1)
        for each in (counts, depth[:, None] * level[sample])
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        fold = observed.sum(axis=0) / expected.sum(axis=0)
        scatter = ((observed - fold * expected) ** 2).sum(axis=0) * n_parts / max(n_parts - 1, 1)
        error = np.sqrt(np.maximum(scatter, observed.sum(axis=0))) / expected.sum(axis=0)
    mean = SCALE * counts.sum(axis=0) / library.sum()
    near, far = question.ends
    x = np.bincount(band, library * np.nan_to_num(question.x)) / np.maximum(np.bincount(band, library), 1e-300)
    return Profiles(
        near + x * (far - near), (mean * fold).T, (special.stdtrit(max(n_parts - 1, 1), 0.975) * mean * error).T
    )
