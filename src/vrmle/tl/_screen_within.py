"""Patterns within a cell type."""

from typing import Any

from anndata import AnnData

from vrmle._data.reading.places import Places
from vrmle._methods.cell_types import MIN_CELLS
from vrmle._steps.runner import run_step
from vrmle._steps.within import ScreenWithin


def screen_within(
    cells: AnnData,
    groupby: str,
    *,
    groups: Any = None,
    bin_size: float | None = None,
    min_cells: int = MIN_CELLS,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the genes that vary in space among the cells of one type, apart from what their neighbours spill into them.

    Each type's own cells are binned and tested as in :func:`screen`. A gene's pattern is then compared with the one
    that transcripts from nearby cells of other types would give. A verdict is a guard, not a proof: see :doc:`/within`.

    Parameters
    ----------
    cells
        Single cells with raw counts, of all types. It may be backed. Spots and bins will not do.
    groupby
        The obs column of types. Cells without a label are not screened, but count as sources.
    groups
        The types to screen; all by default.
    bin_size
        One size for all types. By default each gets one that suits its density.
    min_cells
        A type with fewer cells is skipped.
    layer, library_key, spatial_key, key_added, n_jobs, copy
        As in :func:`screen`.

    Returns
    -------
    Writes a row for each type and gene to ``uns["{key_added}_within"]["results"]``, which :func:`vrmle.get.within`
    returns in order. ``["groups"]`` there has each type's bin size, or the reason that it was ``skipped``.

    Examples
    --------
    >>> cells = vr.datasets.simulate_tissue(8000, 60, n_niche_genes=2, spillover=0.2, rng=0)
    >>> vr.tl.screen_within(cells, "cell_type", groups="Immune")
    >>> vr.get.within(cells).set_index("gene").loc["Niche1", "verdict"]
    'spatial'
    """
    step = ScreenWithin(groupby, groups, bin_size, min_cells, places=Places(layer, library_key, spatial_key))
    return run_step(step, cells, key_added, n_jobs, copy)
