"""From the command's input to bins, loading no more than is used."""

import gc
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
from anndata import AnnData

from vrmle import pp
from vrmle._core.icar.graph import check_size
from vrmle._core.log import logger
from vrmle._data import keys
from vrmle._data.building.joining import join
from vrmle._data.keeping import entries
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import read_depth
from vrmle._data.reading.layout import are_bins, read_layout
from vrmle._data.reading.samples import on_tissue
from vrmle.io._read import genes_on_tissue, in_memory_alone, opened, to_microns, with_counts


@dataclass(frozen=True)
class Reading:
    """The flags that say how to read and bin."""

    prefix: str | None = None
    layer: str | None = None
    spatial_key: str = "spatial"
    bin_size: float | None = None
    n_bins: int | None = None
    shape: str = "square"
    no_binning: bool = False
    min_counts: float = 0
    library_key: str | None = None
    library_size: str | None = None
    normalized: bool = False


def load_bins(source: Path, how: Reading) -> AnnData:
    with opened(source, how.prefix) as (cells, platform):
        return to_bins(prepared(cells, how), platform, how)


def load_study(sheet: pd.DataFrame, how: Reading) -> AnnData:
    """The runs of a sample sheet, with only one run's cells in memory at a time. All get the first one's bin size."""
    if how.library_key is not None:
        raise ValueError("--sample-key has no effect with a sample sheet, which names the samples. Leave it out.")
    parts = {}
    for row in sheet.itertuples():
        logger.info(f"Reading {row.sample} from {row.path}")
        try:
            part = load_bins(row.path, how)
        except (KeyError, ValueError) as error:
            raise ValueError(f"Sample {row.sample!r}: {error.args[0]}") from error
        gc.collect()  # an AnnData refers to itself, so the cells would otherwise linger
        if how.bin_size is None and "grid" in (setup := entries.read_setup(part)):
            how = replace(how, bin_size=float(setup["grid"]["pitch"][0, 0]))
        if len(read_layout(part).members) > 1:
            raise ValueError(f"{row.path} holds several samples. List one section on each line of the sheet.")
        part.obs_names = [f"{row.sample}_{name}" for name in part.obs_names]
        for name in sheet.columns.drop("path"):
            part.obs[name] = pd.Categorical(
                [getattr(row, name)] * part.n_obs, pd.Index(sheet[name].unique(), dtype=object)
            )
            part.obsm.pop(keys.composition_key(name), None)  # the sheet overrules the run's own column
        parts[row.sample] = part
    return join(parts, "sample")


def prepared(cells: AnnData, how: Reading) -> AnnData:
    """The wanted matrix in X, still on disk if it can be."""
    if how.layer is not None or not how.normalized:
        cells = with_counts(cells, how.layer)
    if not on_tissue(cells.obs).all():
        cells = genes_on_tissue(in_memory_alone(cells))
    # --bin-size is in the unit of the stored coordinates.
    return to_microns(cells) if how.bin_size is None and how.spatial_key == "spatial" else cells


def to_bins(cells: AnnData, platform: str, how: Reading) -> AnnData:
    is_spots = platform == "Visium" and not cells.obs_names[0].startswith("s_0") and how.bin_size is None
    if how.no_binning or are_bins(cells.obs) or (is_spots and how.n_bins is None):
        return _as_they_are(cells, how)
    bins = pp.bin_cells(
        cells,
        how.bin_size,
        n_bins=how.n_bins,
        shape=how.shape,
        library_key=how.library_key,
        spatial_key=how.spatial_key,
        library_size=how.library_size,
        normalized=how.normalized,
        min_counts=how.min_counts,
    )
    return bins if is_gene(bins).all() else bins[:, is_gene(bins)].copy()


def _as_they_are(cells: AnnData, how: Reading) -> AnnData:
    if how.bin_size is not None:
        reason = "--no-binning was given" if how.no_binning else "the input holds bins already"
        raise ValueError(f"--bin-size has no effect, since {reason}. Leave it out.")
    check_size(cells.n_obs)
    layout = read_layout(cells, how.library_key, how.spatial_key)
    units = genes_on_tissue(in_memory_alone(cells))
    if how.library_size is not None:
        units.obs[keys.LIBRARY_SIZE] = read_depth(units.obs, how.library_size)
    pp.covariates(units, library_key=layout.library_key, spatial_key=layout.spatial_key)
    if how.min_counts:
        units = units[read_depth(units.obs, keys.LIBRARY_SIZE) >= how.min_counts].copy()
    return units
