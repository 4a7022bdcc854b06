"""A map for every gene, within a size that can be sent by email.

A small analysis stores each gene's smoothed map and its counts. A large one does so for its leading genes. Each of the
others gets a *sketch*: its slopes on the panel's components, and its counts in squares of bins. The page redraws it.
"""

import base64
import io
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vrmle._core.icar.sketch import Sketches, sketch_slopes
from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import by_gene, gather
from vrmle._core.linalg.simd import LANES
from vrmle._core.mapper import Mapper
from vrmle._data.building.measure import measure_in
from vrmle._data.keeping.slots import PROGRAMS, SMOOTH
from vrmle._data.reading.features import GENE, is_mitochondrial
from vrmle._data.reading.fields import in_memory
from vrmle._data.reading.frame import Picture, frames_of
from vrmle._data.reading.units import read_unit
from vrmle._methods.smoothing import Groundwork
from vrmle._parallel.threads import threads
from vrmle._steps.lookup import borrows, goes_with, maps_of
from vrmle._steps.smooth import Smooth
from vrmle.export._analysis import Analysis
from vrmle.export._encoding import counted, packed, quantised

#: Bytes before compression: for an analysis whose genes all get full maps, and else for those of its leading genes.
_ALL_BYTES = 22_000_000
_LEADING_BYTES = 11_000_000
_FULL_ROWS = 4  # the mean, the two ends of its interval, and the counts
#: The size that the page keeps under, what a gene takes of it beside its squares, and the least for all squares.
_PAGE_BYTES = 24_000_000
_GENE_BYTES = 200
_LEAST_ROOM = 6_000_000
#: The best genes get finer squares, and those of them that the components predict worst get the finest. These are
#: their numbers, and their parts of the room. The fine include the finest.
_N_FINE = 3000
_N_FINEST = 400
_FINE_SHARE = 0.85
_FINEST_SHARE = 0.3
_SIDES = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 64, 128, 512, 2048)
#: Sketches that are packed together.
_BUNDLE = 64
#: The pixels and the bytes that the images of all samples may have together.
_IMAGE_PIXELS = 7_000_000
_IMAGE_BYTES = 1_050_000
#: As the page's backdrop.
_DARKEST = (32, 42, 48)


@dataclass(frozen=True)
class Encoded:
    payload: dict[str, Any]
    n_full: int
    #: The bins along a side of the squares that the other genes are pooled in.
    sides: list[int]
    borrowed: bool


def encode_maps(analysis: Analysis) -> Encoded:
    bins = analysis.bins
    problem = analysis.problem
    ranked = analysis.genes.index
    each = _FULL_ROWS * bins.n_obs
    n_full = bins.n_vars if each * bins.n_vars <= _ALL_BYTES else _LEADING_BYTES // each
    if not analysis.counts:
        n_full = 0
    full = _most_wanted(analysis)[:n_full]
    smoothed, borrowed = _smoothed(analysis, full)

    def encode(columns: np.ndarray) -> dict[str, Any]:
        return {
            gene: {
                "smooth": None if np.isnan(smoothed[gene][0, 0]) else quantised(smoothed[gene], are_alike=True),
                "counts": counted(counts),
            }
            for gene, counts in zip(
                bins.var_names[columns], gather(problem.matrix, problem.rows, columns).T, strict=False
            )
        }

    payload: dict[str, Any] = {"units": _units(analysis), "palette": _palette(), "bundles": []}
    if analysis.programs is not None:
        scores = in_memory(bins.obsm[PROGRAMS.key(analysis.runner.key)])
        payload["programMaps"] = [quantised(scores[name].to_numpy(), ~analysis.is_grey) for name in scores]
    rest = ranked[~ranked.isin(full)]
    maps: dict[str, Any] = {}
    with threads(analysis.runner.n_jobs) as mapper:
        for part in mapper(encode, split(np.sort(bins.var_names.get_indexer(full)), LANES)):
            maps |= part
        if len(rest):
            payload["components"], sketches = _components(analysis, mapper)
            room = _PAGE_BYTES - len(json.dumps([payload, maps])) - _GENE_BYTES * len(ranked)
            bundles = _all_bundles(analysis, _tiers(analysis, rest, sketches), max(room, _LEAST_ROOM), mapper)
            slopes = _rounded(sketches.slopes)
            for number, bundle in enumerate(bundles):
                columns = bundle.pop("columns")
                genes = bins.var_names[columns]
                maps |= {gene: {"bundle": number, "row": row} for row, gene in enumerate(genes)}
                about = {"genes": ranked.get_indexer(genes).tolist(), "slopes": packed(slopes[columns])}
                payload["bundles"].append(bundle | about)
    payload["maps"] = [maps[gene] for gene in ranked]
    return Encoded(payload, n_full, sorted({bundle["side"] for bundle in payload["bundles"]}), borrowed)


