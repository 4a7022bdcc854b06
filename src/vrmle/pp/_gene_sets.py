"""Genes to gene sets."""

import copy
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from vrmle._core.linalg.margins import column_sums
from vrmle._core.log import logger, tell
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.opening import Opener
from vrmle._data.reading.features import GENE, GENE_SET, is_gene, kind_of
from vrmle._data.reading.fields import check_anndata, check_gene_names, in_memory
from vrmle._data.reading.units import about_the_tissue
from vrmle.io._gene_sets import read_gene_sets


def gene_sets(bins: AnnData, sets: Any, *, min_genes: int = 3, layer: str | None = None) -> AnnData:
    """Pool the counts of each set's genes, so that every step can be asked of pathways in the place of genes.

    A set is then one gene that is the sum of its members, and its abundant members weigh most. See :doc:`/counting`.

    Parameters
    ----------
    bins
        Bins, spots or cells with raw counts. They are not changed.
    sets
        A dict of lists of genes, a ``.gmt`` file, or a table or its file with the columns ``source`` and ``target``, as
        decoupler has them. Names are matched whatever their case. Negative weights are refused.
    min_genes
        A set with fewer of its genes on the panel is left out.
    layer
        The layer of counts, if not X.

    Returns
    -------
    A new AnnData of the same units × sets, with their own ``library_size``, graph and covariates. ``var`` has each
    set's ``n_genes``, how many of them are on the panel in ``n_found``, and the ``top_gene`` with its ``top_share`` of
    the counts.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.demo_tissue(), 50)
    >>> sets = vr.pp.gene_sets(bins, {"hypoxia": ["HYPOXIA1", "hypoxia2", "Hypoxia3", "CA9"]})
    >>> sets.var[["n_genes", "n_found"]].to_numpy().tolist()
    [[4, 3]]
    """
    check_anndata(bins)
    check_gene_names(bins.var_names)
    if not (isinstance(min_genes, Integral) and min_genes > 0):
        raise ValueError(f"min_genes={min_genes!r} is not allowed. Pass a positive integer.")
    if kind_of(bins) is not GENE:
        raise ValueError(f"These are {kind_of(bins).noun}s already. Pass the bins of genes.")
    listed = read_gene_sets(sets, bins.var_names)
    opener = Opener(bins)
    sources = Sources(bins, None, layer)
    library = opener.library(sources, "since the sets pool counts").sizes
    tell(opener.notices_of_counts(sources))
    members = _on_panel(bins, listed, min_genes)

    sizes = np.cumsum([0, *map(len, members.values())])
    totals = column_sums(sources.matrix)[0]
    pooling = sparse.csc_matrix(
        (np.ones(sizes[-1], sources.matrix.dtype), np.concatenate(list(members.values())), sizes),
        (bins.n_vars, len(members)),
    )
    tops = [genes[totals[genes].argmax()] for genes in members.values()]
    var = pd.DataFrame(index=pd.Index(list(members), dtype=object)).assign(
        n_genes=[len(listed[name]) for name in members],
        n_found=np.diff(sizes),
        top_gene=bins.var_names.to_numpy(object)[tops],
        top_share=totals[tops] / np.maximum(totals @ pooling, 1e-300),
    )
    logger.info(
        f"Kept {len(var):,} of {len(listed):,} sets. A typical one has {var['n_found'].median():.0f} of its "
        f"{var['n_genes'].median():.0f} genes on the panel."
    )
    if len(led := var[(var["top_share"] > 0.5) & (var["n_found"] > 1)]):
        logger.info(
            f"In {len(led):,} sets one gene holds most of the counts, such as {led['top_gene'].iloc[0]} in "
            f"{led.index[0]!r}. See var['top_share']."
        )

    obs = entries.portable(in_memory(bins.obs).assign(**{keys.LIBRARY_SIZE: library}))
    obsm = {
        name: copy.copy(bins.obsm[name])
        for name in bins.obsm
        if not name.startswith(("vrmle_", "X_")) or name == keys.IDENTITY
    }
    obsp = {name: bins.obsp[name].copy() for name in (keys.GRAPH, keys.EDGES) if name in bins.obsp}
    pooled = AnnData(
        (sources.matrix @ pooling).tocsr().sorted_indices(), obs, var, about_the_tissue(bins), obsm=obsm, obsp=obsp
    )
    setup = entries.read_setup(bins) | {
        "features": GENE_SET.noun,
        "library": None,
        "dispersion": None,
        "chosen_by": None,
    }
    Update(setup=setup).apply(pooled)
    return pooled


def _on_panel(bins: AnnData, listed: dict[str, list[str]], min_genes: int) -> dict[str, np.ndarray]:
    """The columns of each set that has enough. A name that matches exactly is preferred to one in another case."""
    columns = np.flatnonzero(is_gene(bins))
    exact = dict(zip(map(str, bins.var_names[columns]), columns, strict=True))
    any_case = {name.casefold(): number for name, number in reversed(exact.items())}
    found = {
        name: {exact.get(gene, any_case.get(gene.casefold(), -1)) for gene in genes} - {-1}
        for name, genes in listed.items()
    }
    members = {name: np.array(sorted(genes)) for name, genes in found.items() if len(genes) >= min_genes}
    if not members:
        example = next((genes[0] for genes in listed.values() if genes), "none")
        raise ValueError(
            f"None of the {len(listed):,} sets has {min_genes} genes on the panel. They have names such as "
            f"{example!r}, and the data such as {bins.var_names[0]!r}. Use the same kind of name, or a lower "
            "min_genes=."
        )
    if few := [name for name in listed if name not in members]:
        logger.info(f"Leaving out {len(few):,} sets with under {min_genes} genes on the panel, such as {few[:3]}.")
    return members
