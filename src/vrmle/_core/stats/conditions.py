"""From each section's strength of pattern to a comparison of subjects. docs/conditions.md has the method."""

from dataclasses import dataclass

import numpy as np

from vrmle._core.stats.moderated import Moderated, fit_linear, moderate, trend, variance_beyond_noise
from vrmle._core.stats.strata import compare_in_strata

#: A gene with fewer counts than this in a section has no strength there.
LEAST_COUNTS = 10
#: Below about this squared coefficient of variation, strengths are compared by their difference and not by their ratio.
_FLOOR = 0.01
#: With fewer counts to expect, a unit's share is mostly the half count that is added to it, and follows its depth.
_LEAST_EXPECTED = 1


@dataclass(frozen=True)
class Sections:
    """Each is (genes, sections). A large section counts as several."""

    #: The squared coefficient of variation, without bias, so that it can be negative.
    squared_cv: np.ndarray
    #: Its standard error from counting noise, if the gene had no pattern.
    error: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True)
class Study:
    """The unit of comparison is a subject in a condition. The reference is condition zero."""

    unit_of_section: np.ndarray
    subject: np.ndarray
    condition: np.ndarray
    #: (units, columns). A subject whose sections differ in these is several units.
    covariates: np.ndarray

    @classmethod
    def of_contrasts(cls, n_subjects: int) -> "Study":
        """Each subject gives one difference, and the effect is their mean."""
        return cls(
            np.arange(n_subjects), np.arange(n_subjects), np.ones(n_subjects, dtype=np.intp), np.empty((n_subjects, 0))
        )

    @property
    def n_effects(self) -> int:
        return int(self.condition.max())

    @property
    def is_paired(self) -> bool:
        """Whether every subject is seen in several conditions, and every effect shows within subjects."""
        pairs = np.unique(np.column_stack([self.subject, self.condition]), axis=0)
        if np.bincount(pairs[:, 0])[self.subject].min() < 2:
            return False
        others = np.hstack([self.of_subjects, self.covariates])
        rank = np.linalg.matrix_rank
        return bool(rank(np.hstack([others, self._effects])) == rank(others) + self.n_effects)

    @property
    def is_mixed(self) -> bool:
        """Whether some subject is several units, and yet some effect lies between subjects."""
        return len(np.unique(self.subject)) < len(self.subject) and not self.is_paired

    @property
    def of_subjects(self) -> np.ndarray:
        """A column of indicators for each subject."""
        return np.eye(self.subject.max() + 1)[self.subject]

    @property
    def _effects(self) -> np.ndarray:
        return np.eye(self.n_effects + 1)[self.condition, 1:]

    @property
    def design(self) -> np.ndarray:
        """A level for each subject if all are paired, or else one level; the covariates; then the effects."""
        if self.condition.all():  # differences, which have no reference
            return np.ones((len(self.subject), 1))
        levels = self.of_subjects if self.is_paired else np.ones((len(self.subject), 1))
        return np.hstack([levels, self.covariates, self._effects])

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis, of sections, into units."""
        return values @ np.eye(len(self.subject))[self.unit_of_section]


@dataclass(frozen=True)
class Comparison:
    #: Each unit's log₂ strength or share, (genes, units).
    values: np.ndarray
    test: Moderated


def compare(sections: Sections, study: Study) -> Comparison:
    values, noise = _log_strengths(sections)
    known = np.isfinite(values)
    values = np.where(known, values, 0)
    noise = np.where(known, noise, 1)
    # Sections of one subject differ by more than their noise, so a deep one does not outweigh the rest entirely.
    typical = values.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    weights = known / (noise + _between_sections(values, noise, known, study, typical)[:, None])
    precision = study.pool(weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = study.pool(weights * values) / precision
        variances = 1 / precision
    return Comparison(means, compare_units(means, variances, study, typical))


def compare_shares(counts: np.ndarray, depth: np.ndarray, study: Study) -> Comparison:
    """The same model on each unit's log₂ share, from ``counts`` (genes, units) and the units' library sizes."""
    shares = (np.maximum(counts, 0) + 0.5) / (depth + 1)
    # A unit's counting noise is taken at the gene's overall share. Its own would favour those that are high by chance.
    expected = np.outer(np.maximum(counts.sum(axis=1), 0) / depth.sum(), depth)
    values = np.where(expected >= _LEAST_EXPECTED, np.log2(shares), np.nan)
    noise = 1 / (expected + 0.5) / np.log(2) ** 2
    return Comparison(np.log2(shares), compare_units(values, noise, study, np.log1p(expected.mean(axis=1))))


def _log_strengths(sections: Sections) -> tuple[np.ndarray, np.ndarray]:
    """log₂ of the coefficient of variation, damped near zero; and its variance from counting noise.

    A plain logarithm would turn the greater noise of shallow sections into a bias. This one is straight over the range
    of the gene's noise in its noisier sections, whatever their condition.
    """
    known = (sections.counts >= LEAST_COUNTS) & np.isfinite(sections.squared_cv) & np.isfinite(sections.error)
    squared = np.where(known, sections.squared_cv, 0)
    error = np.where(known, sections.error, 0)
    n_known = np.maximum(known.sum(axis=1, keepdims=True), 1)
    upper_quartile = np.take_along_axis(-np.sort(-error, axis=1), n_known // 4, axis=1)
    floor = _FLOOR + 2 * upper_quartile
    values = np.log2((squared + np.hypot(squared, floor)) / 2) / 2
    # The slope is taken at the gene's typical strength: a section's own would favour those that are strong by chance.
    slope = 1 / (2 * np.log(2) * np.hypot(squared.sum(axis=1, keepdims=True) / n_known, floor))
    return np.where(known, values, np.nan), (slope * error) ** 2 + 1e-6


def _between_sections(
    values: np.ndarray, noise: np.ndarray, known: np.ndarray, study: Study, typical: np.ndarray
) -> np.ndarray:
    """The variance between sections of one unit, beyond their noise, pooled over genes of like strength."""
    n = np.maximum(study.pool(known), 1)
    means = (study.pool(values) / n)[:, study.unit_of_section]
    share = (1 - 1 / n)[:, study.unit_of_section] * known
    return np.maximum(trend(typical, (known * (values - means) ** 2 - share * noise).sum(axis=1), share.sum(axis=1)), 0)


def compare_units(values: np.ndarray, noise: np.ndarray, study: Study, typical: np.ndarray) -> Moderated:
    """Test the effects on the units' ``values``, (genes, units), which have the variances ``noise`` from counting.

    Subjects differ by more than that. How much more is pooled over genes that are alike in ``typical``.
    """
    noise = np.where(np.isfinite(values), noise, 0)
    if study.is_mixed:
        return compare_in_strata(values, noise, study.design, study.of_subjects, study.n_effects, typical)
    plain = fit_linear(values, study.design, np.ones(values.shape), study.n_effects)
    beyond = variance_beyond_noise(plain, values, noise, typical)
    return moderate(fit_linear(values, study.design, noise + beyond[:, None], study.n_effects))
