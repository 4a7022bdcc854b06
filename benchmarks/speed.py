"""Cells to ranked table beside the peers, and where the time goes. Every figure is a ratio within this run."""

import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from peers import flashs_effects, scbsp_pvalues, squidpy_moran
from scipy import linalg
from threadpoolctl import threadpool_limits
from timing import cells_to_table, in_new_process, race, release, seconds, timed_in_new_process
from tissues import DATA, load

import vrmle as vr
from vrmle._core.icar.graph import Graph
from vrmle._core.linalg.blocks import as_block
from vrmle._core.linalg.forward import Forward
from vrmle._core.linalg.simd import GROUP, LANES

RACERS = {"vrmle": cells_to_table, "squidpy": squidpy_moran, "scBSP": scbsp_pvalues, "FlashS": flashs_effects}


def against_peers(name: str, cells: ad.AnnData) -> None:
    bins = vr.pp.bin_cells(cells, 50)
    vr.pp.adjacency(bins)
    vr.pp.covariates(bins)
    calls: dict[str, Callable[[], object]] = {peer: partial(call, cells) for peer, call in RACERS.items()}
    calls["vrmle, binning alone"] = lambda: vr.pp.bin_cells(cells, 50)
    calls["vrmle, screen of the bins"] = lambda: vr.tl.screen(bins)
    calls["vrmle, the same on one thread"] = lambda: vr.tl.screen(bins, n_jobs=1)
    calls["squidpy on the same bins"] = lambda: squidpy_moran(bins)
    times = race(calls, rounds=3)
    print(f"\n{name}: {cells.n_obs:,} cells × {cells.n_vars} genes, {bins.n_obs:,} bins")
    print(pd.DataFrame({"seconds": times, "vrmle / this": times["vrmle"] / times}).round(3).to_string())