def _tiers(analysis: Analysis, genes: pd.Index, sketches: Sketches) -> list[np.ndarray]:
    """The columns of ``genes``, which are in order of rank, for the finest squares, the fine ones and the coarse."""
    columns = analysis.bins.var_names.get_indexer(genes)
    best, others = columns[:_N_FINE], columns[_N_FINE:]
    if analysis.counts:
        # By the lower end of the strength, so that a flat gene comes last.
        strength = analysis.genes.loc[genes[:_N_FINE], "spatial_cv_low"].to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            predicted_part = sketches.predicted[best] / strength**2
        best = best[np.argsort(predicted_part, kind="stable")]
    return [best[:_N_FINEST], best[_N_FINEST:], others]


def _all_bundles(analysis: Analysis, tiers: list[np.ndarray], room: int, mapper: Mapper) -> list[dict[str, Any]]:
    """Each tier may use what those before it have left, and has at least its genes' even part of the room."""
    n_so_far = np.cumsum([len(tier) for tier in tiers])
    shares = np.maximum([_FINEST_SHARE, _FINE_SHARE, 1], n_so_far / n_so_far[-1])
    bundles: list[dict[str, Any]] = []
    for tier, share in zip(tiers, shares, strict=True):
        if len(tier):
            bundles += _bundles(analysis, tier, share * room - sum(map(_size, bundles)), mapper)
    return bundles


def _rounded(slopes: np.ndarray) -> np.ndarray:
    """To eight bits, which are plenty. Those that are cleared take no room."""
    return (slopes.astype("<f4").view("<u4") + np.uint32(0x8000)) & np.uint32(0xFFFF0000)


def _size(bundle: dict[str, Any]) -> int:
    return len((bundle.get("counts") or bundle["means"])["bytes"])


def _components(analysis: Analysis, mapper: Mapper) -> tuple[dict[str, Any] | None, Sketches]:
    """The panel's components for the page, and each gene's slopes on them."""
    problem = analysis.problem
    if analysis.counts and analysis.kind is GENE:
        shared = Groundwork.of(problem)
        if (panel := shared.panel(problem, mapper)).n_components:
            around, with_own = panel.components()
            sketches = sketch_slopes(around, shared.library, problem.matrix, problem.rows[shared.graph.order], mapper)
            return quantised(with_own[shared.graph.position].T, power=1), sketches
    return None, Sketches(np.zeros((analysis.bins.n_vars, 2)), np.zeros(analysis.bins.n_vars))


