"""Write data/toy_xenium: a simulated tissue in the layout of a Xenium output folder.

Usage: python data/make_toy_xenium.py [FOLDER]
"""

import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

import vrmle as vr

SEED = 2
CONTROLS = {"Negative Control Probe": "NegControlProbe", "Negative Control Codeword": "NegControlCodeword"}
GZIP = {"method": "gzip", "mtime": 0}


def write_matrix(path: Path, counts: sparse.csr_matrix, ids: list[str], features: pd.DataFrame) -> None:
    packed = {"compression": "gzip", "compression_opts": 9, "shuffle": True}
    with h5py.File(path, "w") as file:
        file.attrs.update({"filetype": "matrix", "version": 2})
        group = file.create_group("matrix")
        group["shape"] = np.array(counts.shape[::-1], dtype=np.int32)
        group.create_dataset("barcodes", data=np.array(ids, dtype="S"), **packed)
        group.create_dataset("data", data=counts.data.astype(np.int32), **packed)
        for name in ("indices", "indptr"):
            group.create_dataset(name, data=getattr(counts, name).astype(np.int64), **packed)
        group["features/_all_tag_keys"] = np.array(["genome"], dtype="S")
        for name, values in features.items():
            group[f"features/{name}"] = np.array(list(values), dtype="S")


def main(folder: Path) -> None:
    rng = np.random.default_rng(SEED)
    cells = vr.datasets.simulate_tissue(20_000, 60, rng=rng)
    codes = np.sort(rng.choice(16**6, cells.n_obs, replace=False))
    ids = [f"{code:08x}".translate(str.maketrans("0123456789abcdef", "abcdefghijklmnop")) + "-1" for code in codes]
    controls = rng.poisson(0.02, (cells.n_obs, len(CONTROLS), 3))
    names = [*cells.var_names, *(f"{stem}_{k:04d}" for stem in CONTROLS.values() for k in range(3))]
    kinds = ["Gene Expression"] * cells.n_vars + [kind for kind in CONTROLS for _ in range(3)]
    features = pd.DataFrame({"id": names, "name": names, "feature_type": kinds, "genome": "Simulated"})
    counts = sparse.hstack([cells.X, sparse.csr_matrix(controls.reshape(cells.n_obs, -1))], format="csr")
    area = rng.lognormal(np.log(90), 0.3, cells.n_obs)
    table = pd.DataFrame(
        {
            "cell_id": ids,
            "x_centroid": cells.obsm["spatial"][:, 0].round(2),
            "y_centroid": cells.obsm["spatial"][:, 1].round(2),
            "transcript_counts": np.asarray(cells.X.sum(axis=1)).ravel(),
            "control_probe_counts": controls[:, 0].sum(axis=1),
            "control_codeword_counts": controls[:, 1].sum(axis=1),
            "total_counts": np.asarray(counts.sum(axis=1)).ravel(),
            "cell_area": area.round(1),
            "nucleus_area": (area * rng.uniform(0.2, 0.4, cells.n_obs)).round(1),
        }
    )
    folder.mkdir(parents=True, exist_ok=True)
    write_matrix(folder / "cell_feature_matrix.h5", counts, ids, features)
    table.to_csv(folder / "cells.csv.gz", index=False, compression=GZIP)
    run = {"run_name": "Simulated tissue", "region_name": "toy", "num_cells": cells.n_obs, "pixel_size": 0.2125}
    (folder / "experiment.xenium").write_text(json.dumps(run, indent=4) + "\n")
    cells.obs.set_axis(ids).to_csv(folder / "cell_types.csv.gz", index_label="cell_id", compression=GZIP)
    cells.var.to_csv(folder / "truth.csv", index_label="gene")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "toy_xenium")
