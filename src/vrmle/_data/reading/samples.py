"""Signs that the units are not the section, or the sections, that they are taken for."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.spatial import cKDTree

from vrmle._core.geometry.layout import Layout
from vrmle._core.linalg.margins import column_sums
from vrmle._core.log import Doubt
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.reading.fields import doubts_about_coordinates, in_memory
from vrmle._data.reading.matrix import every_nth_row


def _named(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?:.*[_. -])?(?:{words})s?(?:[_. -]?(?:id|name|key|no|number|index))?", re.I)


_SAMPLE = _named(
    r"sample|batch|library|section|slice|slide|patient|donor|subject|specimen|animal|mouse|"
    r"orig\.ident|bregma(?:[_. -]?mm)?"
)
_FIELD = _named("fov|field|field_of_view")
#: Labels of cells. These overlap in space, and tables are often sorted by them.
_KIND = re.compile(r"type|clust|leiden|louvain|class|annot|label|state|lineage|phase|method|niche|domain|pred", re.I)
#: Rows and labels that are examined.
_ROWS = 4000
_LABELS = 8
#: Obsm entries in which readers put CosMx's global coordinates.
GLOBAL_COORDINATES = ("spatial_fov", "global")


def doubts_about_sections(adata: AnnData, layout: Layout) -> Iterator[Doubt]:
    """Signs that cells or spots would be analysed as what they are not. Bins were looked at as they were made."""
    yield from doubts_about_coordinates(adata, layout.spatial_key)
    if layout.shape != "points":
        return
    obs = in_memory(adata.obs)
    messages = (
        _off_tissue(obs),
        _fields_as_samples(adata, obs, layout.library_key),
        _hidden_samples(adata, obs, layout.xy, layout.sample),
    )
    yield from (Doubt(message) for message in messages if message)


def on_tissue(obs: pd.DataFrame) -> np.ndarray:
    """A mask from Visium's ``in_tissue``. If no spot is on the tissue, the user has chosen those."""
    if "in_tissue" not in obs:
        return np.ones(len(obs), dtype=bool)
    codes, labels = pd.factorize(obs["in_tissue"], use_na_sentinel=False)
    inside = np.array([str(label).lower() not in ("0", "0.0", "false") for label in labels], dtype=bool)[codes]
    return inside if inside.any() else ~inside


def _off_tissue(obs: pd.DataFrame) -> str:
    if not (outside := int((~on_tissue(obs)).sum())):
        return ""
    return (
        f"{outside:,} of {len(obs):,} spots have in_tissue = 0. Ambient RNA differs from tissue, so flat genes would "
        "be called spatial. Keep the others: adata[adata.obs['in_tissue'] == 1]."
    )


def _global_remedy(adata: AnnData) -> str:
    name = next((name for name in GLOBAL_COORDINATES if name in adata.obsm), None)
    return f"Pass {option('spatial_key', name)}" if name else "Put global coordinates in obsm['spatial']"


def _fields_as_samples(adata: AnnData, obs: pd.DataFrame, library_key: str | None) -> str:
    if library_key is None or obs[library_key].nunique() < 2:
        return ""
    labels = obs[library_key].drop_duplicates().astype(str)
    if not (_FIELD.fullmatch(library_key) or labels.str.match(r"(?i)fov[_ -]?\d+").all()):
        return ""
    return (
        f"obs[{library_key!r}] names fields of view (fov), which are taken for {len(labels)} separate samples. "
        f"Patterns larger than a field are lost. If they tile one section: {_global_remedy(adata)}, and name a column "
        f"of whole sections with {option('library_key')}."
    )


def _hidden_samples(adata: AnnData, obs: pd.DataFrame, xy: np.ndarray, sample: np.ndarray) -> str:
    for name, values in _groupings(adata, obs, xy):
        codes = pd.factorize(values)[0]
        pairs = pd.factorize(codes * (sample.max() + 1) + sample)[0]
        if pairs.max() == sample.max() or pairs.max() >= len(obs) / 20:  # nothing new, or no groups at all
            continue
        is_named = _SAMPLE.fullmatch(name) or _FIELD.fullmatch(name)
        overlap = _overlap(xy, codes, sample) and bool(is_named or _collide(xy, sample))
        if overlap and _FIELD.fullmatch(name):
            return (
                f"The fields of view in obs[{name!r}] lie on top of each other, so the coordinates are local to each "
                f"fov. {_global_remedy(adata)}."
            )
        if overlap or _SAMPLE.fullmatch(name):
            where = f"obs[{name!r}]" if name in obs else name
            remedy = (
                f"Pass {option('library_key', name)}"
                if name in obs
                else f"Name them in a column of obs, and pass {option('library_key')}"
            )
            return (
                f"{where} suggests {codes.max() + 1} samples{', which overlap in their coordinates' * overlap}. Taken "
                f"as one section, their differences make flat genes look spatial. {remedy}."
            )
    return ""


