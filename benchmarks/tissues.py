"""The real tissues that the benchmarks share."""

import os
from pathlib import Path

import anndata as ad
import numpy as np

import vrmle as vr

DATA = Path(os.environ.get("VRMLE_TEST_DATA", Path(__file__).resolve().parents[2] / "shared")) / "data"
_FILES = {
    "crop": "breast_rep1_crop",
    "tiles": "breast_rep1_tiles",
    "bulb": "olfactory_bulb_spots",
    "cortex": "osmfish_cortex",
    "layers": "cortex_layers_spots",
    "synovium": "synovium_spots",
}


def load(name: str) -> ad.AnnData:
    if name == "brain":
        return vr.io.read_xenium(DATA / "xenium_v1_mouse_brain")
    if name == "thin brain":
        return thinned(load("brain"), 6)
    if name == "small panel":
        cells = load("brain")
        return ad.AnnData(cells.X[:, ::12], obsm={"spatial": cells.obsm["spatial"]})
    if name == "crop + tiles":
        return ad.concat({part: load(part) for part in ("crop", "tiles")}, label="sample", index_unique="-")
    return ad.read_h5ad(DATA / f"{_FILES[name]}.h5ad")


def thinned(cells: ad.AnnData, counts_per_cell: float) -> ad.AnnData:
    cells = cells.copy()
    cells.X.data = np.random.default_rng(0).binomial(cells.X.data, counts_per_cell * cells.n_obs / cells.X.sum())
    cells.X.eliminate_zeros()
    cells.obs = cells.obs.drop(columns=cells.obs.filter(like="counts").columns)  # the totals before thinning
    return cells
