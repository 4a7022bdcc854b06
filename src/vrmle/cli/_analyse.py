"""Run the steps that the flags ask for, and write their tables, figures and report."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
from anndata import AnnData

from vrmle import get, pl, pp
from vrmle._core.geometry.layout import Layout
from vrmle._core.log import Doubt, quiet
from vrmle._core.stats.fdr import FDR_LEVEL
from vrmle._data import keys
from vrmle._data.building.measure import as_measure
from vrmle._data.keeping import entries
from vrmle._data.keeping.slots import PROGRAMS, SCREEN
from vrmle._data.keeping.stored import Stored
from vrmle._data.keeping.update import Update
from vrmle._data.reading.features import kind_of
from vrmle._data.reading.fields import column, in_memory
from vrmle._data.reading.places import Places
from vrmle._data.reading.study import label_of_samples, read_study
from vrmle._parallel.threads import count_threads
from vrmle._steps.conditions import CompareConditions
from vrmle._steps.fit import Fit
from vrmle._steps.gradient import Gradient
from vrmle._steps.programs import FindPrograms
from vrmle._steps.refit import problem_of
from vrmle._steps.regions import CompareRegions
from vrmle._steps.runner import Runner, Step
from vrmle._steps.screen import Screen
from vrmle._steps.within import ScreenWithin
from vrmle.cli._background import meanwhile
from vrmle.cli._h5ad import write_h5ad
from vrmle.cli._outputs import write_figure, write_table
from vrmle.export._analysis import complete
from vrmle.export._explorer import write_groups
from vrmle.export._files import file_name
from vrmle.export._report import write_report
from vrmle.get._programs import by_program
from vrmle.pl._maps import Canvas
from vrmle.pl._surfaces import draw_decomposition

#: What the command may write, by the label under which it says so.
FILES = {
    "Report": "report.html",
    "Table": "results.csv",
    "By sample": "results_per_sample.csv",
    "Samples": "samples.csv",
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
FOLDERS = {"Figures": "figures", "Explorer": "explorer", "More on the sets": "gene_sets"}
_IN_FOLDERS = (
    "figures/ranking.png",
    "figures/top_genes.png",
    "figures/rank[0-9][0-9]*_*.png",
    "explorer/cell_groups*.csv",
    "explorer/gene_groups.csv",
)
OWNED = (
    *FILES.values(),
    *_IN_FOLDERS,
    *(f"gene_sets/{name}" for name in FILES.values()),
    "gene_sets/figures/ranking.png",
)


Show = Callable[[pd.DataFrame], None]


@dataclass(frozen=True)
class Wanted:
    """The flags that say what to run."""

    n_jobs: int | None
    extra: list[str] | None = None
    composition: str | None = None
    relative_to: str = "library"
    keep_outliers: bool = False
    response: str = "log1p"
    top: int = 8
    cell_types: str | None = None
    condition: str | None = None
    subject: str | None = None
    reference: str | None = None
    regions: str | None = None
    regions_scale: float | None = None
    regions_transform: str | None = None
    distance_to: str | None = None
    max_distance: float | None = None
    gene_sets: Path | None = None
    no_report: bool = False
    title: str | None = None


@dataclass(frozen=True)
class Prepared:
    bins: AnnData
    cells: AnnData
    platform: str
    #: The obs columns of regions and of distances, if those are to be tested.
    regions: str | None = None
    distance: str | None = None


def analyse(data: Prepared, folder: Path, wanted: Wanted, show: Show | None = None) -> str:
    """Returns a line that sums it up. ``show`` is given the screen's table as soon as there is one."""
    bins = data.bins
    if keys.GRAPH in bins.obsp:  # bins that were stored may have come with another graph than the default
        pp.adjacency(bins)
    runner = Runner(bins, n_jobs=wanted.n_jobs)
    of_cells = None
    if wanted.cell_types is not None:
        column(in_memory(data.cells.obs), wanted.cell_types, "groupby")
        if wanted.keep_outliers:
            Update(setup={"design": as_measure("library", True)}).apply(data.cells)
        of_cells = Runner(data.cells, n_jobs=wanted.n_jobs)
    of_sections = _covariates_of_sections(runner, wanted)

    extra = [name for name in wanted.extra or [] if name not in of_sections]
    chosen = {"extra": extra, "composition": wanted.composition, "coordinates": True}
    chosen |= {"relative_to": None, "keep_outliers": None} | as_measure(wanted.relative_to, wanted.keep_outliers)
    runner.run(Screen(response=wanted.response, chosen=chosen))
    ranked = _screens_table(bins)
    if show is not None:
        show(ranked)
    best = list(ranked.dropna(subset="rank")["gene"][: wanted.top])
    if best:
        runner.run(Fit(best, wanted.response))
    table = _write_screen(bins, folder)
    draw = partial(_write_figures, runner.stored(SCREEN), best, folder / FOLDERS["Figures"])
    with meanwhile(draw, count_threads(wanted.n_jobs) > 1):
        _write_samples(runner, folder)
        if wanted.response != "identity":
            _write_programs(runner, data, folder)
        for label, step in _questions(data, wanted, of_sections, None, Places()).items():
            runner.run(step)
            write_table(_table_of(label, bins), folder / FILES[label])
        if of_cells is not None:
            _write_types(of_cells, data, folder, wanted, of_sections)
        if not wanted.no_report:
            write_report(complete(runner, of_cells, None, None), folder / FILES["Report"], wanted.title)
        write_h5ad(bins, folder / FILES["AnnData"], wanted.n_jobs)
    n_found = (table["pval_adj"] < FDR_LEVEL).sum()
    return f"Screened {len(table):,} {kind_of(bins).noun}s on {bins.n_obs:,} bins: {n_found:,} at FDR < {FDR_LEVEL}."


