"""The commands ``screen`` and ``demo``: from a run to tables, figures and the report."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from vrmle import datasets, export, get, pl, pp, tl
from vrmle._core.geometry.layout import Layout
from vrmle._core.log import noting, quiet, warn
from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data.keeping import entries
from vrmle._data.keeping.update import Update
from vrmle._data.reading.features import kind_of
from vrmle._data.reading.fields import column, find_label, in_memory
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.places import Places
from vrmle._data.reading.study import label_of_samples, read_study
from vrmle.cli._load import Reading, loaded, to_bins
from vrmle.cli._outputs import staged, write_figure, write_h5ad, write_table
from vrmle.cli._questions import add_distance, add_regions
from vrmle.cli._sheet import read_sheet
from vrmle.export._files import file_name
from vrmle.io._gene_sets import read_gene_sets

#: What the command may write, by the label under which it says so.
_FILES = {
    "Report": "report.html",
    "Table": "results.csv",
    "By sample": "results_per_sample.csv",
    "Programs": "programs.csv",
    "Cell types": "within.csv",
    "Regions": "regions.csv",
    "Gradient": "gradient.csv",
    "Conditions": "conditions.csv",
    "Regions by type": "regions_within.csv",
    "Gradient by type": "gradient_within.csv",
    "Conditions by type": "conditions_within.csv",
    "Gene sets": "gene_sets.csv",
    "AnnData": "bins.h5ad",
}
_FOLDERS = {"Figures": "figures", "Explorer": "explorer", "More on the sets": "gene_sets"}
_IN_FOLDERS = (
    "figures/ranking.png",
    "figures/top_genes.png",
    "figures/rank[0-9][0-9]*_*.png",
    "explorer/cell_groups*.csv",
    "explorer/gene_groups.csv",
)
_OWNED = (
    *_FILES.values(),
    *_IN_FOLDERS,
    *(f"gene_sets/{name}" for name in _FILES.values()),
    "gene_sets/figures/ranking.png",
)
_SHEETS = (".csv", ".tsv", ".xlsx", ".xls")


@dataclass(frozen=True)
class _Steps:
    """The flags that say what to run."""

    n_jobs: int | None
    extra: list[str] | None = None
    composition: str | None = None
    response: str = "log1p"
    top: int = 8
    cell_types: str | None = None
    condition: str | None = None
    subject: str | None = None
    reference: str | None = None
    regions: str | None = None
    regions_scale: float | None = None
    distance_to: str | None = None
    max_distance: float | None = None
    gene_sets: Path | None = None
    no_report: bool = False
    title: str | None = None


@dataclass(frozen=True)
class _Input:
    bins: AnnData
    cells: AnnData
    platform: str
    #: The obs columns of regions and of distances, if those are to be tested.
    regions: str | None = None
    distance: str | None = None


def screen(source: Path, output: Path, *, overwrite: bool, **flags: Any) -> None:
    asked = {name: flags.pop(name) for name in list(flags) if name in _Steps.__dataclass_fields__}
    how = Reading(normalized=asked.get("response") == "identity", **flags)
    sheet = read_sheet(source) if _is_sheet(source) else None
    if sheet is not None:
        if how.library_key not in (None, *(name for name in sheet if sheet[name].equals(sheet["sample"]))):
            raise ValueError("--sample-key has no effect with a sample sheet, which names the samples. Leave it out.")
        how, asked = replace(how, library_key="sample"), _for_a_study(asked, sheet)
    asked["title"] = asked["title"] or _title(source)
    steps = _Steps(**asked)
    _check_flags(steps, how)
    sets = steps.gene_sets and read_gene_sets(steps.gene_sets)

    with ExitStack() as stack:
        folder = stack.enter_context(staged(output, _OWNED, overwrite))
        with noting() as notes:
            cells, platform = stack.enter_context(loaded(source if sheet is None else sheet, how, folder.parent))
            places = Places(None, how.library_key, how.spatial_key)
            regions = add_regions(cells, steps.regions, sheet, steps.regions_scale, places)
            distance = steps.distance_to and add_distance(cells, steps.distance_to, [regions, steps.cell_types], places)
        bins = to_bins(cells, how)
        Update(setup={"notes": [*notes, *entries.read_setup(bins).get("notes", [])]}).apply(bins)
        pooled = None if sets is None else pp.gene_sets(bins, sets)
        summary = _analyse(_Input(bins, cells, platform, regions, distance), folder, steps)
        if pooled is not None:
            (own := folder / _FOLDERS["More on the sets"]).mkdir()
            of_sets = replace(steps, cell_types=None, top=0, title=f"{steps.title}: gene sets")
            summary += "\n" + _analyse(_Input(pooled, cells, "", regions, distance), own, of_sets)
            write_table(
                get.results(pooled).astype({"rank": "Int64"}).rename_axis("gene_set").reset_index(),
                folder / _FILES["Gene sets"],
            )
    _announce(summary, output)


def demo(output: Path, *, overwrite: bool, n_jobs: int | None) -> None:
    cells = datasets.demo_tissue()
    with staged(output, _OWNED, overwrite) as folder, quiet():
        pp.distance(cells, "region", "tumour")
        bins = pp.bin_cells(cells, 25)
        steps = _Steps(n_jobs, top=2, cell_types="cell_type", max_distance=200, title="A simulated tumour section")
        _analyse(_Input(bins, cells, "Xenium", "region", "distance_to_tumour"), folder, steps)
    n_spatial, enriched = (get.results(bins)["pval_adj"] < FDR_LEVEL).sum(), get.regions(bins, "tumour")["gene"][:3]
    near = get.gradient(cells).query("cell_type == 'Macrophage' and verdict == 'changed' and log2_fold < 0")["gene"][:3]
    print(
        f"The tissue is simulated: {cells.n_obs:,} cells of five types, with nests of tumour.",
        f"{n_spatial} of its {bins.n_vars} genes vary across it, in {get.programs(bins)['program'].nunique()} "
        "programs.",
        f"Inside the drawn tumour, {', '.join(enriched)} are the most enriched.",
        f"Near the tumour, macrophages raise {', '.join(near)}, beyond what leaks in from their neighbours.",
        f"Open the report to zoom in and draw a region of your own: {output / _FILES['Report']}",
        sep="\n",
    )


def _check_flags(steps: _Steps, how: Reading) -> None:
    """A flag that would have no effect is a mistake."""
    asks_of_places = steps.regions or steps.distance_to
    if steps.condition is None and (steps.reference or (steps.subject and not asks_of_places)):
        raise ValueError(
            "--subject and --reference belong to a comparison. Name the column of conditions with --condition."
        )
    if steps.max_distance is not None and not steps.distance_to:
        raise ValueError("--max-distance belongs to a gradient. Name a region or a cell type with --distance-to.")
    of_cells = (
        steps.cell_types or how.no_binning or how.normalized or how.layer or how.library_size or how.shape != "square"
    )
    if how.transcripts and of_cells:
        raise ValueError(
            "--transcripts counts molecules in square bins. Leave out the flags that are about cells, layers or "
            "hexagons."
        )
    if how.normalized and (steps.gene_sets or steps.condition or steps.cell_types or asks_of_places):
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


def _describes_sections(bins: AnnData, layout: Layout, name: str) -> bool:
    try:
        return bool(label_of_samples(bins, layout, name, "extra"))
    except ValueError:
        return False


def _analyse(data: _Input, folder: Path, steps: _Steps) -> str:
    bins, n_jobs = data.bins, steps.n_jobs
    if steps.cell_types is not None:
        column(in_memory(data.cells.obs), steps.cell_types, "groupby")
    of_sections = []
    if steps.condition is not None:
        # A column with one value in each section can only be allowed for between the subjects.
        layout = read_layout(bins)
        of_sections = [name for name in steps.extra or [] if _describes_sections(bins, layout, name)]
        read_study(bins, layout, steps.condition, steps.subject, steps.reference, of_sections)
    pp.covariates(
        bins, extra=[name for name in steps.extra or [] if name not in of_sections], composition=steps.composition
    )
    pp.adjacency(bins)
    tl.screen(bins, response=steps.response, n_jobs=n_jobs)
    table = _write_screen(bins, folder, steps)
    if steps.response != "identity":
        _write_programs(data, folder, steps)
    _write_questions(bins, "", data, folder, steps, of_sections)
    if steps.cell_types is not None:
        made = entries.read_setup(bins)
        places = Places.of(made.get("grid", made)).keywords
        tl.screen_within(data.cells, steps.cell_types, n_jobs=n_jobs, **places)
        write_table(get.within(data.cells), folder / _FILES["Cell types"])
        _write_questions(data.cells, " by type", data, folder, steps, of_sections, within=steps.cell_types, **places)
    if not steps.no_report:
        with quiet():
            cells = data.cells if steps.cell_types else None
            export.report(bins, folder / _FILES["Report"], cells=cells, title=steps.title, n_jobs=n_jobs)
    write_h5ad(bins, folder / _FILES["AnnData"])
    n_found = (table["pval_adj"] < FDR_LEVEL).sum()
    return f"Screened {len(table):,} {kind_of(bins).noun}s on {bins.n_obs:,} bins: {n_found:,} at FDR < {FDR_LEVEL}."


def _write_questions(
    units: AnnData, suffix: str, data: _Input, folder: Path, steps: _Steps, covariates: list[str], **options: Any
) -> None:
    """Regions, the gradient and conditions: of the bins, or within the cells' types."""
    options |= {"subject": steps.subject, "n_jobs": steps.n_jobs}
    questions: dict[str, tuple[Any, ...]] = {
        "Regions": (data.regions, tl.compare_regions, {}, get.regions),
        "Gradient": (data.distance, tl.gradient, {"max_distance": steps.max_distance}, get.gradient),
        "Conditions": (
            steps.condition,
            tl.compare_conditions,
            {"reference": steps.reference, "covariates": covariates},
            lambda each: get.conditions(each).reset_index(),
        ),
    }
    for label, (asked, test, own, table) in questions.items():
        try:
            if asked is not None:
                test(units, asked, **own, **options)
                write_table(table(units), folder / _FILES[label + suffix])
        except ValueError as error:
            if not suffix:
                raise
            warn(f"{label} could not be tested within the cell types. {error}")


