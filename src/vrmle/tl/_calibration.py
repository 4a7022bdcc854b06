"""False-positive rates on the user's own tissue."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.margins import column_sums
from vrmle._core.linalg.simd import LANES
from vrmle._core.log import quiet
from vrmle._core.mapper import Mapper
from vrmle._core.stats.nulls import NULLS, draw_null
from vrmle._data import keys
from vrmle._data.building.design import choose_recipe, inputs_of
from vrmle._data.building.library import current_library
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Reads, Sources
from vrmle._data.keeping.steps import CALIBRATION
from vrmle._data.keeping.update import Update
from vrmle._data.reading.counts import check_counts
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import as_names, in_memory
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.matrix import load_csr
from vrmle._data.reading.places import Places
from vrmle._data.reading.samples import advise_on_sections
from vrmle._run.cell_types import read_typed
from vrmle._run.contrasts import read_subjects, unrelated_null
from vrmle._run.lookup import problem_beside_screen
from vrmle._run.problem import read_problem
from vrmle._run.threads import progress, threads
from vrmle._run.within import spillover_null
from vrmle.pp import bin_cells

#: A gene with fewer counts than this is too often left untested to be worth simulating.
_LEAST_COUNTS = 3


def calibration(
    cells: AnnData,
    bin_size: float | None = None,
    *,
    shape: str = "square",
    binned: bool = True,
    extra: str | Sequence[str] | None = None,
    composition: str | None = None,
    groupby: str | None = None,
    spillover: float = 0.25,
    reach: float | None = None,
    regions: bool = False,
    subject: str | None = None,
    n_genes: int = 2000,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    rng: np.random.Generator | int | None = 0,
) -> pd.DataFrame:
    """Measure how often the screen calls a gene that is not spatial, on the positions and depths of your tissue.

    Three nulls are run: whole cells shuffled over the positions; Poisson counts that follow each cell's real
    library size; and the same with strong overdispersion.

    Parameters
    ----------
    cells
        Cells or spots with raw counts; not bins.
    bin_size, shape
        As in :func:`vrmle.pp.bin_cells`. Use the values of your screen.
    binned
        Pass ``False`` for spots or cells that you screen without binning.
    extra, composition
        As in :func:`vrmle.pp.covariates`.
    groupby
        The obs column of cell types. This checks :func:`screen_within` instead, under one null, ``spillover``: no gene
        varies within a type, but part of each cell's counts come from its neighbours.
    spillover, reach
        That part, and the width of the Gaussian that picks the neighbours. The default width is the typical distance to
        the nearest cell.
    regions, subject
        With ``regions=True``, check :func:`compare_regions` and :func:`gradient` instead: the real genes are tested
        against blobs, discs, halves and landmarks that are drawn at random. Bins are then accepted too.
    n_genes
        The least number of null genes for each null. A small panel is drawn several times.
    layer, library_key, spatial_key, key_added, n_jobs
        As in :func:`screen`.
    rng
        A seed or a generator.

    Returns
    -------
    One row a null: ``n_genes``, and the shares with p below 0.05, 0.01 and 0.001 in ``fpr_0.05`` and so on.
    The spill-over null adds ``called``, the share with the verdict ``spatial``, which is the figure to judge it by.
    Writes the same table and the p-values to ``uns["{key_added}_calibration"]``, from which
    :func:`vrmle.pl.calibration` draws the QQ plot.

    Examples
    --------
    >>> cells = vr.datasets.toy_xenium()
    >>> rates = vr.tl.calibration(cells, bin_size=50, n_genes=200)
    >>> list(rates.index)
    ['shuffled', 'poisson', 'overdispersed']
    """
    layout, rng = read_layout(cells, library_key, spatial_key), np.random.default_rng(rng)
    keys.check_key(key_added)
    if subject is not None and not regions:
        raise ValueError("subject= belongs to the null of unrelated regions. Pass regions=True, or leave it out.")
    if layout.shape != "points" and not regions:
        raise ValueError("These are bins, and the nulls are made from cells. Pass the cells, with bin_size=.")
    if not binned and bin_size is not None:
        raise ValueError("bin_size= has no effect with binned=False. Pass one or the other.")
    if not (isinstance(n_genes, Integral) and n_genes > 0):
        raise ValueError(f"n_genes={n_genes!r} is not allowed. Pass a positive integer.")
    if regions:
        if groupby or extra or composition:
            raise ValueError("With regions=True, leave out groupby=, extra= and composition=. Use vrmle.pp.covariates.")
        units, places = cells, Places(layer, layout.library_key, layout.spatial_key)
        if binned and layout.shape == "points":
            units = bin_cells(cells, bin_size, shape=shape, **places.keywords)
        problem = problem_beside_screen(units, Update(), places if units is cells else Places(), key_added)
        found = unrelated_null(problem, read_subjects(units, problem.layout, subject), n_genes, n_jobs, rng)
        sources = Sources(cells, layout, layer)
        return _keep(
            sources, Reads(current_library(sources, sources.totals, Update(), False)), key_added, found, bin_size
        )
    if groupby is not None:
        if extra or composition or not binned or shape != "square":
            raise ValueError("With groupby=, leave out extra=, composition=, binned= and shape=: they do not apply.")
        if not (0 <= spillover <= 1 and (reach is None or reach > 0)):
            raise ValueError(f"spillover={spillover!r} with reach={reach!r} is not allowed. Pass a share and a length.")
        typed, sources = read_typed(cells, groupby, Places(layer, library_key, spatial_key))
        rows = spillover_null(typed, spillover, reach, bin_size, n_genes, n_jobs, rng)
        called = float((rows["verdict"] == "spatial").mean())
        return _keep(
            sources,
            Reads(typed.depth, [groupby]),
            key_added,
            {"spillover": rows["pval"].to_numpy()},
            bin_size,
            called=called,
        )
    sources = Sources(cells, layout, layer)
    counts = sources.matrix
    check_counts(counts, cells, layer, remedy="since the nulls are made from them")
    advise_on_sections(cells, layout.xy, layout.sample, layout.library_key)
    library = current_library(sources, sources.totals, Update())
    expressed = np.flatnonzero((column_sums(counts)[0] >= _LEAST_COUNTS) & is_gene(cells))
    if len(expressed) < 2:
        raise ValueError(f"Fewer than two genes have {_LEAST_COUNTS} counts. Pass the whole panel.")

    recipe = choose_recipe(cells, Update(), key_added, extra, composition)
    wanted = as_names([*recipe.get("extra", []), recipe.get("composition", ""), layout.library_key or ""])
    obs = entries.portable(in_memory(cells.obs).filter(wanted)).reset_index(drop=True).rename(index=str)

    def drawn_units(matrix: Any, depth: np.ndarray, moved: np.ndarray) -> AnnData:
        # A shuffled cell takes its annotations along. Spots keep the user's graph, which belongs to the positions.
        drawn = AnnData(matrix[moved], obs.iloc[moved].assign(**{keys.LIBRARY_SIZE: depth[moved]}))
        drawn.obsm["spatial"] = layout.xy
        if recipe.get("composition") in cells.obsm:
            drawn.obsm[recipe["composition"]] = np.asarray(load_csr(cells.obsm[recipe["composition"]])[moved].todense())
        if binned:
            library_key = layout.library_key
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # they were given on the real cells
                return bin_cells(drawn, bin_size, shape=shape, library_key=library_key, library_size=keys.LIBRARY_SIZE)
        if keys.GRAPH in cells.obsp:
            drawn.obsp[keys.GRAPH] = cells.obsp[keys.GRAPH]
        return drawn

    if binned and bin_size is None:
        bin_size = entries.read_setup(drawn_units(counts[:, :1], library, np.arange(len(library))))["grid"]["pitch"][
            0, 0
        ]
    pvalues: dict[str, np.ndarray] = {}
    with threads(n_jobs) as mapper, progress(len(NULLS) * n_genes, "Calibrating") as bar, quiet():
        for null in NULLS:
            found = np.empty(0)
            while len(found) < n_genes:
                genes = np.sort(rng.permutation(expressed)[: max(n_genes, LANES)])
                drawn = drawn_units(*draw_null(null, counts[:, genes], library, layout.members, rng))
                new = _pvalues(drawn, recipe, layout.library_key, mapper)
                if not len(new):
                    raise ValueError("No null gene could be tested: the covariates explain them all. Use fewer.")
                bar.update(min(len(new), n_genes - len(found)))
                found = np.concatenate([found, new])
            pvalues[null] = found
    return _keep(sources, Reads(library, covariates=inputs_of(recipe)), key_added, pvalues, bin_size)


def _keep(
    sources: Sources, reads: Reads, key: str, pvalues: dict[str, np.ndarray], bin_size: float | None, **more: float
) -> pd.DataFrame:
    table = pd.DataFrame({"n_genes": [len(values) for values in pvalues.values()]}, index=list(pvalues))
    for level in (0.05, 0.01, 0.001):
        table[f"fpr_{level}"] = [(values < level).mean() for values in pvalues.values()]
    table = table.assign(**more)
    update = Update()
    CALIBRATION.store(
        update, key, sources, reads, sources.places.keywords, rates=table, pvalues=pvalues, bin_size=bin_size
    )
    update.apply(sources.adata)
    return table


def _pvalues(units: AnnData, recipe: dict[str, Any], library_key: str | None, mapper: Mapper) -> np.ndarray:
    """The screen's p-values without its fits, which they do not depend on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped redundant covariates")  # the screen itself says so
        problem = read_problem(
            units,
            Update(),
            Places(library_key=library_key),
            response="rate",
            recipe=recipe,
            advise=False,
        )
    test, responses = problem.test()
    blocks = split(np.arange(units.n_vars), LANES)
    pvalues = np.concatenate(mapper(lambda genes: test.run(responses.block(problem.matrix, genes)[0])["pval"], blocks))
    return pvalues[~np.isnan(pvalues)]