def _covariates_of_sections(runner: Runner, wanted: Wanted) -> list[str]:
    """A column with one value in each section can only be allowed for between the subjects."""
    if wanted.condition is None:
        return []
    bins = runner.data
    layout = runner.opener.layout(Places())
    names = [name for name in wanted.extra or [] if _describes_sections(bins, layout, name)]
    read_study(bins, layout, wanted.condition, wanted.subject, wanted.reference, names)  # to refuse before the screen
    return names


def _describes_sections(bins: AnnData, layout: Layout, name: str) -> bool:
    try:
        return bool(label_of_samples(bins, layout, name, "extra"))
    except ValueError:
        return False


def _questions(
    data: Prepared, wanted: Wanted, covariates: list[str], within: str | None, places: Places
) -> dict[str, Step]:
    """By the labels of their files."""
    subject = wanted.subject
    steps: dict[str, Step] = {}
    if data.regions is not None:
        steps["Regions"] = CompareRegions(data.regions, subject=subject, within=within, places=places)
    if data.distance is not None:
        steps["Gradient"] = Gradient(data.distance, wanted.max_distance, subject, within, places=places)
    if wanted.condition is not None:
        steps["Conditions"] = CompareConditions(
            wanted.condition, subject, wanted.reference, covariates, within, places=places
        )
    return steps


def _table_of(label: str, units: AnnData) -> pd.DataFrame:
    if label == "Conditions":
        return get.conditions(units).reset_index()
    return get.regions(units) if label == "Regions" else get.gradient(units)


def _write_types(of_cells: Runner, data: Prepared, folder: Path, wanted: Wanted, covariates: list[str]) -> None:
    assert wanted.cell_types is not None
    setup = entries.read_setup(data.bins)
    places = Places.of(setup.get("grid", setup))
    of_cells.run(ScreenWithin(wanted.cell_types, places=places))
    write_table(get.within(data.cells), folder / FILES["Cell types"])
    for label, step in _questions(data, wanted, covariates, wanted.cell_types, places).items():
        try:
            of_cells.run(step)
        except ValueError as error:
            of_cells.tell([Doubt(f"{label} could not be tested within the cell types. {error}")])
        else:
            write_table(_table_of(label, data.cells), folder / FILES[f"{label} by type"])


def _write_figures(screen: Stored, best: list[str], folder: Path) -> None:
    """Of the ranking, and of the paper's fit of the ``best`` genes."""
    bins = screen.data
    with quiet():
        if screen.entry["results"]["rank"].notna().any():
            write_figure(pl.screen(bins), folder / "ranking.png")
        if best:
            write_figure(pl.surface(bins, best[:12]), folder / "top_genes.png")
        canvas = Canvas(bins, screen.layout, None, None, None)
        for rank, gene in enumerate(best, 1):
            write_figure(draw_decomposition(canvas, screen, gene), folder / f"rank{rank:02d}_{file_name(gene)}.png")


def _screens_table(bins: AnnData) -> pd.DataFrame:
    return get.results(bins).astype({"rank": "Int64"}).reset_index()


def _write_screen(bins: AnnData, folder: Path) -> pd.DataFrame:
    table = _screens_table(bins)
    write_table(table, folder / FILES["Table"])
    if "n_samples_significant" in table:
        by_sample = get.results(bins, per_sample=True).astype({"rank": "Int64"})
        write_table(by_sample.reset_index(), folder / FILES["By sample"])
    return table


def _write_samples(runner: Runner, folder: Path) -> None:
    samples = runner.opener.samples(problem_of(runner.stored(SCREEN)))
    if len(samples) > 1:
        write_table(samples.reset_index(), folder / FILES["Samples"])


def _write_programs(runner: Runner, data: Prepared, folder: Path) -> None:
    runner.run(FindPrograms())
    genes = by_program(runner.stored(PROGRAMS)).astype({"rank": "Int64"})
    write_table(genes.reset_index(), folder / FILES["Programs"])
    if len(genes) and data.platform == "Xenium" and "grid" in entries.read_setup(data.bins):
        write_groups(runner, data.cells, folder / FOLDERS["Explorer"])