def _groupings(adata: AnnData, obs: pd.DataFrame, xy: np.ndarray) -> Iterator[tuple[str, np.ndarray | pd.Series]]:
    """Columns that may tell samples apart, then the marks that concatenation leaves in the names and the rows."""
    step = max(1, len(obs) // _ROWS)
    named = [name for name in obs if _SAMPLE.fullmatch(str(name)) or _FIELD.fullmatch(str(name))]
    yield from ((str(name), obs[name]) for name in sorted(named, key=lambda name: obs[name].nunique())[::-1])
    kinds = [name for name in obs if _KIND.search(str(name)) and _in_blocks(obs[name][::step])]
    if kinds:  # sorted by cell type, so blocks of rows mean nothing
        return
    for name, values in obs.items():
        if name not in named and (_in_runs if values.dtype.kind == "f" else _in_blocks)(values[::step]):
            yield str(name), values
    if not obs.index.is_unique:
        yield "obs_names", obs.groupby(level=0).cumcount().to_numpy()
    some = [str(name) for name in obs.index[:: max(1, len(obs) // 300)]]
    for part in (lambda name: re.split("[_:-]", name)[0], lambda name: re.split("[_:-]", name)[-1]):
        if _in_blocks(pd.Series([part(name) for name in some])):
            yield "obs_names", np.array([part(str(name)) for name in obs.index], dtype=object)
    if not named and (row := _change_of_source(adata, xy)):
        yield f"A change in the table near row {row:,}", np.arange(len(obs)) >= row


def _change_of_source(adata: AnnData, xy: np.ndarray) -> int:
    """A row before and after which the cells differ beyond doubt, in position or expression. Otherwise zero."""
    step = max(1, 2 * len(xy) // _ROWS)
    features = xy[::step]
    if len(features) < 100:
        return 0
    if not (adata.isbacked or adata.is_view) and sparse.issparse(adata.X) and adata.X.format == "csr":
        rows = every_nth_row(adata.X, step).astype(np.float64)
        rows.data[~np.isfinite(rows.data)] = 0  # they are refused later, with their own message
        totals = np.asarray(abs(rows).sum(axis=1)).ravel()
        if (np.diff(totals) > 0).mean() < 0.05 or (np.diff(totals) < 0).mean() < 0.05:  # sorted by depth
            return 0
        mixes = rows @ np.random.default_rng(0).choice([-1.0, 1.0], (rows.shape[1], 4))
        features = np.column_stack([features, mixes / np.maximum(totals, 1e-300)[:, None]])
    n = len(features)
    before = np.arange(1, len(features) + 1)
    standard = (features - features.mean(axis=0)) / np.maximum(features.std(axis=0), 1e-300)
    # The z-score of the difference in means at each cut that leaves a tenth on either side.
    cuts = np.s_[n // 10 : n - n // 10]
    z = np.abs(standard.cumsum(axis=0)[cuts]).max(axis=1) / np.sqrt(before * (n - before) / n)[cuts]
    return step * int(before[cuts][z.argmax()]) if z.max() > 8 else 0


def _in_blocks(values: pd.Series) -> bool:
    """Whether there are several labels, each in one long stretch of rows."""
    codes = pd.factorize(values if values.dtype != object else values.astype(str))[0]
    return bool(0 < codes.max() == np.count_nonzero(np.diff(codes)) < len(codes) / 5)


def _in_runs(values: pd.Series) -> bool:
    """Whether a decimal number stays the same over long stretches of rows, as the depth of a slice does."""
    codes = pd.factorize(values)[0]
    return bool(codes.max() > 0 and np.count_nonzero(np.diff(codes)) < len(codes) / 50)


def _overlap(xy: np.ndarray, codes: np.ndarray, sample: np.ndarray) -> bool:
    """Whether, within a sample, one label's nearest neighbours often have another. At a mere border they seldom do."""
    rows = np.flatnonzero((codes >= 0) & (codes < _LABELS))
    if len(rows) > _ROWS:
        rows = np.random.default_rng(0).choice(rows, _ROWS, replace=False)
    points = np.column_stack([xy[rows], sample[rows] * 2 * np.ptp(xy)])
    near = cKDTree(points, balanced_tree=False).query(points, k=2)[1]
    foreign = (codes[rows][near] != codes[rows, None]).any(axis=1)
    sizes = np.bincount(codes[rows])
    return bool((np.bincount(codes[rows], foreign) > 0.1 * sizes + 3 * np.sqrt(sizes)).any())


def _collide(xy: np.ndarray, sample: np.ndarray) -> bool:
    """The cells of one section keep their distance, however they are listed. Those of two fall on each other."""
    points = np.column_stack([xy, sample * 2 * np.ptp(xy)])
    gaps = cKDTree(points, balanced_tree=False).query(points[:: max(1, len(xy) // _ROWS)], k=[2, 3, 7])[0]
    closest = np.quantile(gaps[:, 0], 0.02)
    first, second, sixth = np.median(gaps, axis=0)
    if closest > 0.9 * first:  # a lattice, and in a single one the nearest neighbours are equally far
        return bool(first == 0 or second > 1.1 * first)
    return bool(closest < 0.15 * sixth)


def doubts_about_positions(layout: Layout) -> Iterator[Doubt]:
    """For units that are analysed without binning."""
    if layout.shape != "points":
        return
    places = pd.DataFrame({"x": layout.xy[:, 0], "y": layout.xy[:, 1], "sample": layout.sample})
    if (repeated := int(places.duplicated().sum())) > 0.05 * len(places):
        yield Doubt(
            f"{repeated:,} of {len(places):,} units have the same coordinates as another. What they share there "
            f"passes for a spatial pattern. Sum them with vrmle.pp.bin_cells, or pass {option('library_key')} if they "
            "are of several samples."
        )


def check_bins_are_unmixed(bins: AnnData, library_key: str | None) -> None:
    """Samples that are named only after binning may already have been summed together."""
    if library_key is None or keys.composition_key(library_key) not in bins.obsm:
        return
    shares = in_memory(bins.obsm[keys.composition_key(library_key)]).to_numpy(np.float64)
    mixed = float(np.mean((shares.max(axis=1, initial=0) < 1 - 1e-6) & shares.any(axis=1)))
    if mixed > 0.15:  # more than a border
        raise ValueError(
            f"{mixed:.0%} of the bins hold cells of several samples of obs[{library_key!r}], which cannot be told "
            f"apart now. Bin the cells again with {option('library_key', library_key)}."
        )


def _unmeasured(matrix: sparse.csr_matrix, library: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """A mask of (samples, genes) with no counts, where the least share in any other sample would give dozens."""
    counts = column_sums(matrix, sample)
    depth = np.bincount(sample, library)[:, None]
    least_share = np.where(counts > 0, counts / np.maximum(depth, 1e-300), np.inf).min(axis=0)
    return (counts == 0) & np.isfinite(least_share) & (np.minimum(least_share, 1e300) * depth > 24)


def doubts_about_panels(
    names: pd.Index, matrix: sparse.csr_matrix, library: np.ndarray, layout: Layout
) -> Iterator[Doubt]:
    if len(layout.members) == 1:
        return
    missing = _unmeasured(matrix, library, layout.sample)
    if missing.any():
        genes = list(names[missing.any(axis=0)])
        where = layout.sample_names[int(missing.sum(axis=1).argmax())]
        yield Doubt(
            f"{len(genes):,} genes, such as {genes[:3]}, have no counts in a sample, such as {where!r}, though they "
            "are common in the rest. If its panel did not measure them, their pooled variances are wrong, and the "
            "library sizes are not alike. Keep the genes that all panels share, or read get.results(per_sample=True)."
        )


def are_visium_spots(obs: pd.DataFrame) -> bool:
    """Visium's array skips every other column in each row. Visium HD's does not."""
    if not all(name in obs and obs[name].dtype.kind in "iuf" for name in keys.ARRAY_COLUMNS):
        return False
    return bool(np.ptp((obs["array_row"] + obs["array_col"]).to_numpy() % 2) == 0)