def _write_screen(bins: AnnData, folder: Path, steps: _Steps) -> pd.DataFrame:
    tested = get.results(bins).dropna(subset="rank").index
    best = list(tested[: steps.top])
    if best:
        tl.fit(bins, best, response=steps.response, n_jobs=steps.n_jobs)
    with quiet():
        if len(tested):
            write_figure(pl.screen(bins), folder / "figures" / "ranking.png")
        if best:
            write_figure(pl.surface(bins, best[:12]), folder / "figures" / "top_genes.png")
        for rank, gene in enumerate(best, 1):
            write_figure(pl.decomposition(bins, gene), folder / "figures" / f"rank{rank:02d}_{file_name(gene)}.png")
    table = get.results(bins).astype({"rank": "Int64"})
    write_table(table.reset_index(), folder / _FILES["Table"])
    if "n_samples_significant" in table:
        by_sample = get.results(bins, per_sample=True).astype({"rank": "Int64"})
        write_table(by_sample.reset_index(), folder / _FILES["By sample"])
    return table


def _write_programs(data: _Input, folder: Path, steps: _Steps) -> None:
    tl.programs(data.bins, n_jobs=steps.n_jobs)
    genes = get.programs(data.bins).astype({"rank": "Int64"})
    write_table(genes.reset_index(), folder / _FILES["Programs"])
    if len(genes) and data.platform == "Xenium" and "grid" in entries.read_setup(data.bins):
        export.xenium_explorer(data.bins, data.cells, folder / _FOLDERS["Explorer"])


def _announce(summary: str, output: Path) -> None:
    print(summary)
    for label, name in (_FILES | _FOLDERS).items():
        if (output / name).exists():
            print(f"{label + ':':<20}{output / name}")
