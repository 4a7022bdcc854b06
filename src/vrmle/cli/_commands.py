"""What each command reads, runs and writes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import pandas as pd

from vrmle import datasets, get, io, pl, pp, tl
from vrmle._data import entries, keys
from vrmle._data.fields import read_depth
from vrmle._data.layout import read_layout
from vrmle.cli._outputs import file_name, staged, write_figure, write_table
from vrmle.cli._studies import figures, simulation, tissue
from vrmle.datasets._toy import toy_folder

_SCREEN_FILES = ("results.csv", "results_per_sample.csv", "bins.h5ad")
_SCREEN_FIGURES = ("figures/ranking.png", "figures/top_genes.png", "figures/rank[0-9][0-9]*_*.png")


@contextmanager
def _opened(source: Path, prefix: str | None) -> Iterator[ad.AnnData]:
    """An .h5ad stays on disk, so that binning streams it."""
    if source.is_dir() or source.suffix.lower() != ".h5ad":
        if source.is_file():
            raise ValueError(f"{source} is not an .h5ad file. Pass one, or the folder of a Xenium run, unzipped.")
        yield io.read_xenium(source, prefix=prefix)
        return
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist. Pass an .h5ad file or a Xenium folder.")
    try:
        cells = ad.read_h5ad(source, backed="r")
    except Exception as error:  # anndata has its own types for what it cannot read
        raise ValueError(f"Cannot read {source} as AnnData ({error}). Copy or write it again.") from error
    try:
        yield cells
    finally:
        cells.file.close()


def screen(
    source: Path,
    output: Path,
    *,
    overwrite: bool,
    n_jobs: int | None,
    prefix: str | None = None,
    layer: str | None = None,
    spatial_key: str = "spatial",
    bin_size: float | None = None,
    shape: str = "square",
    no_binning: bool = False,
    library_key: str | None = None,
    extra: list[str] | None = None,
    composition: str | None = None,
    response: str = "log1p",
    library_size: str | None = None,
    top: int = 8,
) -> None:
    with staged(output, _SCREEN_FILES + _SCREEN_FIGURES, overwrite) as folder:
        with _opened(source, prefix) as cells:
            if no_binning or read_layout(cells, library_key, spatial_key).shape != "points":
                if bin_size is not None:
                    reason = "--no-binning was given" if no_binning else f"{source} holds bins already"
                    raise ValueError(f"--bin-size has no effect, since {reason}. Leave it out.")
                bins = cells.to_memory()
                bins.obs, bins.var = entries.portable(bins.obs), entries.portable(bins.var)
                if library_size is not None:
                    bins.obs[keys.LIBRARY_SIZE] = read_depth(cells.obs, library_size)
            else:
                bins = pp.bin_cells(
                    cells,
                    bin_size,
                    shape=shape,
                    library_key=library_key,
                    layer=layer,
                    spatial_key=spatial_key,
                    library_size=library_size,
                    normalized=response == "identity",
                )
                layer, library_key, spatial_key = None, None, "spatial"
        pp.covariates(
            bins, extra=extra, composition=composition, library_key=library_key, spatial_key=spatial_key, layer=layer
        )
        pp.adjacency(bins)
        tl.screen(bins, response=response, layer=layer, n_jobs=n_jobs)
        table = _write_screen(bins, folder, top, response, layer, n_jobs)
    print(f"Screened {len(table):,} genes on {bins.n_obs:,} bins: {(table['pval_adj'] < 0.05).sum():,} at FDR < 0.05.")
    print(f"Table:   {output / 'results.csv'}\nAnnData: {output / 'bins.h5ad'}")
    if table["rank"].notna().any():
        print(f"Figures: {output / 'figures'}")


def _write_screen(
    bins: ad.AnnData, folder: Path, top: int, response: str, layer: str | None, n_jobs: int | None
) -> pd.DataFrame:
    tested = get.results(bins).dropna(subset="rank").index
    best = list(tested[:top])
    if len(tested):
        write_figure(pl.screen(bins), folder / "figures" / "ranking.png")
    if best:
        tl.fit(bins, best, response=response, layer=layer, n_jobs=n_jobs)
        write_figure(pl.surface(bins, best[:12]), folder / "figures" / "top_genes.png")
    for rank, gene in enumerate(best, 1):
        write_figure(pl.decomposition(bins, gene), folder / "figures" / f"rank{rank:02d}_{file_name(gene)}.png")
    table = get.results(bins).astype({"rank": "Int64"})
    write_table(table.reset_index(), folder / "results.csv")
    if "n_samples_significant" in table:
        by_sample = get.results(bins, per_sample=True).astype({"rank": "Int64"})
        write_table(by_sample.reset_index(), folder / "results_per_sample.csv")
    bins.write_h5ad(folder / "bins.h5ad")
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
            with _opened(source, prefix) as cells:
                bins = pp.bin_cells(cells, n_bins=n_bins, layer=layer, spatial_key=spatial_key)
        tables = tissue.run(bins, gene, seed, n_jobs)
        for name, table in zip(names, tables, strict=False):
            write_table(table, folder / name)
        write_figure(pl.decomposition(bins, gene), folder / "decomposition.png")
    print("\n\n".join(table.to_string(index=False, float_format="%.4f") for table in tables))
    print(f"Wrote {', '.join(names)} to {output}")
