"""Results back on the cells."""

import warnings

import numpy as np
from anndata import AnnData

from vrmle._data import entries, keys
from vrmle._data.bins import bin_of_cell
from vrmle._data.fields import Genes, check_anndata, find_genes, gene_names
from vrmle._data.update import Update
from vrmle._run.lookup import maps_of
from vrmle._run.refit import surfaces_of


def to_cells(
    bins: AnnData,
    cells: AnnData,
    genes: Genes,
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
        The genes to copy, by name or mask.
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
    for name, values in _maps(bins, gene_names(bins, genes), key).items():
        update.obs[name] = np.where(found < 0, np.nan, values[found])
    if (found < 0).any():
        warnings.warn(
            f"{(found < 0).sum():,} of {len(found):,} cells lie in none of the bins, and get NaN.", stacklevel=2
        )
    return update.apply(cells, copy)


def _maps(bins: AnnData, genes: list[str], key: str) -> dict[str, np.ndarray]:
    """By the name of their column."""
    find_genes(bins, genes)

    def among(entry_key: str) -> list[str]:
        entry = entries.read_entry(bins, entry_key)
        return [gene for gene in genes if entry and gene in entry["results"].index]

    smoothed, fitted = among(keys.prefixed(key, "smooth")), among(key)
    fitted += [gene for gene in genes if gene not in {*smoothed, *fitted}]  # these get the error that says what to run
    by_gene = surfaces_of(bins, fitted, key) if fitted else {}
    for gene, maps in maps_of(bins, smoothed, key).items() if smoothed else ():
        by_gene.setdefault(gene, {}).update(zip(keys.SMOOTH_PARTS.values(), maps, strict=True))
    return {keys.surface_column(key, gene, part): values for gene in genes for part, values in by_gene[gene].items()}
