"""From the command's input to bins, loading no more than is used."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from anndata import AnnData

from vrmle import pp
from vrmle._core.geometry.grid import check_request
from vrmle._core.icar.graph import check_size
from vrmle._core.log import logger, tell, warn
from vrmle._core.options import option
from vrmle._data import keys
from vrmle._data.reading.counts import check_counts, doubts_about_counts
from vrmle._data.reading.features import is_gene
from vrmle._data.reading.fields import read_depth
from vrmle._data.reading.layout import are_bins, read_layout
from vrmle._data.reading.matrix import first_rows, pick_matrix
from vrmle._data.reading.samples import are_visium_spots, on_tissue
from vrmle.io._asked import Asked
from vrmle.io._images import with_wanted_image
from vrmle.io._joining import joined
from vrmle.io._read import genes_on_tissue, in_memory_alone, opened, to_microns, with_counts

#: The side of a bin of molecules, in µm, unless one is given. It holds a few cells.
_MOLECULE_BIN = 25.0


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
    transcripts: bool = False
    image: bool | Path = True
    unit_size: float | None = None


@contextmanager
def loaded(source: Path | pd.DataFrame, how: Reading, scratch: Path | None = None) -> Iterator[tuple[AnnData, str]]:
    """The cells of a run, or of all the runs of a sample sheet, and their platform."""
    check_request(how.bin_size, how.n_bins, how.shape)
    if isinstance(source, Path) and how.transcripts:
        bins = pp.bin_transcripts(source, how.bin_size or _MOLECULE_BIN, prefix=how.prefix, unit_size=how.unit_size)
        yield with_wanted_image(bins, how.image), "molecules"
        return
    if isinstance(source, Path):
        with opened(source, Asked(how.prefix, how.image, how.unit_size, how.bin_size)) as (cells, platform):
            yield prepared(cells, how), platform
        return
    if isinstance(how.image, Path):
        raise ValueError(
            "--image is for one run. With a sample sheet, put each H&E and its alignment in its run's folder."
        )
    kinds = set()

    def runs() -> Iterator[tuple[str, AnnData]]:
        for _, row in source.iterrows():
            logger.info(f"Reading {row['sample']} from {row['path']}")
            try:
                with loaded(row["path"], how) as (cells, platform):
                    kinds.add((platform, _are_cells(cells)))
                    yield row["sample"], _one_section(cells, row["path"], how)
                    del cells
            except (KeyError, ValueError) as error:
                raise ValueError(f"Sample {row['sample']!r}: {error.args[0]}") from error

    with joined(runs(), "sample", scratch) as cells:
        if len({are_cells for _, are_cells in kinds}) > 1:
            raise ValueError("Some runs hold cells, and others spots or bins. Analyse one kind at a time.")
        described = source.drop(columns=["path", "regions"], errors="ignore").set_index("sample", drop=False)
        for name, values in described.items():  # the sheet overrules a run's own column
            labels = pd.Categorical(values, pd.Index(values.dropna().unique(), dtype=object))
            cells.obs[name] = labels[cells.obs["sample"].cat.codes]
            cells.obsm.pop(keys.composition_key(name), None)
            numbers = pd.to_numeric(values.str.replace(",", "."), errors="coerce")
            is_label = any(
                values.equals(described[role]) for role in ("sample", "subject", "condition") if role in described
            )
            if numbers.notna().equals(values.notna()) and not is_label:  # an age or a time, say
                cells.obs[name] = numbers.to_numpy()[cells.obs["sample"].cat.codes]
        yield cells, kinds.pop()[0] if len(kinds) == 1 else "AnnData"


def load_bins(source: Path, how: Reading) -> AnnData:
    with loaded(source, how) as (cells, _):
        return to_bins(cells, how)


def _one_section(cells: AnnData, path: Path, how: Reading) -> AnnData:
    """All that could be wrong with one run, while it can still be named."""
    if len(read_layout(cells, None, how.spatial_key).members) > 1:
        raise ValueError(f"{path} holds several samples. List one section on each line of the sheet.")
    if "sample" in cells.obs and cells.obs["sample"].nunique() > 1:
        warn(f"{path} has several labels in obs['sample'], but the sheet lists it as one section.")
    if not how.normalized:
        some = first_rows(pick_matrix(cells, None), 1000)
        remedy = f"or pass {option('normalized', True)}"
        check_counts(some, cells, None, remedy)
        tell(doubts_about_counts(some, cells, None, remedy))
    return cells


def _are_cells(data: AnnData) -> bool:
    return not (are_bins(data.obs) or are_visium_spots(data.obs))


def prepared(cells: AnnData, how: Reading) -> AnnData:
    """The wanted matrix in X, still on disk if it can be."""
    if how.layer is not None or not how.normalized:
        cells = with_counts(cells, how.layer)
    if how.library_size is not None:  # so that every later step takes it
        cells.obs[keys.LIBRARY_SIZE] = read_depth(cells.obs, how.library_size)
    if not on_tissue(cells.obs).all():
        cells = genes_on_tissue(in_memory_alone(cells))
    # --bin-size is in the unit of the stored coordinates.
    return to_microns(cells) if how.bin_size is None and how.spatial_key == "spatial" else cells


def to_bins(cells: AnnData, how: Reading) -> AnnData:
    is_spots = are_visium_spots(cells.obs) and how.bin_size is None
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
    check_size(cells.n_obs)
    layout = read_layout(cells, how.library_key, how.spatial_key)
    if how.bin_size is not None and not (are_bins(cells.obs) and math.isclose(layout.spacing, how.bin_size)):
        reason = "--no-binning was given" if how.no_binning else "the input holds bins already"
        raise ValueError(f"--bin-size has no effect, since {reason}. Leave it out.")
    units = genes_on_tissue(in_memory_alone(cells))
    pp.covariates(units, library_key=layout.library_key, spatial_key=layout.spatial_key)
    if how.min_counts:
        units = units[read_depth(units.obs, keys.LIBRARY_SIZE) >= how.min_counts].copy()
    return units
