"""tl.compare_regions and tl.gradient on the real genes of real tissue.

Name the parts to run as arguments: null, planted, subjects, known, speed, drawing.
"""

import sys
import warnings
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import shapely
from scipy import stats
from simulate import depth_of, thin
from timing import race, seconds
from tissues import load

import vrmle as vr
from vrmle._core.stats.nulls import UNRELATED, draw_unrelated

warnings.filterwarnings("ignore", ".*single ramp")
#: Each tissue's bin size. The cortex is of spots.
TISSUES = {"brain": 50, "crop": 30, "layers": None}


def asked(cells: ad.AnnData, kind: str, drawn: np.ndarray, size: float | None) -> tuple[pd.DataFrame, ad.AnnData]:
    """The table by gene for a region or a distance that was drawn on the cells, and the bins."""
    cells = ad.AnnData(
        cells.X, cells.obs.filter(["library_size"]), cells.var[[]], obsm={"spatial": cells.obsm["spatial"]}
    )
    cells.obs["x"] = drawn if kind == "landmarks" else pd.Categorical(np.where(drawn > 0, "in", "out"))
    bins = vr.pp.bin_cells(cells, size) if size else cells
    if kind == "landmarks":
        vr.tl.gradient(bins, "x")
        return vr.get.gradient(bins).set_index("gene").loc[bins.var_names], bins
    vr.tl.compare_regions(bins, "x", "in")
    return vr.get.regions(bins).set_index("gene").loc[bins.var_names], bins


def drawn_on(cells: ad.AnnData, kind: str, rng: np.random.Generator) -> np.ndarray:
    return draw_unrelated(kind, cells.obsm["spatial"], np.zeros(cells.n_obs, dtype=int), rng)


def wilcoxon(bins: ad.AnnData) -> np.ndarray:
    """Of the bins' shares. A distance is cut at its median."""
    x, shares = bins.obs["x"], bins.X.toarray() / np.maximum(depth_of(bins), 1)[:, None]
    inside = (x < x.median() if x.dtype.kind == "f" else x == "in").to_numpy()
    return stats.mannwhitneyu(shares[inside], shares[~inside]).pvalue


def null(n_draws: int = 30) -> None:
    rng, rows = np.random.default_rng(0), {}
    for name, size in TISSUES.items():
        cells = load(name)
        for kind in UNRELATED:
            runs = [asked(cells, kind, drawn_on(cells, kind, rng), size) for _ in range(n_draws)]
            ours, theirs = (
                pd.concat([table["pval"].dropna() for table, _ in runs]),
                [wilcoxon(bins) for _, bins in runs[:5]],
            )
            rows[name, kind] = {
                "p < 0.05": (ours < 0.05).mean(),
                "p < 0.001": (ours < 0.001).mean(),
                "Wilcoxon": np.mean(np.less(theirs, 0.05)),
            }
    print((100 * pd.DataFrame(rows).T).round(2).to_string())


def planted(n_draws: int = 10, n_planted: int = 20) -> None:
    """Some genes, drawn from all that have 200 counts, are thinned to half outside the region, or at the far end."""
    rng, rows = np.random.default_rng(0), {}
    for name, size in TISSUES.items():
        cells = load(name)
        common = np.flatnonzero(np.asarray(cells.X.sum(axis=0)).ravel() >= 200)
        cells.obs["library_size"] = cells.obs.get("library_size", depth_of(cells))  # thinning must not move the others
        for kind in ("small blobs", "large blobs", "landmarks"):
            tables = []
            for _ in range(n_draws):
                drawn, genes = drawn_on(cells, kind, rng), rng.choice(common, n_planted, replace=False)
                if kind == "landmarks":
                    drawn = np.minimum(drawn, np.quantile(drawn, 0.95))
                keep = 0.5 ** (drawn / drawn.max() if kind == "landmarks" else 1 - drawn)
                tables.append(asked(thin(cells, genes, keep, rng), kind, drawn, size)[0].iloc[genes])
            table = pd.concat(tables)
            rows[name, kind] = {
                "p < 0.05": (table["pval"] < 0.05).mean(),
                "FDR < 0.05": (table["pval_adj"] < 0.05).mean(),
            }
            rows[name, kind]["median fold"] = table.get("log2_fold_local", table["log2_fold"]).median()
            if kind != "landmarks":
                rows[name, kind]["covered"] = (
                    (table["log2_fold_local_low"] <= 1) & (table["log2_fold_local_high"] >= 1)
                ).mean()
    print(pd.DataFrame(rows).T.round(2).to_string())


def subjects() -> None:
    print(
        vr.tl.calibration(load("synovium"), binned=False, regions=True, subject="subject", library_key="sample")
        .round(4)
        .to_string()
    )


def known() -> None:
    spots = load("layers")
    vr.tl.compare_regions(spots, "layer")
    for group, table in vr.get.regions(spots).groupby("group", observed=True):
        places = {
            name: list(table["gene"]).index(f"ENSG00000{code}") + 1
            for name, code in (("MBP", 197971), ("PCP4", 183036))
        }
        print(group, f"{(table['pval_adj'] < 0.05).sum()} found; places", places)
    cells = load("crop")
    vr.pp.distance(cells, "cell_type", ["DCIS_1", "DCIS_2", "Invasive_Tumor"], key_added="distance")
    vr.tl.gradient(bins := vr.pp.bin_cells(cells, 30), "distance", max_distance=150)
    table = vr.get.gradient(bins).query("pval_adj < 0.05")
    print(
        "Falling:", *table.query("log2_fold < 0")["gene"][:25], "\nRising:", *table.query("log2_fold > 0")["gene"][:25]
    )


def speed() -> None:
    from peers import squidpy_moran

    for name, cells in {
        "brain": load("brain"),
        "simulated": vr.datasets.simulate_tissue(140_000, 380, counts_per_cell=30, rng=0),
    }.items():
        cells.obs["x"] = pd.Categorical(drawn_on(cells, "large blobs", np.random.default_rng(0)))
        vr.pp.adjacency(bins := vr.pp.bin_cells(cells, 50))
        times = race({"squidpy": partial(squidpy_moran, bins), "ours": partial(vr.tl.compare_regions, bins, "x", 1.0)})
        print(f"{name}, {bins.shape}: {times['ours']:.2f} s, {times['ours'] / times['squidpy']:.2f} of squidpy's")


def drawing() -> None:
    cells, rng = vr.datasets.simulate_tissue(1_000_000, 5000, counts_per_cell=300, rng=0), np.random.default_rng(0)
    discs = shapely.buffer(
        shapely.points(rng.choice(cells.obsm["spatial"], 1000)), rng.uniform(30, 150, 1000), quad_segs=25
    )
    vr.pp.bin_cells(cells[:5000], 50)
    binning = seconds(lambda: vr.pp.bin_cells(cells, 50))
    regions = seconds(lambda: vr.pp.regions(cells, {"a": list(discs[:500]), "b": list(discs[500:])}))
    distance = seconds(lambda: vr.pp.distance(cells, "region", ["a", "b"]))
    print(
        f"Binning {binning:.1f} s; regions {regions:.1f} s and distances {distance:.1f} s, together "
        f"{(regions + distance) / binning:.2f} of it"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("null", "planted", "subjects", "known", "speed", "drawing"):
        globals()[part]()
