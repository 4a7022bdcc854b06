"""tl.screen_within on a simulated spill-over null, on real tissue, and its cost.

Name the parts to run as arguments: null, real, speed, memory.
"""

import sys
import tempfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import cKDTree
from simulate import depth_of, draw, field
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from timing import in_new_process, race
from tissues import load

import vrmle as vr


def typed(name: str) -> ad.AnnData:
    """The brain has no published types, so it gets twelve k-means clusters."""
    cells = load(name)
    cells = cells[depth_of(cells) > 0].copy()
    if "cell_type" not in cells.obs:
        logged = np.log1p(100 * cells.X.toarray() / depth_of(cells)[:, None])
        clusters = KMeans(12, random_state=0).fit_predict(PCA(25, random_state=0).fit_transform(logged))
        cells.obs["cell_type"] = pd.Categorical(clusters.astype(str))
    return cells


def leaky(
    cells: ad.AnnData, leak: float, reach: float, kind_of_leak: str, rng: np.random.Generator
) -> tuple[ad.AnnData, str, np.ndarray]:
    """No gene varies within a type, but for ten of the hundred commonest in one of the three largest types.

    Either ``leak`` of each cell's counts is drawn from its neighbours, or that much in all is added to the cells
    around. In the noisy kind each cell also has a profile of its own, which leaks to its own type too.
    """
    kind, profiles = cells.obs["cell_type"].cat.codes.to_numpy(), profiles_of(cells)
    chosen = rng.choice(np.argsort(-np.bincount(kind))[:3])
    genes, shares = rng.choice(np.argsort(-profiles[chosen])[:100], 10, replace=False), profiles[kind]
    for gene in genes:
        shares[kind == chosen, gene] *= np.exp(0.7 * field(cells, 200, rng) - 0.7**2 / 2)[kind == chosen]
    drawn = leak_into(cells, shares, leak, reach, kind_of_leak, rng)
    return drawn, cells.obs["cell_type"].cat.categories[chosen], cells.var_names[genes]


def profiles_of(cells: ad.AnnData) -> np.ndarray:
    """Each type's real shares, (types, genes)."""
    kind = cells.obs["cell_type"].cat.codes.to_numpy()
    profiles = (sparse.csr_matrix((np.ones(len(kind)), (kind, np.arange(len(kind))))) @ cells.X).toarray()
    return profiles / profiles.sum(axis=1, keepdims=True)


def leak_into(
    cells: ad.AnnData, shares: np.ndarray, leak: float, reach: float, kind_of_leak: str, rng: np.random.Generator
) -> ad.AnnData:
    """Counts at the cells' real positions and depths, from each one's true ``shares``."""
    depth, xy = depth_of(cells), cells.obsm["spatial"]
    pairs = cKDTree(xy).query_pairs(3 * reach, output_type="ndarray").T
    closeness = np.exp(-((xy[pairs[0]] - xy[pairs[1]]) ** 2).sum(axis=1) / (2 * reach**2))
    kernel = sparse.csr_matrix((closeness, pairs), (len(xy),) * 2)
    kernel = kernel + kernel.T
    if kind_of_leak == "noisy":
        shares *= rng.gamma(2, 1 / 2, shares.shape)
    if kind_of_leak == "added":
        gained = kernel @ (depth[:, None] * shares)
        means = (1 - leak) * depth[:, None] * shares + leak * gained * depth.sum() / gained.sum()
    else:
        around = np.asarray(kernel.sum(axis=1))
        means = depth[:, None] * (
            (1 - leak) * shares + leak * np.where(around > 0, kernel @ shares / np.maximum(around, 1e-9), shares)
        )
    obs = cells.obs.filter(["cell_type", "d", "near"])
    return ad.AnnData(draw(means, rng, size=1000), obs, cells.var[[]], obsm={"spatial": xy})


SETTINGS = [(0.0, 10, "drawn"), *((leak, reach, "drawn") for leak in (0.1, 0.25, 0.35) for reach in (5, 10, 20))]
SETTINGS += [(0.25, reach, kind) for kind in ("added", "noisy") for reach in (5, 10, 20)]


def null() -> None:
    rng, rows = np.random.default_rng(0), {}
    for name in ("brain", "crop"):
        cells = typed(name)
        for leak, reach, kind in SETTINGS:
            drawn, group, genes = leaky(cells, leak, reach, kind, rng)
            vr.tl.screen_within(drawn, "cell_type")
            table = vr.get.within(drawn).dropna(subset="pval")
            planted, called = (table["group"] == group) & table["gene"].isin(genes), table["verdict"] == "spatial"
            rows[name, kind, leak, reach] = {
                "flat, FDR alone": (table["pval_adj"] < 0.05)[~planted].mean(),
                "flat, spatial": called[~planted].mean(),
                "flat, worst type": called[~planted].groupby(table["group"], observed=True).mean().max(),
                "planted, spatial": called[planted].mean(),
            }
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string(), table.groupby(level=0).agg(["mean", "min", "max"]).T.round(3), sep="\n")


def real() -> None:
    for name in ("crop", "cortex"):
        cells = load(name)
        vr.tl.screen_within(cells, "cell_type")
        for group, table in vr.get.within(cells).groupby("group", observed=True):
            own, leaked = (table.loc[table["verdict"] == verdict, "gene"] for verdict in ("spatial", "spillover"))
            print(f"{name}, {group}: {len(own)} spatial {list(own[:8])}; {len(leaked)} spill-over {list(leaked[:4])}")


def with_types(n_cells: int) -> ad.AnnData:
    """Each of the three simulated types is split in five at random."""
    cells = vr.datasets.simulate_tissue(n_cells, 380, counts_per_cell=30, rng=0)
    split = np.random.default_rng(0).integers(0, 5, n_cells)
    cells.obs["cell_type"] = pd.Categorical((5 * cells.obs["cell_type"].cat.codes + split).astype(str))
    return cells


def speed() -> None:
    from peers import squidpy_moran

    cells = with_types(140_000)
    times = race(
        {"squidpy": lambda: squidpy_moran(cells), "within": lambda: vr.tl.screen_within(cells, "cell_type")}, 2
    )
    print(pd.DataFrame({"seconds": times, "over squidpy": times / times["squidpy"]}).round(2).to_string())


def memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for n_cells in (140_000, 1_400_000):
            with_types(n_cells).write_h5ad(path := Path(folder) / "cells.h5ad")
            code = f"import anndata, vrmle; vrmle.tl.screen_within(anndata.read_h5ad({str(path)!r}, 'r'), 'cell_type')"
            print("{:,} cells: {:.0f} s, peak {:.2f} GB".format(n_cells, *in_new_process(code)))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("null", "real", "speed", "memory"):
        globals()[part]()
