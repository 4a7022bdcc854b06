"""From each section's strength of pattern to a comparison of subjects. docs/conditions.md has the method."""

from dataclasses import dataclass

import numpy as np

from vrmle._core.stats.moderated import LinearFits, Moderated, fit_linear, moderate

#: A gene with fewer counts than this in a section has no strength there.
LEAST_COUNTS = 10
#: Below about this squared coefficient of variation, strengths are compared by their difference and not by their ratio.
_FLOOR = 0.01
_GENES = 1000  # fitted at a time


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

    @property
    def n_effects(self) -> int:
        return int(self.condition.max())

    @property
    def is_paired(self) -> bool:
        """Whether every subject is seen in more than one condition."""
        return bool(np.bincount(self.subject).min() > 1)

    @property
    def design(self) -> np.ndarray:
        """A level for each subject if all are paired, or else one level; then each condition's effect."""
        levels = self.subject if self.is_paired else 0 * self.subject
        return np.hstack([np.eye(levels.max() + 1)[levels], np.eye(self.n_effects + 1)[self.condition, 1:]])

    def pool(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis, of sections, into units."""
        return values @ np.eye(len(self.subject))[self.unit_of_section]


@dataclass(frozen=True)
class Comparison:
    #: Each unit's log₂ strength, (genes, units).
    values: np.ndarray
    test: Moderated


def compare(sections: Sections, study: Study) -> Comparison:
    values, noise = _log_strengths(sections)
    known = np.isfinite(values)
    values, noise = np.where(known, values, 0), np.where(known, noise, 1)
    # Sections of one subject differ by more than their noise, so a deep one does not outweigh the rest entirely.
    weights = known / (noise + _between_sections(values, noise, known, study))
    precision = study.pool(weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        means, variances = study.pool(weights * values) / precision, 1 / precision
    return Comparison(means, moderate(fit_subjects(means, variances, study)))


def _log_strengths(sections: Sections) -> tuple[np.ndarray, np.ndarray]:
    """log₂ of the coefficient of variation, damped near zero; and its variance from counting noise.

    A plain logarithm would turn the greater noise of shallow sections into a bias. This one is straight over the range
    of the gene's noise in its noisier sections, whatever their condition.
    """
    known = (sections.counts >= LEAST_COUNTS) & np.isfinite(sections.squared_cv) & np.isfinite(sections.error)
    squared, error = np.where(known, sections.squared_cv, 0), np.where(known, sections.error, 0)
    n_known = np.maximum(known.sum(axis=1, keepdims=True), 1)
    upper_quartile = np.take_along_axis(-np.sort(-error, axis=1), n_known // 4, axis=1)
    floor = _FLOOR + 2 * upper_quartile
    values = np.log2((squared + np.hypot(squared, floor)) / 2) / 2
    # The slope is taken at the gene's typical strength: a section's own would favour those that are strong by chance.
    slope = 1 / (2 * np.log(2) * np.hypot(squared.sum(axis=1, keepdims=True) / n_known, floor))
    return np.where(known, values, np.nan), (slope * error) ** 2 + 1e-6


def _between_sections(values: np.ndarray, noise: np.ndarray, known: np.ndarray, study: Study) -> float:
    """The variance between sections of one unit, beyond their noise, pooled over genes."""
    n = np.maximum(study.pool(known), 1)
    means, share = (study.pool(values) / n)[:, study.unit_of_section], (1 - 1 / n)[:, study.unit_of_section] * known
    df = share.sum()
    return max(float((known * (values - means) ** 2 - share * noise).sum() / df), 0) if df else 0.0


def fit_subjects(means: np.ndarray, variances: np.ndarray, study: Study) -> LinearFits:
    """Subjects differ by more than their sections say. How much, and how alike one is in two conditions, is pooled."""
    design, n = study.design, len(study.subject)
    variances = np.where(np.isfinite(means), variances, 0)
    plain = _in_parts(means, design, np.ones(means.shape), np.zeros((n, n)), study.n_effects)
    used = plain.df > 0
    if not used.any():
        return plain
    typical_noise = (variances.sum(axis=1) / np.maximum(np.isfinite(means).sum(axis=1), 1))[used].mean()
    total = plain.variance[used].mean()
    between = max(total - typical_noise, total / 10, 1e-12)
    same = (study.subject[:, None] == study.subject) & ~np.eye(n, dtype=bool)
    shared = 0.0
    if same.any() and not study.is_paired:
        residuals, known = np.nan_to_num(plain.residuals[used]), np.isfinite(plain.residuals[used])
        products = (residuals.T @ residuals)[same].sum() / max((known.T.astype(float) @ known)[same].sum(), 1)
        shared = float(np.clip(products / max((residuals**2).sum() / known.sum(), 1e-300) * total, 0, 0.95 * between))
    return _in_parts(means, design, variances + between, shared * same, study.n_effects)


def _in_parts(
    means: np.ndarray, design: np.ndarray, diagonal: np.ndarray, rest: np.ndarray, n_effects: int
) -> LinearFits:
    size = max(1, min(_GENES, 10_000_000 // rest.size))
    parts = [
        fit_linear(
            means[at : at + size], design, diagonal[at : at + size, :, None] * np.eye(len(rest)) + rest, n_effects
        )
        for at in range(0, len(means), size)
    ]
    return LinearFits(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})
