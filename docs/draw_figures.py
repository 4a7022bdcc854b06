"""Draw the figures of the manual's pages on regions, cell types and conditions: python docs/draw_figures.py DATA"""

import sys
from pathlib import Path

import anndata as ad

import vrmle as vr

data = Path(sys.argv[1])
figures = Path(__file__).parent / "figures"

cells = ad.read_h5ad(data / "breast_rep1_crop.h5ad")
cells.obs["is_tumour"] = cells.obs["cell_type"].str.contains("DCIS|Tumor")
vr.pp.distance(cells, "is_tumour", True, key_added="distance_to_tumour")
bins = vr.pp.bin_cells(cells, 30)
vr.tl.gradient(bins, "distance_to_tumour", max_distance=200)
vr.pl.gradient(bins, ["FASN", "POSTN", "PTGDS"], save=figures / "regions.png")

vr.tl.screen_within(cells, "cell_type")
vr.pl.within(cells, "Macrophages_1", vr.get.within(cells, "Macrophages_1")["gene"].iloc[0], save=figures / "within.png")

spots = ad.read_h5ad(data / "synovium_spots.h5ad")
first_two = spots.obs.drop_duplicates("sample").groupby("subject", observed=True).head(2)["sample"]
spots = spots[spots.obs["sample"].isin(first_two)].copy()
vr.tl.compare_conditions(spots, "group", subject="subject", library_key="sample")
vr.pl.conditions(spots, vr.get.conditions(spots).index[0], save=figures / "conditions.png")
