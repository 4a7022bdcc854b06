"""False-positive rates of the screen under three nulls, and its power, on real tissue."""

import warnings
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from tissues import load

import vrmle as vr
from vrmle._core.stats.nulls import NULLS, draw_null

warnings.filterwarnings("ignore", ".* have no counts in a sample")

SETTINGS: list[tuple[str, dict[str, Any]]] = [
    *((name, {"bin_size": size}) for name in ("brain", "thin brain", "crop", "tiles") for size in (25, 50, 150)),
    *((name, {"bin_size": size, "shape": "hex"}) for name in ("brain", "crop") for size in (50, 150)),
    *(("crop + tiles", {"bin_size": size, "library_key": "sample"}) for size in (50, 150)),
    *(("crop", {"bin_size": size, "composition": "cell_type"}) for size in (50, 150)),
    ("crop", {"binned": False}),
    ("bulb", {"binned": False}),
    *(("small panel", {"bin_size": size}) for size in (25, 50)),
]


def logged_values(name: str, rng: np.random.Generator, n_genes: int = 2000) -> pd.Series:
    """The worst null's share of p < 0.05 at 50 µm after scanpy's usual normalisation, with depth and without."""
    warnings.filterwarnings("ignore", "These values have no library size")
    cells, rows = load(name), []
    counts = sparse.csr_matrix(cells.X)
    library = np.asarray(counts.sum(axis=1, dtype=np.float64)).ravel()
    for null in NULLS * -(-n_genes // cells.n_vars):
        drawn, totals, moved = draw_null(null, counts, library, [np.arange(cells.n_obs)], rng)
        logged = (sparse.diags(np.median(totals) / np.maximum(totals, 1)) @ drawn).log1p()
        values = ad.AnnData(logged[moved], {"totals": totals[moved]}, obsm={"spatial": cells.obsm["spatial"]})
        for label, column in (("with totals", "totals"), ("without", None)):
            bins = vr.pp.bin_cells(values, 50, normalized=True, library_size=column)
            vr.tl.screen(bins, response="identity")
            rows.append((label, null, (vr.get.results(bins)["pval"].dropna() < 0.05).mean()))
    return pd.DataFrame(rows, columns=["depth", "null", "share"]).pivot_table("share", "null", "depth").max()


def main() -> None:
    rows = {}
    for seed, (name, options) in enumerate(SETTINGS):
        rates = vr.tl.calibration(load(name), n_genes=4000, rng=seed, **options)
        label = ", ".join([name, *(f"{key}={value}" for key, value in options.items())])
        rows[label] = rates[["fpr_0.05", "fpr_0.001"]].unstack()
    table = pd.DataFrame(rows).T
    print(table.to_string(float_format="%.4f"))
    print("worst:", table.max().groupby(level=0).max().round(4).to_dict())
    for name in ("brain", "crop", "tiles"):
        bins = vr.pp.bin_cells(load(name), 50)
        vr.tl.screen(bins)
        print(f"{name}, 50 µm: p < 0.001 for {(vr.get.results(bins)['pval'] < 0.001).mean():.3f} of real genes")
    rng = np.random.default_rng(0)
    print(pd.DataFrame({name: logged_values(name, rng) for name in ("brain", "crop", "small panel")}).round(3))


if __name__ == "__main__":
    main()
