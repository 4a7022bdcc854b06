"""Designs in which subjects are seen several times, and yet some effect lies between them.

A gene then has two variances: one within subjects, and one of the subjects' means. Their ratio differs from gene to
gene, so each is estimated and moderated on its own. An effect's error has a part from each, and Satterthwaite's
degrees of freedom. docs/conditions.md has the method.
"""

import numpy as np

from vrmle._core.stats.moderated import (
    Moderated,
    fit_linear,
    in_parts,
    moderated_variance,
    t_tests,
    variance_beyond_noise,
)


def compare_in_strata(
    values: np.ndarray, noise: np.ndarray, design: np.ndarray, subjects: np.ndarray, n_effects: int, typical: np.ndarray
) -> Moderated:
    """``values`` and their counting ``noise`` are (genes, units). ``subjects`` has a column of indicators for each."""
    known = np.isfinite(values)

    # Within subjects: the model with a level for each of them.
    with_levels = np.hstack([subjects, design])
    plain = fit_linear(values, with_levels, np.ones(values.shape), 1)
    if not (plain.df > 0).any():  # the effects have used up the few subjects that were seen twice
        plain = fit_linear(values, design, np.ones(values.shape), 1)
    of_unit = noise + variance_beyond_noise(plain, values, noise, typical)[:, None]
    within, within_df = moderated_variance(fit_linear(values, with_levels, of_unit, 1))

    # Between subjects: the model on their weighted means.
    weights = (known / of_unit)[:, :, None] * subjects
    precision = weights.sum(axis=1)
    of_mean = 1 / np.where(precision > 0, precision, 1)
    to_means = weights.mT * of_mean[..., None]
    means = np.where(precision > 0, (to_means @ np.nan_to_num(values)[..., None])[..., 0], np.nan)
    of_means = to_means @ design
    of_subject = variance_beyond_noise(fit_linear(means, of_means, np.ones(means.shape), 1), means, of_mean, typical)
    between, between_df = moderated_variance(fit_linear(means, of_means, of_mean + of_subject[:, None], 1))

    # A gene with no spare unit within subjects takes its scale there from between them.
    within_df = np.where(np.isnan(within), between_df, within_df)
    within = np.where(np.isnan(within), between, within)

    contrasts = _contrasts(known, design, of_unit, of_subject, subjects, n_effects)
    on_means = contrasts @ subjects
    on_deviations = contrasts - on_means @ to_means
    from_within = (on_deviations * of_unit[:, None]) @ on_deviations.mT
    from_between = (on_means * (of_mean + of_subject[:, None])[:, None]) @ on_means.mT
    effects = (contrasts @ np.nan_to_num(values)[..., None])[..., 0]
    parts = [from_within * within[:, None, None], from_between * between[:, None, None]]
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.array([np.diagonal(part, axis1=1, axis2=2) for part in parts])
        shares = shares / shares.sum(axis=0)
        df = 1 / (shares[0] ** 2 / within_df[:, None] + shares[1] ** 2 / between_df[:, None])
    return t_tests(effects, parts[0] + parts[1], df)


def _contrasts(
    known: np.ndarray,
    design: np.ndarray,
    of_unit: np.ndarray,
    of_subject: np.ndarray,
    subjects: np.ndarray,
    n_effects: int,
) -> np.ndarray:
    """Generalised least squares as weights on the units, (genes, effects, units). NaN if an effect is not estimable."""
    n_genes, n_units = known.shape
    identity = np.eye(n_units)
    found = np.empty((n_genes, n_effects, n_units))
    for genes in in_parts(n_genes, n_units):
        covariance = of_unit[genes, :, None] * identity + of_subject[genes, None, None] * (subjects @ subjects.T)
        both_known = known[genes, :, None] & known[genes, None]
        whiten = np.linalg.inv(np.linalg.cholesky(np.where(both_known, covariance, identity))) * both_known
        x = whiten @ design
        inverse = np.linalg.pinv(x, rtol=1e-9)
        is_estimable = np.diagonal(inverse @ x, axis1=1, axis2=2)[:, -n_effects:] > 1 - 1e-6
        found[genes] = np.where(is_estimable[..., None], (inverse @ whiten)[:, -n_effects:], np.nan)
    return found
