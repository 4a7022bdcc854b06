"""tl.smooth on held-out counts, its intervals and its speed; and the stability of spatial_cv.

Name the parts to run as arguments: held_out, coverage, strength, speed, large.
"""

import sys
import tempfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import ndimage, sparse, special
from simulate import add_genes, depth_of, field
from timing import cells_to_table, in_new_process, race
from tissues import load, thinned

import vrmle as vr
from vrmle._data.building.bins import bin_of_cell

WIDTHS, PSEUDOCOUNTS = (20, 30, 40, 50, 70, 100, 150, 250), (1e-4, 0.03, 0.1, 0.3, 1)


def into_bins(bins: ad.AnnData, cells: ad.AnnData) -> sparse.csr_matrix:
    """The matrix that sums these cells into these bins."""
    found = bin_of_cell(bins, cells, None)
    inside = np.flatnonzero(found >= 0)
    return sparse.csr_matrix((np.ones(len(inside)), (found[inside], inside)), (bins.n_obs, cells.n_obs))


def held_out_once(cells: ad.AnnData, size: float, rng: np.random.Generator) -> dict[str, float]:
    """Bin half of the cells, and score the other half's counts by the Poisson deviance explained."""
    order = np.argsort(-np.asarray(cells.X.sum(axis=0)).ravel())
    genes = order[:192:8] if cells.n_vars >= 192 else order
    half = rng.random(cells.n_obs) < 0.5
    bins = vr.pp.bin_cells(cells[half].copy(), size)
    other = into_bins(bins, cells[~half]) @ cells.X[~half]
    seen, unseen = bins.X[:, genes].toarray().T, other[:, genes].toarray().T
    library, other_library = bins.obs["library_size"].to_numpy(), np.asarray(other.sum(axis=1)).ravel()
    flat, places = seen.sum(axis=1, keepdims=True) / library.sum(), (bins.obs["grid_row"], bins.obs["grid_col"])

    def deviance(shares: np.ndarray) -> np.ndarray:
        return special.kl_div(unseen, np.maximum(shares * other_library, 1e-12)).sum(axis=1)

    def blur(values: np.ndarray, width: float) -> np.ndarray:
        image = np.zeros((places[0].max() + 1, places[1].max() + 1))
        image[places] = values
        return ndimage.gaussian_filter(image, width / size, mode="constant")[places]

    def smoothed(bins: ad.AnnData, **options: bool) -> np.ndarray:
        done = vr.tl.smooth(bins, cells.var_names[genes], copy=True, **options)
        return np.array([done.obs[f"{gene}_smooth"] for gene in cells.var_names[genes]]) / 1e4

    blurs = [(np.array([blur(row, width) for row in seen]), blur(library, width)) for width in WIDTHS]
    best = np.min([deviance((top + c) / (bottom + c / flat)) for top, bottom in blurs for c in PSEUDOCOUNTS], axis=0)
    without_cells = bins.copy()
    del without_cells.var["vrmle_dispersion"]
    found = {"best blur": best, "alone": deviance(smoothed(bins, borrow=False)), "borrowing": deviance(smoothed(bins))}
    found["borrowing, φ from neighbours"] = deviance(smoothed(without_cells))
    return {name: float(np.mean(1 - values / deviance(flat))) for name, values in found.items()}


def held_out() -> None:
    rng, rows = np.random.default_rng(1), {}
    for name, size in (("brain", 50), ("crop", 50), ("crop", 30), ("tiles", 80), ("cortex", 70)):
        rows[name, size] = pd.DataFrame([held_out_once(load(name), size, rng) for _ in range(3)]).mean()
    print("Held-out deviance explained, mean of three splits\n", pd.DataFrame(rows).T.round(3).to_string())


def planted(
    cells: ad.AnnData, folds: np.ndarray, share: float, rng: np.random.Generator
) -> tuple[ad.AnnData, np.ndarray]:
    """Bins with simulated genes added to the real panel, and their true shares per 10,000."""
    means = depth_of(cells)[:, None] * share * folds / folds.mean(axis=0)
    both = add_genes(cells, means, rng)
    bins = vr.pp.bin_cells(both, 50)
    members = into_bins(bins, both)
    return bins, 1e4 * (members @ means) / np.maximum(members @ (depth_of(cells) + means.sum(axis=1)), 1e-9)[:, None]


