"""A simulated whole transcriptome: 74,000 bins × 18,000 genes. Every figure is a ratio within this run.

Name the parts to run as arguments: screen, peers, avx2, command, smoothing, maps, small_page.
"""

import atexit
import os
import shutil
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from simulate import whole_transcriptome
from timing import in_new_process, release, seconds, timed_in_new_process, timed_in_turn

import vrmle as vr

FOLDER = Path(tempfile.mkdtemp())
atexit.register(shutil.rmtree, FOLDER)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
READ = f"import anndata, numpy, vrmle as vr; bins = anndata.read_h5ad({str(FOLDER / 'bins.h5ad')!r})"


@cache
def section() -> ad.AnnData:
    bins = whole_transcriptome()
    vr.pp.covariates(bins)
    vr.pp.adjacency(bins)
    bins.write_h5ad(FOLDER / "bins.h5ad")
    return bins


@cache
def squidpy_seconds() -> float:
    from peers import squidpy_moran

    squidpy_moran(section()[:, :50].copy())
    return seconds(lambda: squidpy_moran(section()))


def tell(what: str, taken: float) -> None:
    print(f"{what}: {taken:.0f} s, {taken / squidpy_seconds():.2f} of squidpy's {squidpy_seconds():.0f} s", flush=True)


def screen() -> None:
    bins = section().copy()
    vr.tl.programs(bins[:30_000, :200].copy())  # compiles
    tell("tl.screen", seconds(lambda: vr.tl.screen(bins)))
    tell("tl.programs", seconds(lambda: vr.tl.programs(bins)))
    members, n_spatial = vr.get.programs(bins), len(bins.uns["vrmle_programs"]["genes"])
    truth = bins.var.loc[members.index, "program"]
    right = truth.groupby(members["program"], observed=True).transform(lambda each: each == each.mode()[0]).mean()
    print(
        f"{len(members)} of {n_spatial} spatial genes in {members['program'].nunique()} programs; {right:.1%} with "
        "their own"
    )


def peers() -> None:
    from peers import flashs_effects, scbsp_pvalues, sonic_pvalues, squidpy_moran

    some = section()[:, :500].copy()
    calls = {
        "vrmle": vr.tl.screen,
        "squidpy": squidpy_moran,
        "scBSP": scbsp_pvalues,
        "sonic": sonic_pvalues,
        "FlashS": flashs_effects,
    }
    for name, call in calls.items():
        call(some[:30_000, :40].copy())
        print(f"{name}, 500 of the genes: {seconds(partial(call, some)):.1f} s", flush=True)


def avx2() -> None:
    section()
    setup, code = f"{READ}; vr.tl.screen(bins[:30_000, :40].copy())", "vr.tl.screen(bins, bins.var_names[:1500])"
    narrow = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    own, other = np.min([[timed_in_new_process(setup, code, env) for env in (None, narrow)] for _ in range(2)], axis=0)
    print(f"1,500 genes: {own:.1f} s for this processor, and {other / own:.2f} times that for AVX2 alone", flush=True)


def command() -> None:
    section()
    arguments = ["screen", str(FOLDER / "bins.h5ad"), "-o", str(FOLDER / "out"), "--overwrite"]
    taken, memory = in_new_process(f"from vrmle.cli import main; assert main({arguments}) == 0")
    tell(
        f"vrmle screen, in {memory:.2f} GB, to a report of "
        f"{(FOLDER / 'out' / 'report.html').stat().st_size / 1e6:.1f} MB and an AnnData of "
        f"{(FOLDER / 'out' / 'bins.h5ad').stat().st_size / 1e6:.0f} MB",
        taken,
    )


def smoothing() -> None:
    """Of genes drawn from the 3,000 commonest.

    The last release reads its own format only, so it gets the bare counts.
    """
    section()
    setup = (
        f"{READ}; del bins.uns['vrmle_setup']; vr.pp.adjacency(bins, kind='rook'); vr.tl.smooth(bins[:16_000, "
        ":8].copy(), bins.var_names[:1])"
    )
    setup += (
        "\ngenes = "
        "numpy.random.default_rng(0).permutation(bins.var_names[numpy.argsort(-bins.X.getnnz(axis=0))[:3000]])"
    )
    first = "vr.tl.smooth(bins, genes[:64])"
    old = timed_in_new_process(setup, first, release("3db3480", FOLDER))
    new, further = timed_in_turn(setup, [first, "vr.tl.smooth(bins, genes[64])"])
    print(
        f"64 genes: {new:.0f} s, {new / old:.2f} of {old:.0f} s at 3db3480. A further gene: {further:.1f} s, "
        f"{further / new:.2f} of that",
        flush=True,
    )


REDRAWS = """async (genes) => {
    const timed = async (step) => {
        const start = performance.now();
        await step();
        await new Promise(requestAnimationFrame);
        return (performance.now() - start) / 1000;
    };
    const rows = [];
    for (const [turn, name] of genes.entries()) {
        const choosing = await timed(() => showGene(GENES.name.indexOf(name)));
        const zooming = await timed(() => zoom(turn % 2 ? 1 / 1.5 : 1.5));
        rows.push({ choosing, zooming, values: Array.from(shownMaps[0].values).join() });
    }
    return rows;
}"""


def maps() -> None:
    """The report that `command` wrote, in a browser, for genes drawn from the 3,000 best."""
    from playwright.sync_api import sync_playwright

    if not (FOLDER / "out").exists():
        command()
    bins = section().copy()
    best = pd.read_csv(FOLDER / "out" / "results.csv", index_col=0).index[:3000]
    genes = list(np.random.default_rng(0).choice(best, 32, replace=False))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE).new_page()
        page.goto((FOLDER / "out" / "report.html").as_uri())
        page.wait_for_selector("body[data-ready]")
        drawn = pd.DataFrame(page.evaluate(REDRAWS, genes), genes)
    vr.tl.smooth(bins, genes)
    alike = [
        np.corrcoef(np.array(text.split(","), float), vr.get.smooth(bins, gene)["mean"])[0, 1]
        for gene, text in drawn.pop("values").items()
    ]
    print(f"Correlation with tl.smooth: median {np.nanmedian(alike):.2f}, least {np.nanmin(alike):.2f}")
    print("Seconds to redraw:", drawn.agg(["median", "max"]).round(3).to_dict())


def small_page() -> None:
    cells = vr.datasets.simulate_tissue(140_000, 380, counts_per_cell=30, rng=0)
    path = vr.export.report(bins := vr.pp.bin_cells(cells, 50), FOLDER / "small.html")
    print(f"The report of {bins.n_vars} genes × {bins.n_obs:,} bins has {path.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("screen", "peers", "avx2", "command", "smoothing", "maps", "small_page"):
        globals()[part]()
