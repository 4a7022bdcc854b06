"""The worked analysis: python docs/example.py path/to/xenium_run folder_for_the_results"""

import sys
from pathlib import Path

import vrmle as vr


def analyse(run: Path, folder: Path) -> None:
    cells = vr.io.read(run)
    bins = vr.pp.bin_cells(cells, bin_size=50)

    vr.tl.screen(bins)
    genes = vr.get.results(bins)
    print(genes[["score", "spatial_cv", "mean_count", "pval_adj"]].head(8).round(2))

    vr.tl.smooth(bins)
    vr.pl.smooth(bins, genes.index[:8], save=folder / "example_genes.png")

    vr.tl.programs(bins)
    if names := list(bins.obsm["vrmle_programs"].columns[:12]):
        vr.pl.programs(bins, names, save=folder / "example_programs.png")

    vr.export.report(bins, folder / "report.html", cells=cells)


if __name__ == "__main__":
    analyse(*map(Path, sys.argv[1:]))