def maps(bins: ad.AnnData, count: int, borrow: bool) -> np.ndarray:
    genes = bins.var_names[-count:]
    done = vr.tl.smooth(bins, genes, borrow=borrow, copy=True)
    return np.array([[done.obs[f"{gene}_smooth{part}"] for gene in genes] for part in ("", "_low", "_high")]).mT


def anatomy(cells: ad.AnnData, count: int, rng: np.random.Generator) -> np.ndarray:
    """Patterns that other genes have: those of abundant real genes, smoothed."""
    bins = vr.pp.bin_cells(cells, 50)
    genes = cells.var_names[rng.choice(np.argsort(-np.asarray(cells.X.sum(axis=0)).ravel())[:60], count, replace=False)]
    vr.tl.smooth(bins, genes, borrow=False)
    return bins.obs[[f"{gene}_smooth" for gene in genes]].to_numpy()[bin_of_cell(bins, cells, None)]


def coverage() -> None:
    rng, rows = np.random.default_rng(2), {}
    for name in ("brain", "crop"):
        cells = load(name)
        for label, share in (("rare", 2e-4), ("common", 5e-3)):
            for kind in ("80 µm", "200 µm", "500 µm", "weak", "anatomy"):
                if kind == "anatomy":
                    folds = anatomy(cells, 8, rng)
                else:
                    length, strength = (200, 0.2) if kind == "weak" else (float(kind.split()[0]), 0.7)
                    folds = np.exp(strength * np.column_stack([field(cells, length, rng) for _ in range(8)]))
                bins, truth = planted(cells, folds, share, rng)
                used, row = bins.obs["library_size"].to_numpy() > 0, {}
                for mode, borrow in (("alone", False), ("borrowing", True)):
                    (mean, low, high), true = maps(bins, 8, borrow)[:, used], truth[used]
                    row["coverage", mode] = np.mean((low <= true) & (true <= high))
                    row["log error", mode] = error = np.sqrt(np.mean(np.log(mean / true) ** 2))
                    row["width / (3.92 × error)", mode] = np.median(np.log(high / low)) / (3.92 * error)
                rows[name, label, kind] = row
    print("Simulated genes on real cells\n", pd.DataFrame(rows).T.sort_index(axis=1).round(3).to_string())


def strength() -> None:
    rng, rows = np.random.default_rng(3), {}
    for name in ("brain", "crop", "tiles"):
        cells = load(name)
        whole = cells_to_table(cells)["spatial_cv"]
        changed = {"a fifth of the depth": thinned(cells, cells.X.sum() / cells.n_obs / 5)}
        changed["40% of the cells"] = cells[rng.random(cells.n_obs) < 0.4].copy()
        rows[name] = {
            label: cells_to_table(each)["spatial_cv"].median() / whole.median() for label, each in changed.items()
        }
    print("The median spatial_cv, over that of the whole data\n", pd.DataFrame(rows).T.round(3).to_string())


def speed() -> None:
    from peers import squidpy_moran

    cells = vr.datasets.simulate_tissue(140_000, 380, counts_per_cell=30, rng=0)
    bins = vr.pp.bin_cells(cells, 50)
    calls = {"squidpy": lambda: squidpy_moran(cells), "borrowing": lambda: vr.tl.smooth(bins.copy())}
    times = race(calls | {"alone": lambda: vr.tl.smooth(bins.copy(), borrow=False)}, rounds=2)
    print(pd.DataFrame({"seconds": times, "over squidpy": times / times["squidpy"]}).round(2).to_string())


def large() -> None:
    with tempfile.TemporaryDirectory() as folder:
        bins = vr.pp.bin_cells(vr.datasets.simulate_tissue(1_000_000, 5000, counts_per_cell=250, rng=0), 57)
        bins.write_h5ad(path := Path(folder) / "bins.h5ad")
        shape, bins = bins.shape, None
        code = f"import anndata, vrmle; vrmle.tl.smooth(anndata.read_h5ad({str(path)!r}))"
        print("Smoothing {}: {:.0f} s, peak {:.2f} GB".format(shape, *in_new_process(code)))
        code = f"import anndata, vrmle; vrmle.export.report(anndata.read_h5ad({str(path)!r}), {folder!r} + '/r.html')"
        print("Screen, programs and report: {:.0f} s, peak {:.2f} GB".format(*in_new_process(code)))
        print(f"The report has {(Path(folder) / 'r.html').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("held_out", "coverage", "strength", "speed", "large"):
        globals()[part]()