def _bundles(analysis: Analysis, columns: np.ndarray, room: float, mapper: Mapper) -> list[dict[str, Any]]:
    """These genes' sums in the smallest squares that fit in ``room``, judged by a sample of the genes."""
    problem = analysis.problem
    columns = np.sort(columns)
    cells = problem.layout.cells_of_grid()
    sample = problem.layout.sample

    def encode(part: np.ndarray, side: int, values: sparse.csc_matrix) -> list[dict[str, Any]]:
        extent = sample.max() + 1, *cells.max(axis=0) + 1
        square = pd.factorize(np.ravel_multi_index((sample, *(cells // side).T), extent))[0]
        square = np.arange(len(cells)) if side == 1 else square
        sums = (
            sparse.csc_matrix((values.data, square[values.indices], values.indptr), (square.max() + 1, len(part)))
            .toarray()
            .T
        )
        bundles = zip(split(part, _BUNDLE), split(sums, _BUNDLE), strict=True)
        return [
            {"columns": own, "side": side}
            | ({"counts": counted(rows)} if analysis.counts else {"means": quantised(rows / np.bincount(square))})
            for own, rows in bundles
        ]

    some = columns[:: max(1, len(columns) // _BUNDLE)][:_BUNDLE]
    values_of_some = by_gene(problem.matrix, problem.rows, some)
    for side in _SIDES:
        (trial,) = encode(some, side, values_of_some)
        if _size(trial) * len(columns) / len(some) <= room:
            break
    parts = mapper(
        lambda part: encode(part, side, by_gene(problem.matrix, problem.rows, part)), split(columns, 4 * _BUNDLE)
    )
    return [bundle for part in parts for bundle in part]


def _most_wanted(analysis: Analysis) -> pd.Index:
    """All genes: first those that the page names, then the rest by rank."""
    named: list[str] = []
    if analysis.programs is not None:
        named += list(analysis.programs.query("rank <= 2").sort_values(["rank", "program"]).index[:40])
    if analysis.conditions:
        named += list(analysis.conditions["results"].nsmallest(20, "pval")["gene"])
    for table in analysis.questions.values():
        named += list((table.groupby("group", observed=True).head(2) if "group" in table else table[:4])["gene"][:10])
    ranked = analysis.genes.index
    shown_first = ranked.difference(analysis.bins.var_names[is_mitochondrial(analysis.bins)], sort=False)[:20]
    wanted = pd.Index([*shown_first, *named, *ranked], dtype=object).unique()
    return wanted[wanted.isin(ranked)]


def _smoothed(analysis: Analysis, genes: pd.Index) -> tuple[dict[str, np.ndarray], bool]:
    """The maps of ``genes``, and whether they borrow. Those of a whole panel are stored in the bins."""
    runner = analysis.runner
    stored = runner.stored(SMOOTH)
    borrow = borrows(stored)
    if len(genes) == analysis.bins.n_vars:
        is_whole = goes_with(stored, analysis.screen) and all(stored.maps(gene) is not None for gene in genes)
        if not is_whole:
            measure = measure_in(analysis.problem.design.recipe)
            runner.run(Smooth(None, borrow, measure=measure, places=analysis.problem.sources.places))
    found = maps_of(runner.opener, runner.key, list(genes), analysis.screen, runner.n_jobs).maps if len(genes) else {}
    return found, borrow and analysis.kind is GENE


def _units(analysis: Analysis) -> dict[str, Any]:
    layout = analysis.problem.layout
    design = analysis.problem.design
    frames = frames_of(analysis.bins, layout)
    corners = np.array([layout.xy[rows].min(axis=0) for rows in layout.members])
    pitch = layout.pitch
    if layout.shape == "points":  # sections may come from different arrays
        pitch = np.array([layout.only(rows).pitch[0] for rows in layout.members])
    library = np.zeros(len(layout.xy)) if design.library is None else design.library
    columns = [
        *(layout.xy - corners[layout.sample]).T,
        layout.sample,
        library,
        design.n_cells,
        np.where(analysis.problem.set_aside, 2, analysis.thin),
        analysis.problem.exposure if analysis.counts else library,
        *layout.cells_of_grid().T,
    ]
    return {
        "columns": packed(np.array(columns, dtype="<f8")),
        "corners": corners.tolist(),
        "shape": layout.shape,
        "pitch": pitch.tolist(),
        "unit": read_unit(analysis.bins) or "units",
        "counts": analysis.counts,
        "hasCells": layout.has_cells,
        "libraryKey": layout.library_key,
        "images": [_image(frame.picture, len(frames)) for frame in frames],
        "stained": [_image(frame.stained, len(frames)) for frame in frames],
    }


def _image(picture: Picture | None, n_samples: int) -> dict[str, Any] | None:
    """As a JPEG, with its width and height in the unit of the coordinates."""
    from PIL import Image

    if picture is None:
        return None
    whole = Image.fromarray(picture.in_colour(_DARKEST))
    shrink = min(1.0, (_IMAGE_PIXELS / n_samples / (whole.width * whole.height)) ** 0.5)
    while True:
        jpeg = io.BytesIO()
        size = max(1, round(shrink * whole.width)), max(1, round(shrink * whole.height))
        whole.resize(size, Image.Resampling.BOX).save(jpeg, "jpeg", quality=75)
        excess = jpeg.tell() / max(_IMAGE_BYTES / n_samples, 50_000)
        if excess <= 1:
            return {"jpeg": base64.b64encode(jpeg.getvalue()).decode("ascii"), "size": picture.size.tolist()}
        shrink *= 0.95 / excess**0.5


def _palette() -> list[int]:
    from matplotlib import colormaps

    return np.asarray(colormaps["magma"](np.arange(256), bytes=True))[:, :3].ravel().tolist()
