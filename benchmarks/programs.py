"""tl.programs beside Hotspot: planted programs, agreement between two halves of the crop's cells, and time."""

import contextlib
import io
import warnings

import anndata as ad
import hotspot
import numpy as np
import pandas as pd
from simulate import depth_of, draw, field
from sklearn.metrics import adjusted_rand_score
from timing import seconds
from tissues import load

import vrmle as vr

#: Hotspot's least module size. Its default of 20 is meant for whole transcriptomes, and would not find 15 genes.
HOTSPOT_SIZES = (4, 8, 15)


def ours(cells: ad.AnnData) -> pd.DataFrame:
    bins = vr.pp.bin_cells(cells, 50)
    vr.tl.programs(bins)
    return vr.get.programs(bins)


def theirs(cells: ad.AnnData) -> dict[int, pd.Series]:
    cells = cells[depth_of(cells) > 0, np.asarray(cells.X.sum(axis=0)).ravel() > 0].copy()
    cells.X, cells.obs["total"] = cells.X.tocsc(), depth_of(cells)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        run = hotspot.Hotspot(cells, model="danb", latent_obsm_key="spatial", umi_counts_obs_key="total")
        run.create_knn_graph(weighted_graph=False, n_neighbors=30)
        found = run.compute_autocorrelations(jobs=1)
        run.compute_local_correlations(found.index[found["FDR"] < 0.05], jobs=1)
        modules = {size: run.create_modules(min_gene_threshold=size, core_only=True) for size in HOTSPOT_SIZES}
    return {size: each[each > 0] for size, each in modules.items()}


def planted(cells: ad.AnnData, rng: np.random.Generator) -> None:
    truth = pd.Series(np.concatenate([np.repeat(np.arange(6), 15), np.full(90, -1)])).rename(index=str)
    fields = np.column_stack([field(cells, length, rng) for length in (80, 80, 120, 120, 200, 200)])
    folds = np.hstack([np.exp(fields[:, truth[:90]] * rng.uniform(0.5, 1, 90)), np.ones((cells.n_obs, 90))])
    shares = rng.lognormal(0, 0.7, 180)
    means = depth_of(cells)[:, None] * shares / shares.sum() * folds / folds.mean(axis=0)
    simulated = ad.AnnData(draw(means, rng), obsm={"spatial": cells.obsm["spatial"]})
    for name, found in (("vrmle", ours(simulated)["program"].cat.codes), ("Hotspot", theirs(simulated)[8])):
        found = found.reindex(truth.index, fill_value=-1)
        index, placed = adjusted_rand_score(truth[:90], found[:90]), (found[90:] >= 0).mean()
        print(f"Planted, {name}: adjusted Rand index {index:.3f}, flat genes placed {placed:.3f}")


def agreement(a: pd.Series, b: pd.Series) -> float:
    both = a.index.intersection(b.index)
    return adjusted_rand_score(a[both], b[both])


def halves(cells: ad.AnnData, rng: np.random.Generator, n_splits: int = 3) -> None:
    """To place as many genes as Hotspot does, ours drops those that fit worst."""
    rows, times = [], []
    for _ in range(n_splits):
        half = rng.random(cells.n_obs) < 0.5
        mine, peers = [], []
        for part in (cells[half].copy(), cells[~half].copy()):
            times.append(
                [seconds(lambda f=f, to=to, part=part: to.append(f(part))) for f, to in ((ours, mine), (theirs, peers))]
            )
        for size in HOTSPOT_SIZES:
            cut = [own.nlargest(len(peer[size]), "fit")["program"] for own, peer in zip(mine, peers, strict=True)]
            for name, (a, b) in (("Hotspot", [peer[size] for peer in peers]), ("vrmle", cut)):
                rows.append((size, name, agreement(a, b), (len(a) + len(b)) / 2 / cells.n_vars, a.nunique()))
    table = pd.DataFrame(rows, columns=["Hotspot's least size", "method", "index", "placed", "groups"])
    print(table.groupby(["Hotspot's least size", "method"]).mean().round(3).to_string())
    own, peer = np.median(times, axis=0)
    print(f"Warm, from half of the cells: vrmle {own:.2f} s, Hotspot {peer:.1f} s, ratio {own / peer:.3f}")


if __name__ == "__main__":
    crop, generator = load("crop"), np.random.default_rng(0)
    planted(crop, generator)
    halves(crop, generator)