def kernel_rate(cells: ad.AnnData) -> None:
    bins = vr.pp.bin_cells(cells, 50)
    vr.pp.adjacency(bins)
    graph, rng = Graph(bins.obsp["spatial_connectivities"]), np.random.default_rng(0)
    factor = graph.factor(np.ones(bins.n_obs), np.geomspace(0.1, 100, GROUP))
    forward = Forward(graph.panels, factor.values)
    block, square = as_block(rng.standard_normal((bins.n_obs, LANES))), rng.standard_normal((1500, 1500))
    widths, heights = np.diff(graph.pattern.first), np.diff(graph.pattern.row_start)
    entries = int((widths * heights - widths * (widths - 1) // 2).sum())
    with threadpool_limits(1):
        times = race({"kernel": lambda: forward.inverse_forms(block), "matmul": lambda: square @ square}, rounds=15)
    kernel, matmul = np.array([2 * entries * GROUP * LANES, 2 * len(square) ** 3]) / times.to_numpy() / 1e9
    print(f"\nOne thread: kernel {kernel:.1f} GFLOP/s, matrix multiply {matmul:.1f}, ratio {kernel / matmul:.2f}")


def papers_iteration(y: np.ndarray, X: np.ndarray, laplacian: np.ndarray, basis: np.ndarray) -> int:
    """Coordinate ascent with a dense inverse at each step, until the ELBO moves by under 1e-6. Returns the steps."""
    n, p = X.shape
    P = np.eye(n) - X @ np.linalg.pinv(X)
    P_h, R_h, target = basis.T @ P @ basis, basis.T @ laplacian @ basis, basis.T @ P @ y
    variances, sizes, before = np.ones(2), np.array([n - p, n - 1]), -np.inf
    for step in range(1, 501):
        root = linalg.cho_factor(P_h / variances[0] + R_h / variances[1])
        covariance = linalg.cho_solve(root, np.eye(n - 1))
        mean = covariance @ target / variances[0]
        residual = y - basis @ mean
        squares = [residual @ P @ residual + np.sum(P_h * covariance), mean @ R_h @ mean + np.sum(R_h * covariance)]
        variances = squares / sizes
        elbo = -sizes @ np.log(variances) / 2 - np.log(np.diag(root[0])).sum()
        if elbo - before < 1e-6:
            return step
        before = elbo
    return 500


def against_the_paper(n_baseline: int = 1) -> None:
    rng = np.random.default_rng(0)
    data = vr.datasets.simulate_lattice(40, rng=rng)
    genes = [data.X @ [1, 1.2, -1] + data.u * rng.uniform(0.5, 2) + rng.normal(0, 0.8, 1600) for _ in range(300)]
    grid = np.column_stack(np.divmod(np.arange(1600), 40)).astype(float)
    spots = ad.AnnData(np.transpose(genes), obsm={"spatial": grid}, obsp={"spatial_connectivities": data.adjacency})
    warnings.filterwarnings("ignore", "These values have no library size")  # the paper's lattice has no depth
    fast = race({"vrmle": lambda: vr.tl.screen(spots, response="identity")})["vrmle"] / len(genes)
    dense = data.adjacency.toarray()
    shared = data.X, np.diag(dense.sum(axis=1)) - dense, linalg.null_space(np.ones((1, 1600)))
    steps: list[int] = []
    slow = seconds(lambda: steps.extend(papers_iteration(y, *shared) for y in genes[:n_baseline])) / n_baseline
    print(f"\n40 × 40 grid, seconds a gene: screen of 300 genes {fast:.5f}")
    print(f"the paper's iteration, {n_baseline} genes of {steps} steps: {slow:.1f}; ratio {slow / fast:,.0f}")


def whole_programs(cells: ad.AnnData) -> None:
    with tempfile.TemporaryDirectory() as folder:
        cells.write_h5ad(path := Path(folder) / "cells.h5ad")
        start = f"import sys, anndata; sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
        start += f"cells = anndata.read_h5ad({str(path)!r})\n"
        ours = start + "import timing; timing.cells_to_table(cells)"
        arguments = ["screen", str(path), "-o", folder, "--overwrite", "--bin-size", "50"]
        command = f"from vrmle.cli import main; main({arguments})"
        in_new_process(command)  # compiles
        runs = {
            "reading the file alone": in_new_process(start),
            "vrmle": in_new_process(ours),
            "vrmle screen, with the report": in_new_process(command),
            "squidpy": in_new_process(start + "import peers; peers.squidpy_moran(cells)"),
            "scBSP": in_new_process(start + "import scbsp; scbsp.granp(cells.obsm['spatial'], cells.X)"),
        }
        size = (Path(folder) / "report.html").stat().st_size / 1e6
    print(f"\nThe report has {size:.1f} MB")
    print("A new process, with imports and reading")
    print(pd.DataFrame(runs, index=["seconds", "peak GB"]).T.round(2).to_string())


def first_calls(cells: ad.AnnData) -> None:
    """The first ever bin_cells and screen, which compile, beside those of the first release."""
    with tempfile.TemporaryDirectory() as folder:
        cells.write_h5ad(path := Path(folder) / "cells.h5ad")
        releases = {"now": dict(os.environ), "b8e9f4e": release("b8e9f4e", Path(folder))}
        setup = f"import anndata, vrmle as vr; cells = anndata.read_h5ad({str(path)!r})"
        code = "vr.tl.screen(vr.pp.bin_cells(cells, 50))"
        times = pd.DataFrame(
            {
                name: timed_in_new_process(setup, code, env | {"NUMBA_CACHE_DIR": f"{folder}/{name}{repeat}"})
                for name, env in releases.items()
            }
            for repeat in range(3)
        ).median()
    print(f"\nFirst ever call: {times['now']:.1f} s, {times['now'] / times['b8e9f4e']:.2f} of its time at b8e9f4e")


def command_on_the_brain() -> None:
    """The whole command beside that of f13f01b: its first ever run, and the median of three later ones."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["screen", str(DATA / "xenium_v1_mouse_brain"), "-o", f"{folder}/out", "--overwrite"]
        code = f"from vrmle.cli import main; assert main({arguments} + ['--bin-size', '50']) == 0"
        releases = {"now": dict(os.environ), "f13f01b": release("f13f01b", Path(folder))}
        times = pd.DataFrame(
            {
                name: in_new_process(code, env | {"NUMBA_CACHE_DIR": f"{folder}/{name}"})[0]
                for name, env in releases.items()
            }
            for _ in range(4)
        )
    for when, (now, then) in (("first ever", times.iloc[0]), ("later", times[1:].median())):
        print(f"The command on the brain, {when}: {now:.1f} s, {now / then:.2f} of {then:.1f} s at f13f01b")


def main(parts: list[str]) -> None:
    section = vr.datasets.simulate_tissue(140_000, 380, counts_per_cell=30, rng=0)
    jobs = {
        "peers": lambda: (against_peers("Simulated section", section), against_peers("Mouse brain", load("brain"))),
        "kernel": lambda: kernel_rate(section),
        "first": lambda: first_calls(section),
        "command": command_on_the_brain,
        "processes": lambda: whole_programs(section),
        "paper": against_the_paper,
    }
    for name in parts or jobs:
        jobs[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
