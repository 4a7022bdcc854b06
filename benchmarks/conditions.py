"""tl.compare_conditions on null splits of real and simulated subjects, and its power beside a plain t-test."""

import itertools
import warnings
from collections.abc import Iterator

import anndata as ad
import numpy as np
import pandas as pd
import timing  # noqa: F401 (it quietens the notes)
from scipy import sparse, stats
from tissues import load

import vrmle as vr

warnings.filterwarnings(
    "ignore", "The depth differs|The sections' bins|Each of the .* samples|.* have no counts in a sample"
)
warnings.filterwarnings("ignore", "Precision loss")  # the plain test, on flat genes whose strengths are all zero
HANDICAPS = ("none", "a fifth of the depth", "half the area")


def handicapped(units: ad.AnnData, chosen: np.ndarray, handicap: str, rng: np.random.Generator) -> ad.AnnData:
    units = units.copy()
    if handicap == "half the area":
        x = pd.Series(units.obsm["spatial"][:, 0], units.obs_names)
        return units[~chosen | (x < x.groupby(units.obs["sample"], observed=True).transform("median"))].copy()
    if handicap == "a fifth of the depth":
        counts, before = sparse.csr_matrix(units.X), np.asarray(units.X.sum(axis=1)).ravel()
        keep = np.where(chosen, 0.2, 1)
        counts.data = rng.binomial(counts.data, np.repeat(keep, np.diff(counts.indptr)))
        units.X = counts
        if "library_size" in units.obs:
            others = np.maximum(units.obs["library_size"] - before, 0).astype(int)
            units.obs["library_size"] = np.asarray(counts.sum(axis=1)).ravel() + rng.binomial(others, keep)
    return units


def share_called(units: ad.AnnData, subject: str | None = "subject") -> float:
    vr.tl.compare_conditions(units, "split", subject=subject, library_key="sample")
    return float((vr.get.conditions(units)["pval"].dropna() < 0.05).mean())


def arbitrary_splits(spots: ad.AnnData) -> Iterator[np.ndarray]:
    """Three patients against three, either way round, but for the study's own split."""
    for chosen in itertools.combinations(spots.obs["subject"].cat.categories, 3):
        inside = spots.obs["subject"].isin(chosen).to_numpy()
        if spots.obs["group"][inside].nunique() > 1:
            yield inside


def nulls() -> None:
    rng, spots, rows = np.random.default_rng(0), load("synovium"), []
    for chosen in arbitrary_splits(spots):
        spots.obs["split"] = pd.Categorical(chosen)
        rows += [("synovium", name, share_called(handicapped(spots, chosen, name, rng))) for name in HANDICAPS]
        rows.append(("synovium", "none, but sections as subjects", share_called(spots.copy(), None)))
    for _ in range(12):
        cells = vr.datasets.simulate_study(4, 2, n_genes=200, n_changed=0, rng=rng)
        cells.obs["split"], chosen = cells.obs["condition"], (cells.obs["condition"] == "treated").to_numpy()
        for name in HANDICAPS:
            bins = vr.pp.bin_cells(handicapped(cells, chosen, name, rng), 50, library_key="sample")
            rows.append(("simulated", name, share_called(bins)))
    table = pd.DataFrame(rows, columns=["study", "one group has", "p < 0.05"]).groupby(["study", "one group has"])
    print(table["p < 0.05"].agg(["count", "mean", "max"]).round(3).to_string())


def plain_t_test(bins: ad.AnnData) -> pd.Series:
    """On each subject's mean of log(spatial_cv² + 0.02) over its sections."""
    vr.tl.screen(bins)
    table, labels = vr.get.results(bins, per_sample=True), bins.obs.groupby("sample", observed=True).first()
    table = table.assign(value=np.log(table["spatial_cv"] ** 2 + 0.02)).join(labels[["condition", "subject"]], "sample")
    means = table.pivot_table("value", "gene", ["condition", "subject"], observed=True)
    return pd.Series(stats.ttest_ind(means["control"], means["treated"], axis=1).pvalue, means.index)


def power() -> None:
    rng, rows = np.random.default_rng(1), []
    for effect, _ in itertools.product((0, 0.3, 0.5), range(6)):
        cells = vr.datasets.simulate_study(4, 2, n_genes=200, n_changed=20, effect=effect, rng=rng)
        bins = vr.pp.bin_cells(cells, 50, library_key="sample")
        vr.tl.compare_conditions(bins, "condition", subject="subject")
        for method, pvalues in (("moderated", vr.get.conditions(bins)["pval"]), ("plain t", plain_t_test(bins))):
            called, truth = (
                stats.false_discovery_control(pvalues[bins.var_names].fillna(1)) < 0.05,
                bins.var["is_changed"].to_numpy(),
            )
            rows.append((effect, method, called[truth].mean(), called[~truth].sum() / max(called.sum(), 1)))
    table = pd.DataFrame(rows, columns=["pattern left", "method", "found at FDR 0.05", "false share"])
    print(table.groupby(["pattern left", "method"]).mean().round(3).to_string())


if __name__ == "__main__":
    nulls()
    power()
