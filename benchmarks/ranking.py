"""How well `score` ranks genes, beside Moran's I and FlashS in the same run. The counts are simulated."""

import anndata as ad
import numpy as np
import pandas as pd
from peers import flashs_effects, log_normalised, squidpy_moran
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.stats import kendalltau
from sklearn.metrics import roc_auc_score
from timing import cells_to_table
from tissues import load

ALPHAS = np.linspace(0, 1, 21)


def screen(cells: ad.AnnData) -> pd.DataFrame:
    return cells_to_table(cells).loc[cells.var_names]


def peers(cells: ad.AnnData) -> dict[str, np.ndarray]:
    return {
        "Moran's I": squidpy_moran(cells),
        "FlashS, counts": flashs_effects(cells),
        "FlashS, log": flashs_effects(log_normalised(cells)),
    }


def smooth(cells: ad.AnnData, values: np.ndarray) -> np.ndarray:
    """The mean over each cell's 100 nearest."""
    nearest = cKDTree(cells.obsm["spatial"]).query(cells.obsm["spatial"], k=100)[1]
    return np.column_stack([column[nearest].mean(axis=1) for column in values.T])


def draw(cells: ad.AnnData, means: np.ndarray, rng: np.random.Generator) -> ad.AnnData:
    counts = sparse.csr_matrix(rng.negative_binomial(2, 2 / (2 + means)).astype(np.float32))
    return ad.AnnData(counts, obsm={"spatial": cells.obsm["spatial"]})


def mixing(cells: ad.AnnData, depth: float, rng: np.random.Generator) -> ad.AnnData:
    """21 copies of each of 20 genes, with mean α·surface + (1 - α)·shuffled surface."""
    totals = np.asarray(cells.X.sum(axis=0)).ravel()
    genes = rng.choice(np.flatnonzero(totals > np.median(totals)), 20, replace=False)
    surfaces = depth * smooth(cells, cells.X[:, genes].toarray()).T
    means = [alpha * surface + (1 - alpha) * rng.permutation(surface) for surface in surfaces for alpha in ALPHAS]
    return draw(cells, np.column_stack(means), rng)


def mean_tau(score: np.ndarray) -> float:
    return float(np.mean([kendalltau(ALPHAS, row)[0] for row in np.nan_to_num(score).reshape(-1, len(ALPHAS))]))


def planted(cells: ad.AnnData, rng: np.random.Generator) -> tuple[ad.AnnData, np.ndarray]:
    """400 genes that follow real depth. One in ten also has a smooth field, of log s.d. 0.05 to 0.5."""
    library, totals = (np.asarray(cells.X.sum(axis=axis)).ravel() for axis in (1, 0))
    shares = rng.choice(totals, 400)
    means, xy = np.outer(library, shares / shares.sum()), cells.obsm["spatial"]
    for g, strength in enumerate(np.geomspace(0.05, 0.5, 40)):
        waves = rng.normal(0, 1 / rng.choice([50, 150, 450]), (2, 30))
        field = np.cos(xy @ waves + rng.uniform(0, 2 * np.pi, 30)).sum(axis=1)
        means[:, g] *= np.exp(strength * (field - field.mean()) / field.std() - strength**2 / 2)
    return draw(cells, means, rng), np.arange(400) < 40


def power() -> None:
    """On planted truth alone, so that two releases can be compared on the same draws."""
    rng, rows = np.random.default_rng(1), {}
    for name in ("brain", "crop", "tiles"):
        cells = load(name)
        for repeat in range(10):
            simulated, truth = planted(cells, rng)
            called = (screen(simulated)["pval_adj"] < 0.05).to_numpy()
            rows[name, repeat] = {"FDR": (called & ~truth).sum() / max(called.sum(), 1), "power": called[truth].mean()}
    print("Planted truth\n", pd.DataFrame(rows).T.groupby(level=0).mean().round(3).to_string())


def main() -> None:
    rng, taus, areas = np.random.default_rng(0), {}, {}
    for name in ("brain", "crop", "tiles"):
        cells = load(name)
        for depth in (1, 0.05):
            mixed = mixing(cells, depth, rng)
            scores = {"vrmle": screen(mixed)["score"].to_numpy()} | peers(mixed)
            taus[name, depth] = {method: mean_tau(score) for method, score in scores.items()}
        for repeat in range(2):  # the peers are slow
            simulated, truth = planted(cells, rng)
            scores = {"vrmle": screen(simulated)["score"].to_numpy()} | peers(simulated)
            areas[name, repeat] = {method: roc_auc_score(truth, np.nan_to_num(s)) for method, s in scores.items()}
    print("Kendall's τ on α-mixing\n", pd.DataFrame(taus).T.round(3).to_string())
    print("Planted truth: AUROC\n", pd.DataFrame(areas).T.groupby(level=0).mean().round(3).to_string())


if __name__ == "__main__":
    main()
    power()
