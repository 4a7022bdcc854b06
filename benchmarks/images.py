"""What a huge image adds to reading and to the report, and distances from very many outlines. All is simulated."""

import tempfile
from pathlib import Path

import anndata as ad
import imagecodecs
import numpy as np
import scipy.io
import shapely
import tifffile
from scipy import ndimage
from timing import in_new_process, seconds

import vrmle as vr

SIDE = 40_000
TILE = 1024


def write_image(path: Path, rng: np.random.Generator) -> None:
    """A pyramid in JPEG 2000, as Xenium's are. Every tile is the same field of nuclei, so it is compressed once."""
    nuclei = ndimage.gaussian_filter(1.0 * (rng.random((TILE, TILE)) < 0.03), 1, mode="wrap")
    tile = imagecodecs.jpeg2k_encode(rng.poisson(20 + 9000 * nuclei).astype(np.uint16), level=65, codecformat="j2k")
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for level in range(7):
            side = SIDE >> level
            tiles = (tile for _ in range(int(np.ceil(side / TILE)) ** 2))
            place = {"subfiletype": 1} if level else {"subifds": 6}
            file.write(
                tiles, shape=(side, side), dtype="u2", tile=(TILE, TILE), compression="jpeg2000", metadata=None, **place
            )


def write_run(folder: Path) -> None:
    cells = vr.datasets.simulate_tissue(20_000, 20, rng=0)
    x, y = (cells.obsm["spatial"] / cells.obsm["spatial"].max() * SIDE * 0.2125).T
    cells.obs[[]].assign(x_centroid=x, y_centroid=y).to_csv(folder / "cells.csv", index_label="cell_id")
    scipy.io.mmwrite(folder / "matrix.mtx", cells.X.T)
    (folder / "barcodes.tsv").write_text("\n".join(cells.obs_names))
    (folder / "features.tsv").write_text("\n".join(f"{name}\t{name}\tGene Expression" for name in cells.var_names))


def huge_image(folder: Path, rng: np.random.Generator) -> None:
    write_run(folder)
    write_image(folder / "morphology_focus.ome.tif", rng)
    code = {image: f"import vrmle; vrmle.io.read({str(folder)!r}, image={image})" for image in (True, False)}
    shown, bare = np.min([[in_new_process(code[image]) for image in code] for _ in range(3)], axis=0)
    print(f"The image adds {shown[0] - bare[0]:.1f} s to {bare[0]:.1f} s, and {1000 * (shown[1] - bare[1]):.0f} MB")
    bins = [vr.pp.bin_cells(vr.io.read(folder, image=image), 200) for image in code]
    sizes = [vr.export.report(each, folder / "report.html").stat().st_size / 1e6 for each in bins]
    print(f"It adds {sizes[0] - sizes[1]:.1f} MB to a report of {sizes[1]:.1f} MB")


def many_outlines(rng: np.random.Generator) -> None:
    cells = ad.AnnData(np.ones((500_000, 1)), obsm={"spatial": rng.uniform(0, 10_000, (500_000, 2))})
    outlines = list(shapely.buffer(shapely.points(rng.uniform(0, 10_000, (200_000, 2))), 3, quad_segs=4))
    placing = seconds(lambda: vr.pp.regions(cells, {"plaque": outlines}))
    measuring = seconds(lambda: vr.pp.distance(cells, "region", "plaque"))
    print(f"200,000 outlines: placing {placing:.1f} s, distances {measuring:.1f} s, ratio {measuring / placing:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        huge_image(Path(scratch), np.random.default_rng(0))
    many_outlines(np.random.default_rng(0))
