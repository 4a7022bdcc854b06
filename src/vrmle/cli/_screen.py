"""The commands ``screen`` and ``demo``: from their flags and input to bins that are ready to analyse."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from vrmle import datasets, get, pp
from vrmle._core.log import noting, quiet
from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data.keeping import entries
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import find_label
from vrmle._data.reading.places import Places
from vrmle.cli._analyse import FILES, FOLDERS, OWNED, Prepared, Wanted, analyse
from vrmle.cli._load import Reading, loaded, to_bins
from vrmle.cli._outputs import preview, staged, write_table
from vrmle.cli._questions import add_distance, add_regions
from vrmle.cli._sheet import read_sheet
from vrmle.io._gene_sets import read_gene_sets
from vrmle.pp._placing import Given

_SHEETS = (".csv", ".tsv", ".xlsx", ".xls")


def screen(source: Path, output: Path, *, overwrite: bool, **flags: Any) -> None:
    asked = {name: flags.pop(name) for name in list(flags) if name in Wanted.__dataclass_fields__}
    how = Reading(normalized=asked.get("response") == "identity", **flags)
    sheet = read_sheet(source) if _is_sheet(source) else None
    if sheet is not None:
        if how.library_key not in (None, *(name for name in sheet if sheet[name].equals(sheet["sample"]))):
            raise ValueError("--sample-key has no effect with a sample sheet, which names the samples. Leave it out.")
        how = replace(how, library_key="sample")
        asked = _for_a_study(asked, sheet)
    asked["title"] = asked["title"] or _title(source)
    wanted = Wanted(**asked)
    _check_flags(wanted, how)
    sets = wanted.gene_sets
    if sets is not None:
        read_gene_sets(sets)  # to refuse a bad file before the run is read

    with ExitStack() as stack:
        folder = stack.enter_context(staged(output, OWNED, overwrite))
        with noting() as notes:
            cells, platform = stack.enter_context(loaded(source if sheet is None else sheet, how, folder.parent))
            places = Places(None, how.library_key, how.spatial_key)
            regions = add_regions(
                cells, wanted.regions, sheet, Given(wanted.regions_scale, wanted.regions_transform), places
            )
            distance = wanted.distance_to and add_distance(
                cells, wanted.distance_to, [regions, wanted.cell_types], places
            )
        if distance and regions in cells.obs and cells.obs[regions].isna().all():
            regions = None  # points, lines and plaques hold no cells to test
        bins = to_bins(cells, how)
        Update(setup={"notes": [*notes, *entries.read_setup(bins).get("notes", [])]}).apply(bins)
        pooled = None if sets is None else pp.gene_sets(bins, sets)
        show = stack.enter_context(preview(output / FILES["Table"]))
        summary = analyse(Prepared(bins, cells, platform, regions, distance), folder, wanted, show)
        if pooled is not None:
            own = folder / FOLDERS["More on the sets"]
            own.mkdir()
            of_sets = replace(wanted, cell_types=None, top=0, title=f"{wanted.title}: gene sets")
            summary += "\n" + analyse(Prepared(pooled, cells, "", regions, distance), own, of_sets)
            table = get.results(pooled).astype({"rank": "Int64"}).rename_axis("gene_set")
            write_table(table.reset_index(), folder / FILES["Gene sets"])
    _announce(summary, output)


def demo(output: Path, *, overwrite: bool, n_jobs: int | None) -> None:
    cells = datasets.demo_tissue()
    with staged(output, OWNED, overwrite) as folder, quiet():
        pp.distance(cells, "region", "tumour")
        bins = pp.bin_cells(cells, 25)
        wanted = Wanted(n_jobs, top=2, cell_types="cell_type", max_distance=200, title="A simulated tumour section")
        analyse(Prepared(bins, cells, "Xenium", "region", "distance_to_tumour"), folder, wanted)
    n_spatial = (get.results(bins)["pval_adj"] < FDR_LEVEL).sum()
    enriched = get.regions(bins, "tumour")["gene"][:3]
    near = get.gradient(cells).query("cell_type == 'Macrophage' and verdict == 'changed' and log2_fold < 0")["gene"][:3]
    print(
        f"The tissue is simulated: {cells.n_obs:,} cells of five types, with nests of tumour.",
        f"{n_spatial} of its {bins.n_vars} genes vary across it, in {get.programs(bins)['program'].nunique()} "
        "programs.",
        f"Inside the drawn tumour, {', '.join(enriched)} are the most enriched.",
        f"Near the tumour, macrophages raise {', '.join(near)}, beyond what leaks in from their neighbours.",
        f"Open the report to zoom in and draw a region of your own: {output / FILES['Report']}",
        sep="\n",
    )


def _check_flags(wanted: Wanted, how: Reading) -> None:
    """A flag that would have no effect is a mistake."""
    asks_of_places = wanted.regions or wanted.distance_to
    if wanted.condition is None and (wanted.reference or (wanted.subject and not asks_of_places)):
        raise ValueError(
            "--subject and --reference belong to a comparison. Name the column of conditions with --condition."
        )
    if wanted.max_distance is not None and not wanted.distance_to:
        raise ValueError("--max-distance belongs to a gradient. Name a region or a cell type with --distance-to.")
    of_cells = (
        wanted.cell_types or how.no_binning or how.normalized or how.layer or how.library_size or how.shape != "square"
    )
    if how.transcripts and of_cells:
        raise ValueError(
            "--transcripts counts molecules in square bins. Leave out the flags that are about cells, layers or "
            "hexagons."
        )
    if how.normalized and (wanted.gene_sets or wanted.condition or wanted.cell_types or asks_of_places):
        raise ValueError(
            "--condition, --cell-types, --gene-sets, --regions and --distance-to need raw counts. Leave out "
            "--response identity."
        )


def _is_sheet(source: Path) -> bool:
    """A run's own table is not one, and gets the reader's advice."""
    own = ("transcripts.csv", "cells.csv", "cell_by_gene.csv", "cell_metadata.csv", "_file.csv")
    return source.suffix.lower() in _SHEETS and not source.is_dir() and not source.name.endswith(own)


def _title(source: Path) -> str:
    source = source.resolve()
    return (
        source.stem
        if source.suffix.lower() in (*_SHEETS, ".h5ad", ".zarr")
        else (source.parent if source.name == "outs" else source).name
    )


def _for_a_study(asked: dict[str, Any], sheet: pd.DataFrame) -> dict[str, Any]:
    """The sheet's columns stand in for the flags. What would stop a comparison is refused before any run is read."""
    subject = asked["subject"] or ("subject" if "subject" in sheet else None)
    condition = asked["condition"]
    if condition is None and "condition" in sheet and sheet["condition"].nunique() > 1:
        condition = "condition"
    if condition in sheet and (subject or "sample") in sheet:
        subjects = sheet.groupby(condition)[subject or "sample"].nunique()
        if subjects.min() < 2:
            raise ValueError(
                f"The condition {subjects.idxmin()!r} has one subject, and each needs two to be compared. Add "
                "subjects, or remove the column of conditions to screen the sections together."
            )
        if asked["reference"] is not None:
            find_label(asked["reference"], list(subjects.index), "reference")
    asks_of_places = asked["regions"] or asked["distance_to"] or "regions" in sheet
    has_subjects = condition or (asks_of_places and subject in sheet and sheet[subject].nunique() > 1)
    regions = asked["regions"] or ("regions" if "regions" in sheet and sheet["regions"].notna().any() else None)
    return asked | {
        "condition": condition,
        "subject": subject if has_subjects else asked["subject"],
        "regions": regions,
    }


def _announce(summary: str, output: Path) -> None:
    print(summary)
    for label, name in (FILES | FOLDERS).items():
        if (output / name).exists():
            print(f"{label + ':':<20}{output / name}")
