"""How well each sample of a study agrees with the rest."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from vrmle._core.linalg.margins import column_sums
from vrmle._core.log import Doubt
from vrmle._core.stats.consensus import agreement_of_totals
from vrmle._data.problem import Problem
from vrmle._data.reading.features import GENE, is_gene, kind_of


def describe_samples(problem: Problem) -> pd.DataFrame:
    """The table of ``get.samples``. Only counts of genes can tell that a sample is in doubt."""
    layout = problem.layout
    data = problem.sources.adata
    library = problem.design.library
    table = pd.DataFrame(index=pd.Index(layout.sample_names, dtype=object, name="sample"))
    table["n_units"] = np.bincount(layout.sample)
    table["n_set_aside"] = np.bincount(layout.sample, problem.set_aside).astype(int)
    table["median_counts"] = [np.nan if library is None else np.median(library[rows]) for rows in layout.members]
    table["agreement"] = np.nan
    table["in_doubt"] = False
    if len(table) > 1 and problem.has_counts:
        agreement, is_unlike = agreement_of_totals(column_sums(problem.matrix, layout.sample)[:, is_gene(data)])
        table["agreement"] = agreement
        table["in_doubt"] = is_unlike & (kind_of(data) is GENE)
    return table


def doubts_about_samples(samples: pd.DataFrame) -> Iterator[Doubt]:
    doubted = samples[samples["in_doubt"]]
    if doubted.empty:
        return
    named = ", ".join(f"{name!r} ({value:.2f})" for name, value in doubted["agreement"].items())
    usual = samples.loc[~samples["in_doubt"], "agreement"].median()
    yield Doubt(
        f"A sample is unlike the rest: the genes' totals correlate at {usual:.2f} between the others, but not in "
        f"{named}. Its genes may be misnamed or out of order, or it may be of another panel or tissue, or have failed. "
        "The ranking leaves it out, but p-values, programs and comparisons do not. Check it with vrmle.get.samples, "
        "and correct or drop it."
    )
