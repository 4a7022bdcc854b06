"""Results back on the cells."""

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.log import warn
from vrmle._data import keys
from vrmle._data.building.bins import bin_of_cell
from vrmle._data.keeping.slots import PROGRAMS, SCREEN, SMOOTH
from vrmle._data.keeping.stored import Stored, read_result
from vrmle._data.keeping.update import Update
from vrmle._data.opening import Opener
from vrmle._data.reading.fields import Genes, check_anndata, find_genes, gene_names, in_memory
from vrmle._steps.lookup import maps_of
from vrmle._steps.refit import fit_with, surfaces_of


def to_cells(
    bins: AnnData,
    cells: AnnData,
    genes: Genes | None = None,
    *,
    key: str = "vrmle",
    spatial_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give each cell the results of the bin it lies in, so that scanpy and squidpy can plot them.

    Parameters
    ----------
    bins
        Bins that have been smoothed, fitted or screened.
    cells
        The cells they were made from, or some of them, in any order. Those in no bin get NaN.
    genes
        The genes to copy, by name or mask. The programs' scores are copied in any case, if there are any.
    key
        The ``key_added`` of the fit.
    spatial_key
        Where the cells' obsm holds x and y. By default, where it did when they were binned.
    copy
        Return a changed copy and leave ``cells`` alone.

    Returns
    -------
    For a gene that has been smoothed, writes ``cells.obs["{gene}_smooth"]``, ``_smooth_low`` and ``_smooth_high``. For
    one that has been fitted or screened, writes ``_observed``, ``_fixed``, ``_random``, ``_random_sd`` and ``_fitted``.
    The scores go to ``obsm["{key}_programs"]``, and the program that scores highest to ``obs["{key}_program"]``.

    Examples
    --------
    >>> cells = vr.datasets.toy_xenium()
    >>> bins = vr.pp.bin_cells(cells, bin_size=50)
    >>> vr.tl.fit(bins, "Domain1")
    >>> vr.tl.to_cells(bins, cells, "Domain1")
    >>> bool(cells.obs["Domain1_random"].notna().all())
    True
    """
    check_anndata(bins)
    check_anndata(cells)
    found = bin_of_cell(bins, cells, spatial_key)
    if (found < 0).all():
        raise ValueError(
            "No cell lies in any of these bins. Pass the cells they were made from, with the same coordinates."
        )
    update = Update()
    if genes is not None:
        for name, values in _maps(bins, gene_names(bins, genes), key).items():
            update.obs[name] = np.where(found < 0, np.nan, values[found])
    entry_key = PROGRAMS.key(key)
    if genes is None or (entry_key in bins.uns and entry_key in bins.obsm):
        if entry_key not in bins.uns:
            raise KeyError("There is nothing to copy. Run vrmle.tl.programs, or name some genes.")
        read_result(bins, PROGRAMS, key, "maps")
        scores = in_memory(bins.obsm[entry_key]).iloc[found].set_axis(cells.obs_names)
        scores.iloc[found < 0] = np.nan
        update.obsm[entry_key] = scores
        update.obs[keys.prefixed(key, "program")] = leading_program(scores)
    if (found < 0).any():
        warn(f"{(found < 0).sum():,} of {len(found):,} cells lie in none of the bins, and get NaN.")
    return update.apply(cells, copy)


def _maps(bins: AnnData, genes: list[str], key: str) -> dict[str, np.ndarray]:
    """By the name of their column."""
    find_genes(bins, genes)

    opener = Opener(bins)

    def among(stored: Stored) -> list[str]:
        return [gene for gene in genes if stored and gene in stored.entry["results"].index]

    smoothed = among(Stored(opener, SMOOTH, key))
    fitted = among(Stored(opener, SCREEN, key))
    fitted += [gene for gene in genes if gene not in {*smoothed, *fitted}]  # these get the error that says what to run
    by_gene = surfaces_of(fit_with(bins, fitted, key), fitted) if fitted else {}
    if smoothed:
        for gene, maps in maps_of(opener, key, smoothed).maps.items():
            by_gene.setdefault(gene, {}).update(zip(SMOOTH.maps, maps, strict=True))
    return {keys.surface_column(key, gene, part): values for gene in genes for part, values in by_gene[gene].items()}


def leading_program(scores: pd.DataFrame) -> pd.Categorical:
    """The program that is most enriched. Missing where none is above its average."""
    values = np.column_stack([scores.fillna(0).to_numpy(), np.ones(len(scores))])
    best = values.argmax(axis=1)
    return pd.Categorical.from_codes(np.where(best < scores.shape[1], best, -1), pd.Index(scores.columns, dtype=object))
