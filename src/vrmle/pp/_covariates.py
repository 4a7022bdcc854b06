"""The design matrix."""

from collections.abc import Sequence

from anndata import AnnData

from vrmle._core.icar.graph import check_size
from vrmle._core.log import tell
from vrmle._data.building.design import build_design, doubts_about_design, keep_design
from vrmle._data.building.library import claim, open_library, stored_library
from vrmle._data.building.measure import as_measure
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.counts import check_counts
from vrmle._data.reading.fields import as_names
from vrmle._data.reading.layout import read_layout


def covariates(
    bins: AnnData,
    *,
    extra: str | Sequence[str] | None = None,
    composition: str | None = None,
    coordinates: bool = True,
    relative_to: str = "library",
    keep_outliers: bool = False,
    library_key: str | None = None,
    spatial_key: str | None = None,
    layer: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Choose the fixed effects: the paper's (1, log1p mean library size, log1p cell count, x, y), and any others.

    Each sample gets its own level and its own x and y slopes. Redundant columns are dropped with a warning.

    Parameters
    ----------
    bins
        Bins from :func:`bin_cells`, or spots or cells with coordinates.
    extra
        obs columns to add. A categorical one becomes indicators.
    composition
        A column of the cells' types or cluster numbers. Each label's share of the bin's library is added.
        For spots, name an obsm entry of proportions.
    coordinates
        Include x and y in the model. The test for spatial variation never adjusts for them.
    relative_to
        What a gene's counts are measured against: ``"library"`` for its share of the transcripts, ``"cells"`` for its
        amount in a cell, or ``"area"`` for its amount in a bin or spot. The last two have no terms for depth.
    keep_outliers
        Keep the few units whose counts would outweigh the tissue. By default they are taken for debris, and are set
        aside with a warning. See :doc:`/quality`.
    library_key, spatial_key
        The obs column of samples and the obsm key of coordinates. By default, those used before.
    layer
        For spots or cells without ``obs["library_size"]``: the layer of counts to sum, if X is not.
    copy
        Return a changed copy and leave ``bins`` alone.

    Returns
    -------
    Writes the choices to ``uns["vrmle_setup"]``, from which each later step rebuilds the design, and the design
    itself to ``obsm["vrmle_design"]`` for you to inspect. Adds ``obs["library_size"]`` if it is missing.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.pp.covariates(bins, extra="cell_area")
    >>> list(bins.obsm["vrmle_design"].columns)
    ['intercept', 'log_library_size', 'log_n_cells', 'x', 'y', 'cell_area']
    """
    layout = read_layout(bins, library_key, spatial_key)
    check_size(bins.n_obs)
    update = Update(setup={"chosen_by": None})
    sizes = stored_library(bins)
    sources = Sources(bins, layout, layer)
    if sizes is None and not entries.read_setup(bins).get("normalized") and _are_counts(sources):
        library = open_library(sources)
        tell(library.notices)
        sizes = library.sizes
        claim(update, sources, sizes)

    recipe = {"extra": as_names(extra), "composition": composition, "coordinates": bool(coordinates)}
    recipe |= as_measure(relative_to, keep_outliers)
    design = build_design(bins, layout, recipe, sizes)
    tell([*design.notices, *doubts_about_design(design)])
    keep_design(update, bins, design)
    update.remember_keys(layout)
    return update.apply(bins, copy)


def _are_counts(sources: Sources) -> bool:
    """If not, tl decides: it takes such values with response="identity", or is given the layer."""
    matrix = sources.matrix
    try:
        check_counts(matrix, sources.adata, sources.layer, remedy="")
    except ValueError:
        return False
    return True
