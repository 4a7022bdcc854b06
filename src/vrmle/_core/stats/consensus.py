"""What the sections of a study agree on. docs/statistics.md has the method."""

import numpy as np

#: A section's score is taken to be right within this many of its standard errors, which are about one.
_LEEWAY = 2
#: A section is unlike the rest if it has under this part of the agreement that they have with each other. Sound
#: sections of different tumours have been seen at a half.
_UNLIKE = 0.35
#: With less than this share of its totals' variance beyond counting noise, a section is too shallow to be judged.
_LEAST_RELIABLE = 0.2
_LEAST_GENES = 20


def agreed_score(scores: np.ndarray, power: np.ndarray) -> np.ndarray:
    """One score for each gene from those of the sections, (genes, sections). Noise is about as large as in one.

    ``power`` is in proportion to the score that each section gives to one and the same pattern. The section in which a
    gene is strongest counts in full only as far as the others bear it out. Two cannot outvote each other.
    """
    scores = np.nan_to_num(scores)
    n_genes, n_sections = scores.shape
    if n_sections > 2:
        strongest = (scores / power).argmax(axis=1)
        is_other = np.arange(n_sections) != strongest[:, None]
        # Either one other section surely has that much, or all the others together may have.
        one_other = np.where(is_other, (scores - _LEEWAY) / power, 0).max(axis=1)
        weight = is_other @ power**2
        all_others = (is_other * scores) @ power / weight + _LEEWAY / np.sqrt(weight)
        borne_out = np.maximum(one_other, all_others) * power[strongest]
        excess = np.maximum(scores[np.arange(n_genes), strongest] - borne_out, 1)
        scores[np.arange(n_genes), strongest] -= excess - np.sqrt(excess)
    # Scores grow with depth and strength without bound. Their plain mean would be that of the few largest.
    roots = np.sign(scores) * (np.sqrt(1 + np.abs(scores)) - 1)
    mean = roots.mean(axis=1)
    return mean * (np.abs(mean) + 2) * np.sqrt(n_sections)


def agreement_of_totals(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each section's median correlation with the others, and whether that is too low.

    ``totals`` is (sections, genes), and the correlations are those of their logs.
    """
    totals = totals[:, totals.any(axis=0)]
    n_sections, n_genes = totals.shape
    agreement = np.full(n_sections, np.nan)
    is_unlike = np.zeros(n_sections, dtype=bool)
    logs = np.log1p(totals)
    usable = np.flatnonzero(np.ptp(logs, axis=1) > 0) if n_genes > 2 else np.empty(0, dtype=int)
    if len(usable) < 2:
        return agreement, is_unlike
    correlations = np.corrcoef(logs[usable])
    np.fill_diagonal(correlations, np.nan)
    agreement[usable] = np.nanmedian(correlations, axis=1)

    # Counting noise lowers a shallow section's correlations, which is no fault of its own.
    noise = (totals * (logs - np.log1p(np.maximum(totals - 1, 0))) ** 2).mean(axis=1)
    reliability = 1 - noise[usable] / logs[usable].var(axis=1)
    judged = reliability > _LEAST_RELIABLE
    if judged.sum() < 3 or n_genes < _LEAST_GENES:
        return agreement, is_unlike
    root = np.sqrt(reliability[judged])
    without_noise = np.minimum(correlations[np.ix_(judged, judged)] / np.outer(root, root), 1)
    own = np.nanmedian(without_noise, axis=1)
    typical = np.sort(own)[len(own) // 2] if len(own) > 3 else np.nanmax(without_noise)
    if typical > 4 / np.sqrt(n_genes):  # or else no two sections agree, beyond chance
        is_unlike[usable[judged]] = own < _UNLIKE * typical
    return agreement, is_unlike
