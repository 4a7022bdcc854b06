"""False-positive rates of the screen under three nulls, and its power, on real tissue."""

from typing import Any

import pandas as pd
from tissues import load

import vrmle as vr

SETTINGS: list[tuple[str, dict[str, Any]]] = [
    *((name, {"bin_size": size}) for name in ("brain", "thin brain", "crop", "tiles") for size in (25, 50, 150)),
    *((name, {"bin_size": size, "shape": "hex"}) for name in ("brain", "crop") for size in (50, 150)),
    *(("crop + tiles", {"bin_size": size, "library_key": "sample"}) for size in (50, 150)),
    *(("crop", {"bin_size": size, "composition": "cell_type"}) for size in (50, 150)),
    ("crop", {"binned": False}),
    ("bulb", {"binned": False}),
    *(("small panel", {"bin_size": size}) for size in (25, 50)),
]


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


if __name__ == "__main__":
    main()
