"""From each section's strength of pattern to a comparison of subjects. docs/conditions.md has the method."""

from dataclasses import dataclass

import numpy as np

from vrmle._core.linalg.blocks import split
from vrmle._core.stats.moderated import LinearFits, Moderated, fit_linear, moderate

#: A gene with fewer counts than this in a section has no strength there.
LEAST_COUNTS = 10
#: Below about this squared coefficient of variation, strengths are compared by their difference and not by their ratio.
_FLOOR = 0.01
#: With fewer counts to expect, a unit's share is mostly the half count that is added to it, and follows its depth.
_LEAST_EXPECTED = 1
#: Variances are pooled over at least this many genes.
_GENES_A_STEP = 25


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
        """Whether every subject is seen in more than one condition."""
        pairs = np.unique(np.column_stack([self.subject, self.condition]), axis=0)
        return bool(np.bincount(pairs[:, 0])[self.subject].min() > 1)

    @property
    def design(self) -> np.ndarray:
        """A level for each subject if all are paired, or else one level; the covariates; then the effects."""
        if self.condition.all():  # differences, which have no reference
            return np.ones((len(self.subject), 1))
        levels = self.subject if self.is_paired else 0 * self.subject
        return np.hstack(
            [np.eye(levels.max() + 1)[levels], self.covariates, np.eye(self.n_effects + 1)[self.condition, 1:]]
        )

    @property
    def same_subject(self) -> np.ndarray:
        """Which pairs of different units are one subject."""
        return (self.subject[:, None] == self.subject) & ~np.eye(len(self.subject), dtype=bool)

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
    return Comparison(means, moderate(fit_subjects(means, variances, study, typical)))


def compare_shares(counts: np.ndarray, depth: np.ndarray, study: Study) -> Comparison:
    """The same model on each unit's log₂ share, from ``counts`` (genes, units) and the units' library sizes."""
    shares = (np.maximum(counts, 0) + 0.5) / (depth + 1)
    # A unit's counting noise is taken at the gene's overall share. Its own would favour those that are high by chance.
    expected = np.outer(np.maximum(counts.sum(axis=1), 0) / depth.sum(), depth)
    values = np.where(expected >= _LEAST_EXPECTED, np.log2(shares), np.nan)
    noise = 1 / (expected + 0.5) / np.log(2) ** 2
    return Comparison(np.log2(shares), moderate(fit_subjects(values, noise, study, np.log1p(expected.mean(axis=1)))))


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
    return np.maximum(
        _trend(typical, (known * (values - means) ** 2 - share * noise).sum(axis=1), share.sum(axis=1)), 0
    )


def _trend(typical: np.ndarray, sums: np.ndarray, df: np.ndarray) -> np.ndarray:
    """``sums / df`` pooled over genes of like ``typical`` strength, since flat genes vary far less than others."""
    used = np.flatnonzero(df > 0)
    if not len(used):
        return np.zeros(len(typical))
    parts = np.array_split(used[np.argsort(typical[used], kind="stable")], np.clip(len(used) // _GENES_A_STEP, 1, 10))
    return np.interp(
        typical, [typical[part].mean() for part in parts], [sums[part].sum() / df[part].sum() for part in parts]
    )


def fit_subjects(means: np.ndarray, variances: np.ndarray, study: Study, typical: np.ndarray) -> LinearFits:
    """Subjects differ by more than their sections say. How much, and how alike one is in two conditions, is pooled."""
    variances = np.where(np.isfinite(means), variances, 0)
    plain = _in_parts(means, study, np.ones(means.shape), np.zeros(len(means)))
    used = plain.df > 0
    if not used.any():
        return plain
    noise = variances.sum(axis=1) / np.maximum(np.isfinite(means).sum(axis=1), 1)
    total, noise = (
        _trend(typical, np.where(used, each * plain.df, 0), plain.df * used) for each in (plain.variance, noise)
    )
    between = np.maximum(total - noise, total / 10) + 1e-12
    same = study.same_subject
    shared = np.zeros(len(means))
    if same.any() and not study.is_paired:
        residuals = np.nan_to_num(plain.residuals[used])
        known = np.isfinite(plain.residuals[used])
        products = (residuals.T @ residuals)[same].sum() / max((known.T.astype(float) @ known)[same].sum(), 1)
        shared = np.clip(products / max((residuals**2).sum() / known.sum(), 1e-300) * total, 0, 0.95 * between)
    return _in_parts(means, study, variances + between[:, None], shared)


def _in_parts(means: np.ndarray, study: Study, variances: np.ndarray, shared: np.ndarray) -> LinearFits:
    """``shared`` is each gene's covariance between the units of one subject. Memory is bounded."""
    design = study.design
    same = study.same_subject
    parts = []
    for genes in split(np.arange(len(means)), max(1, 2_000_000 // same.size)):
        covariance = variances[genes, :, None] * np.eye(len(same)) + shared[genes, None, None] * same
        parts.append(fit_linear(means[genes], design, covariance, study.n_effects))
    return LinearFits(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})
