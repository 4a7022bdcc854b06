"""Regions, gradients and conditions within cell types, and the test of a change in share.

Name the parts to run as arguments: null, real, shares, speed.
"""

import sys
import warnings

import anndata as ad
import numpy as np
import pandas as pd
from timing import race
from tissues import load
from within import leak_into, profiles_of, typed, with_types

import vrmle as vr
from vrmle._core.stats.nulls import draw_unrelated

warnings.simplefilter("ignore")
SETTINGS = [(0.0, 10), (0.1, 5), (0.25, 10), (0.35, 5), (0.35, 20)]


def planted(cells: ad.AnnData, kind: str, fold: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, pd.Index]:
    """Each cell's true shares, with ``fold`` or its inverse on ten of the type's own common genes."""
    profiles, codes = profiles_of(cells), cells.obs["cell_type"].cat.codes.to_numpy()
    number = cells.obs["cell_type"].cat.categories.get_loc(kind)
    is_own = profiles[number] >= profiles[np.bincount(codes) >= 200].max(axis=0) / 2
    genes, shares = rng.choice(np.argsort(-profiles[number] * is_own)[:30], 10, replace=False), profiles[codes]
    shares[np.ix_(codes == number, genes)] *= fold[codes == number, None] ** np.resize([1, -1], 10)
    return shares, cells.var_names[genes]


def tally(table: pd.DataFrame, kind: str, genes: pd.Index, fdr: str) -> dict[str, float]:
    table = table.dropna(subset=fdr)
    is_planted, changed = (table["cell_type"] == kind) & table["gene"].isin(genes), table["verdict"] == "changed"
    return {
        "flat, FDR alone": (table[fdr] < 0.05)[~is_planted].mean(),
        "flat, changed": changed[~is_planted].mean(),
        "planted, changed": changed[is_planted].mean(),
    }


def null() -> None:
    """The axis is the distance to one type, the region is what lies near it, and the treatment makes it commoner."""
    rng, rows = np.random.default_rng(0), {}
    for name in ("brain", "crop"):
        cells = typed(name)
        by_size = cells.obs["cell_type"].value_counts().index
        kind, other = ("Stromal", "DCIS_2") if name == "crop" else (by_size[0], by_size[3])
        vr.pp.distance(cells, "cell_type", other, key_added="d")
        cells.obs["d"] = cells.obs["d"].clip(upper=100)
        cells.obs["near"] = pd.Categorical(np.where(cells.obs["d"] < 40, "near", "far"))
        for leak, reach in SETTINGS:
            shares, genes = planted(cells, kind, 2 ** (cells.obs["d"].to_numpy() / 100), rng)
            vr.tl.gradient(drawn := leak_into(cells, shares, leak, reach, "drawn", rng), "d", within="cell_type")
            rows["gradient", name, leak, reach] = tally(vr.get.gradient(drawn), kind, genes, "pval_adj")
            shares, genes = planted(cells, kind, 1.0 + (cells.obs["near"] == "near").to_numpy(), rng)
            vr.tl.compare_regions(
                drawn := leak_into(cells, shares, leak, reach, "drawn", rng), "near", "near", within="cell_type"
            )
            rows["regions", name, leak, reach] = tally(vr.get.regions(drawn), kind, genes, "pval_adj")
            rows["conditions", name, leak, reach] = _conditions(cells, kind, other, leak, reach, rng)
    table = pd.DataFrame(rows).T.sort_index()
    print(table.round(3).to_string(), table.groupby(level=0).agg(["mean", "min", "max"]).round(3).T, sep="\n")


def _conditions(
    cells: ad.AnnData, kind: str, other: str, leak: float, reach: float, rng: np.random.Generator
) -> dict[str, float]:
    """Each subject is the same piece of tissue.

    In the treated ones, a third of the cells of other types become ``other``.
    """
    piece, parts = cells[cells.obsm["spatial"][:, 0] < np.quantile(cells.obsm["spatial"][:, 0], 6000 / cells.n_obs)], {}
    profiles, types = profiles_of(cells), cells.obs["cell_type"].cat.categories
    genes = planted(cells, kind, np.ones(cells.n_obs), rng)[1]
    for subject in range(8):
        part = piece.copy()
        labels = (
            part.obs["cell_type"]
            .astype(str)
            .mask((subject % 2 * rng.random(part.n_obs) > 2 / 3) & (part.obs["cell_type"] != kind), other)
        )
        part.obs["cell_type"] = pd.Categorical(labels, types)
        shares = (profiles * rng.lognormal(0, 0.1, profiles.shape))[part.obs["cell_type"].cat.codes]
        shares[np.ix_(labels == kind, cells.var_names.get_indexer(genes))] *= 2.0 ** (
            subject % 2 * np.resize([1, -1], 10)
        )
        parts[f"s{subject}"] = leak_into(part, shares, leak, reach, "drawn", rng)
        parts[f"s{subject}"].obs["arm"] = str(subject % 2)
    study = ad.concat(parts, label="sample", index_unique="-")
    vr.tl.compare_conditions(study, "arm", subject="sample", within="cell_type", library_key="sample")
    return tally(vr.get.conditions(study).reset_index(), kind, genes, "pval_share_adj")


