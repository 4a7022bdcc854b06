"""The commands that rerun the paper's studies."""

from pathlib import Path

from vrmle import datasets, pl, pp
from vrmle.cli._load import Reading, load_bins
from vrmle.cli._outputs import staged, write_figure, write_table
from vrmle.cli._studies import figures, simulation, tissue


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
