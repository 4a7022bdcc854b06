"""How time and memory grow with genes and bins, on simulated tissue. Needs 10 GB of memory and 2 GB of disk."""

import io
import sys
import tempfile
from pathlib import Path

import anndata as ad
import matplotlib
import numpy as np
from matplotlib import pyplot
from timing import in_new_process, race, release, seconds, timed_in_new_process

import vrmle as vr
from vrmle._data.opening import Opener
from vrmle._data.reading.places import Places
from vrmle._methods.engine import Engine
from vrmle._parallel.threads import threads

matplotlib.use("Agg")


def simulated_bins(n_cells: int, n_genes: int, bin_size: float = 50) -> ad.AnnData:
    """Every size has the same counts a cell and gene."""
    cells = vr.datasets.simulate_tissue(n_cells, n_genes, counts_per_cell=0.08 * n_genes, rng=0)
    return vr.pp.bin_cells(cells, bin_size)


def growth() -> None:
    sizes = {"base": (140_000, 380), "genes × 10": (140_000, 3800), "bins × 10": (1_450_000, 380)}
    panels = {name: simulated_bins(*size) for name, size in sizes.items()}
    times = race({name: lambda bins=bins: vr.tl.screen(bins.copy()) for name, bins in panels.items()}, rounds=3)
    for name, bins in panels.items():
        print(f"{name}: {bins.shape}, {times[name]:.2f} s, {times[name] / times['base']:.1f} times the base")


def surfaces() -> None:
    for n_cells, n_genes in ((140_000, 380), (750_000, 300)):
        bins = simulated_bins(n_cells, n_genes)
        calls = {
            "screen": lambda bins=bins: vr.tl.screen(bins),
            "fit of one gene": lambda bins=bins: vr.tl.fit(bins, "Domain1"),
            "fit of all genes": lambda bins=bins: vr.tl.fit(bins),
        }
        times = race(calls, rounds=3)
        print(
            bins.shape, "; ".join(f"{name} {t:.2f} s = {t / times['screen']:.2f} screens" for name, t in times.items())
        )


def prime_section(path: Path) -> None:
    vr.datasets.simulate_tissue(1_000_000, 5000, counts_per_cell=250, rng=0).write_h5ad(path)
    code = f"""
import anndata, sys, vrmle as vr
bins = vr.pp.bin_cells(anndata.read_h5ad({str(path)!r}, backed="r"), 57)
vr.tl.screen(bins)
print(bins.shape, dict(vr.get.results(bins)["status"].value_counts()), file=sys.stderr)
"""
    print("1,000,000 cells × 5,000 genes from a backed file: {:.0f} s, peak {:.2f} GB".format(*in_new_process(code)))
    binning(path, "at random")
    cells = ad.read_h5ad(path)
    cells[np.lexsort((cells.obsm["spatial"] // 700).T)].write_h5ad(path)
    del cells
    binning(path, "by field of view")


def binning(path: Path, order: str) -> None:
    setup = f"import anndata, vrmle as vr; cells = anndata.read_h5ad({str(path)!r}, backed='r')"
    few = "anndata.AnnData(cells.X[:5000], obsm={'spatial': cells.obsm['spatial'][:5000]})"
    warm = f"{setup}; vr.pp.bin_cells({few}, n_bins=4)"
    reading = timed_in_new_process(setup, "for row in range(0, cells.n_obs, 50_000): cells.X[row : row + 50_000]")
    now, then = (
        timed_in_new_process(warm, "vr.pp.bin_cells(cells, 57)", env) for env in (None, release("b8e9f4e", path.parent))
    )
    print(
        f"Binning, cells {order}: {now:.1f} s, {now / then:.2f} of b8e9f4e's time, {now / reading:.1f} readings of the "
        "matrix"
    )


def many_bins(path: Path) -> None:
    bins = simulated_bins(1_250_000, 100, bin_size=25.2)
    bins.write_h5ad(path)
    for step in ("screen", "fit"):
        code = f"import anndata, vrmle as vr; vr.tl.{step}(anndata.read_h5ad({str(path)!r}))"
        print("{} of {}: {:.0f} s, peak {:.2f} GB".format(step, bins.shape, *in_new_process(code)))
    fitting = seconds(lambda: vr.tl.fit(bins, "Domain1"))

    def draw() -> None:
        vr.pl.decomposition(bins, "Domain1")
        pyplot.savefig(io.BytesIO(), dpi=150)

    print(f"one gene there: fit {fitting:.1f} s, four panels drawn and saved {seconds(draw):.1f} s")


def many_samples() -> None:
    sections = {}
    for count in (20, 200):
        cells = vr.datasets.simulate_study(count // 2, 1, n_genes=32, rng=0)
        sections[f"{count} samples"] = vr.pp.bin_cells(cells, 40, library_key="sample")
    times = race({name: lambda bins=bins: vr.tl.screen(bins, per_sample=False) for name, bins in sections.items()}, 2)
    print(f"Ten times the samples cost {times.iloc[1] / times.iloc[0]:.1f} times as much")


def atlas_costs() -> None:
    """What one Dask worker pays on the bins of ten million cells."""
    bins = simulated_bins(2_650_000, 64, bin_size=25.2)
    problem = Opener(bins).problem(Places(), {}, "log1p")
    with threads(1) as mapper:
        engine = Engine(problem, is_screen=True)
        engine.solver.forms.are_kept = True
        first, again = (seconds(lambda: engine.run(problem.matrix, np.arange(64), mapper, 1)) for _ in range(2))
    factors = f"{first - again:.0f} s and {engine.solver.forms.bytes / 1e9:.1f} GB"
    print(f"{bins.n_obs:,} bins, one thread: factors {factors}, then {again / 64:.2f} s a gene")


def files() -> None:
    with tempfile.TemporaryDirectory() as folder:
        prime_section(Path(folder) / "cells.h5ad")
        many_bins(Path(folder) / "bins.h5ad")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("growth", "surfaces", "many_samples", "files", "atlas_costs"):
        globals()[part]()