def real() -> None:
    cells = load("crop")
    vr.pp.distance(cells, "cell_type", ["DCIS_1", "DCIS_2", "Invasive_Tumor"], key_added="d")
    for limit in (None, 150):
        vr.tl.gradient(cells, "d", max_distance=limit, within="cell_type")
        print("max_distance", limit)
        for kind, table in vr.get.gradient(cells).groupby("cell_type", observed=True):
            changed = table[table["verdict"] == "changed"]
            near, far = (" ".join(changed["gene"][sign * changed["log2_fold"] > 0][:14]) for sign in (-1, 1))
            print(
                f"{kind}: {len(changed)} changed, {(table['verdict'] == 'spillover').sum()} spill-over. Near: {near}. "
                f"Far: {far}"
            )


def deseq(bins: ad.AnnData, condition: str) -> pd.Series:
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    counts = bins.to_df().groupby(bins.obs["subject"], observed=True).sum().astype(int)
    labels = bins.obs.groupby("subject", observed=True)[[condition]].first().astype(str)
    data = DeseqDataSet(counts=counts, metadata=labels, design=f"~{condition}", quiet=True, n_cpus=1)
    data.deseq2()
    test = DeseqStats(data, [condition, *np.unique(labels[condition])], quiet=True, n_cpus=1, cooks_filter=False)
    test.summary()
    return test.results_df["pvalue"]


def shares() -> None:
    from conditions import arbitrary_splits
    from simulate import thin

    rng, spots, found = np.random.default_rng(0), load("synovium"), []
    for chosen in arbitrary_splits(spots):
        genes = rng.choice(spots.n_vars, 50, replace=False)
        thinned = thin(spots, genes, np.where(chosen, 0.5, 1), rng)
        thinned.obs["split"] = pd.Categorical(chosen)
        vr.tl.compare_conditions(thinned, "split", subject="subject", library_key="sample")
        table = pd.DataFrame(
            {
                "ours": vr.get.conditions(thinned)["pval_share"][spots.var_names],
                "planted": np.isin(np.arange(spots.n_vars), genes),
            }
        )
        found.append(table.assign(study="synovium", deseq=deseq(thinned, "split")))
    batched = []
    for _ in range(8):
        cells, genes = (
            vr.datasets.simulate_study(4, 2, n_cells=800, n_genes=200, n_changed=0, rng=rng),
            np.arange(0, 200, 10),
        )
        treated = (cells.obs["condition"] == "treated").to_numpy()
        vr.tl.compare_conditions(
            bins := vr.pp.bin_cells(thin(cells, genes, np.where(treated, 0.6, 1), rng), 50, library_key="sample"),
            "condition",
            subject="subject",
        )
        table = pd.DataFrame(
            {"ours": vr.get.conditions(bins)["pval_share"][bins.var_names], "deseq": deseq(bins, "condition")}
        )
        found.append(table.assign(study="simulated", planted=np.isin(np.arange(200), genes)))
        # Three of four treated subjects and one control are in a batch that halves half of the genes.
        cells.obs["batch"] = in_batch = cells.obs["subject"].isin(["control1", "treated1", "treated2", "treated3"])
        bins = vr.pp.bin_cells(
            thin(cells, np.arange(0, 200, 2), np.where(in_batch, 0.4, 1), rng), 50, library_key="sample"
        )
        for covariates in (None, "batch"):
            vr.tl.compare_conditions(bins, "condition", subject="subject", covariates=covariates)
            batched.append((str(covariates), (vr.get.conditions(bins)["pval_share"] < 0.05).mean()))
    for study, table in pd.concat(found).groupby("study"):
        both = table.dropna()
        power = {
            name: (both[name][both["planted"]] <= both[name][~both["planted"]].quantile(0.05)).mean()
            for name in ("ours", "deseq")
        }
        print(
            study,
            f"null called {(table['ours'][~table['planted']].dropna() < 0.05).mean():.1%}; power at a false rate of 5%",
            pd.Series(power).round(3).to_dict(),
        )
    print(pd.DataFrame(batched, columns=["covariates", "null called"]).groupby("covariates").mean().round(3))


def speed() -> None:
    cells = with_types(140_000)
    xy, rng = cells.obsm["spatial"], np.random.default_rng(0)
    cells.obs["d"] = draw_unrelated("landmarks", xy, np.zeros(len(xy), int), rng)
    cells.obs["region"] = pd.Categorical(draw_unrelated("large blobs", xy, np.zeros(len(xy), int), rng))
    times = race(
        {
            "screen_within": lambda: vr.tl.screen_within(cells, "cell_type"),
            "gradient": lambda: vr.tl.gradient(cells, "d", within="cell_type"),
            "regions": lambda: vr.tl.compare_regions(cells, "region", 1.0, within="cell_type"),
        },
        1,
    )
    print(pd.DataFrame({"seconds": times, "over screen_within": times / times["screen_within"]}).round(2).to_string())


if __name__ == "__main__":
    for part in sys.argv[1:] or ("null", "real", "shares", "speed"):
        globals()[part]()
