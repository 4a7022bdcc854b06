"""Patterns that genes share."""

from anndata import AnnData

from vrmle._data.reading.fields import Genes
from vrmle._data.reading.places import Places
from vrmle._steps.programs import FindPrograms
from vrmle._steps.runner import run_step


def programs(
    bins: AnnData,
    genes: Genes | None = None,
    *,
    resolution: float = 1.0,
    min_genes: int | None = None,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Group genes that lie in the same places into programs, and score each program in every bin.

    Two genes are compared between neighbouring bins, so counting noise does not weaken their correlation. A group is
    a program only if its genes agree beyond what the clearer programs explain. The samples and covariates
    are those of the screen, which is run if it is missing. See :doc:`/programs`.

    Parameters
    ----------
    bins
        Bins from :func:`vrmle.pp.bin_cells`, or spots with coordinates. They must hold raw counts.
    genes
        The genes to group, by name or mask. By default those with ``pval_adj`` < 0.05.
    resolution
        Higher gives finer programs. Groups merge while their mean correlation is above ``resolution / (1 +
        resolution)``, and a gene joins a program that it follows as closely.
    min_genes
        The smallest program: by default four genes, or two cell types or gene sets. Genes that fit nowhere stay
        unassigned.
    layer, library_key, spatial_key, key_added, n_jobs, copy
        As in :func:`screen`. By default, those of the screen under ``key_added``.

    Returns
    -------
    Writes each gene's program, which is named after its leading genes, to ``var["{key_added}_program"]``, and the
    scores to ``obsm["{key_added}_programs"]``. A score is the smoothed fold change of a program's pooled counts over
    what its sample and the covariates predict. The details go to ``uns["{key_added}_programs"]``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_tissue(8000, 60, n_programs=3, rng=0), bin_size=40)
    >>> vr.tl.programs(bins)
    >>> int(bins.var.loc[bins.var["pattern"] == "program", "vrmle_program"].nunique())
    3
    """
    step = FindPrograms(genes, resolution, min_genes, places=Places(layer, library_key, spatial_key))
    return run_step(step, bins, key_added, n_jobs, copy)
