"""What each command reads, runs and writes."""

from pathlib import Path
from typing import Any

import anndata as ad
import pandas as pd

from vrmle import datasets, get, pl, pp, tl
from vrmle.cli._load import Reading, load_bins
from vrmle.cli._outputs import file_name, staged, write_figure, write_h5ad, write_table
from vrmle.cli._studies import figures, simulation, tissue
from vrmle.datasets._toy import toy_folder

_SCREEN_FILES = ("results.csv", "results_per_sample.csv", "bins.h5ad")
_SCREEN_FIGURES = ("figures/ranking.png", "figures/top_genes.png", "figures/rank[0-9][0-9]*_*.png")


def screen(
    source: Path,
    output: Path,
    *,
    overwrite: bool,
    n_jobs: int | None,
    extra: list[str] | None = None,
    composition: str | None = None,
    response: str = "log1p",
    top: int = 8,
    **reading: Any,
) -> None:
    with staged(output, _SCREEN_FILES + _SCREEN_FIGURES, overwrite) as folder:
        bins = load_bins(source, Reading(normalized=response == "identity", **reading))
        pp.covariates(bins, extra=extra, composition=composition)
        pp.adjacency(bins)
        tl.screen(bins, response=response, n_jobs=n_jobs)
        table = _write_screen(bins, folder, top, response, n_jobs)
    print(f"Screened {len(table):,} genes on {bins.n_obs:,} bins: {(table['pval_adj'] < 0.05).sum():,} at FDR < 0.05.")
    print(f"Table:   {output / 'results.csv'}\nAnnData: {output / 'bins.h5ad'}")
    if table["rank"].notna().any():
        print(f"Figures: {output / 'figures'}")


def _write_screen(bins: ad.AnnData, folder: Path, top: int, response: str, n_jobs: int | None) -> pd.DataFrame:
    tested = get.results(bins).dropna(subset="rank").index
    best = list(tested[:top])
    if len(tested):
        write_figure(pl.screen(bins), folder / "figures" / "ranking.png")
    if best:
        tl.fit(bins, best, response=response, n_jobs=n_jobs)
        write_figure(pl.surface(bins, best[:12]), folder / "figures" / "top_genes.png")
    for rank, gene in enumerate(best, 1):
        write_figure(pl.decomposition(bins, gene), folder / "figures" / f"rank{rank:02d}_{file_name(gene)}.png")
    table = get.results(bins).astype({"rank": "Int64"})
    write_table(table.reset_index(), folder / "results.csv")
    if "n_samples_significant" in table:
        by_sample = get.results(bins, per_sample=True).astype({"rank": "Int64"})
        write_table(by_sample.reset_index(), folder / "results_per_sample.csv")
    write_h5ad(bins, folder / "bins.h5ad")
    return table


def demo(output: Path, *, overwrite: bool, n_jobs: int | None) -> None:
    print("The tissue is simulated. The first run also compiles the solver, which takes about half a minute.")
    screen(toy_folder(), output, overwrite=overwrite, n_jobs=n_jobs, bin_size=50)


def paper_simulation(
    output: Path,
    *,
    overwrite: bool,
    n_jobs: int | None,
    replicates: int,
    slow_replicates: int,
    sides: list[int],
    seed: int,
) -> None:
    names = ("table1.csv", "replicates.csv", "kl.png", "noise_rmse.png")
    with staged(output, names, overwrite) as folder:
        runs = simulation.run(sides, replicates, slow_replicates, seed, n_jobs)
        table = simulation.summarise(runs)
        write_table(table, folder / "table1.csv")
        write_table(runs, folder / "replicates.csv")
        write_figure(figures.divergence(table), folder / "kl.png")
        write_figure(figures.noise_error(table), folder / "noise_rmse.png")
    print(table[["method", "n", "replicates", *simulation.METRICS]].to_string(index=False, float_format="%.3f"))
    print(f"Wrote {', '.join(names)} to {output}")


def paper_tissue(
    source: Path | None,
    output: Path,
    *,
    overwrite: bool,
    n_jobs: int | None,
    prefix: str | None,
    layer: str | None,
    spatial_key: str,
    gene: str,
    n_bins: int,
    seed: int,
) -> None:
    names = ("table2.csv", "table3.csv", "diagnostics.csv", "decomposition.png")
    with staged(output, names, overwrite) as folder:
        if source is None:
            bins = pp.bin_cells(datasets.xenium_breast(), n_bins=n_bins)
        else:
            bins = load_bins(source, Reading(prefix, layer, spatial_key, n_bins=n_bins))
        tables = tissue.run(bins, gene, seed, n_jobs)
        for name, table in zip(names, tables, strict=False):
            write_table(table, folder / name)
        write_figure(pl.decomposition(bins, gene), folder / "decomposition.png")
    print("\n\n".join(table.to_string(index=False, float_format="%.4f") for table in tables))
    print(f"Wrote {', '.join(names)} to {output}")
