"""The worked analysis: python docs/example.py path/to/xenium_run folder_for_the_results [drawing]"""

import sys
from pathlib import Path

import vrmle as vr


def analyse(run: Path, folder: Path, drawing: Path | None = None) -> None:
    cells = vr.io.read(run)
    if drawing is not None:
        vr.pp.regions(cells, drawing)
    bins = vr.pp.bin_cells(cells, bin_size=50)

    vr.tl.screen(bins)
    genes = vr.get.results(bins)
    print(genes[["score", "spatial_cv", "mean_count", "pval_adj"]].head(8).round(2))

    vr.tl.smooth(bins)
    vr.pl.smooth(bins, genes.index[:8], save=folder / "example_genes.png")

    vr.tl.programs(bins)
    if names := list(bins.obsm["vrmle_programs"].columns[:12]):
        vr.pl.programs(bins, names, save=folder / "example_programs.png")

    if drawing is not None:
        vr.tl.compare_regions(bins, "region")
        enriched = vr.get.regions(bins)
        print(enriched[["group", "gene", "log2_fold", "pval_adj"]].head(8))
        vr.pl.regions(bins, enriched["gene"].iloc[0], save=folder / "example_region.png")

    vr.export.report(bins, folder / "report.html", cells=cells)


if __name__ == "__main__":
    analyse(*map(Path, sys.argv[1:]))
