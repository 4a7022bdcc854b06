"""False-positive rates on the user's own tissue."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data.building.design import chosen_covariates
from vrmle._data.reading.places import Places
from vrmle._steps.calibration import CalibrateRegions, CalibrateScreen, CalibrateSpillover
from vrmle._steps.runner import Runner, Step


def calibration(
    cells: AnnData,
    bin_size: float | None = None,
    *,
    shape: str = "square",
    binned: bool = True,
    extra: str | Sequence[str] | None = None,
    composition: str | None = None,
    groupby: str | None = None,
    spillover: float = 0.25,
    reach: float | None = None,
    regions: bool = False,
    subject: str | None = None,
    n_genes: int = 2000,
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    rng: np.random.Generator | int | None = 0,
) -> pd.DataFrame:
    """Measure how often the screen calls a gene that is not spatial, on the positions and depths of your tissue.

    Three nulls are run: whole cells shuffled over the positions; Poisson counts that follow each cell's real
    library size; and the same with strong overdispersion.

    Parameters
    ----------
    cells
        Cells or spots with raw counts; not bins.
    bin_size, shape
        As in :func:`vrmle.pp.bin_cells`. Use the values of your screen.
    binned
        Pass ``False`` for spots or cells that you screen without binning.
    extra, composition
        As in :func:`vrmle.pp.covariates`.
    groupby
        The obs column of cell types. This checks :func:`screen_within` instead, under one null, ``spillover``: no gene
        varies within a type, but part of each cell's counts come from its neighbours.
    spillover, reach
        That part, and the width of the Gaussian that picks the neighbours. The default width is the typical distance to
        the nearest cell.
    regions, subject
        With ``regions=True``, check :func:`compare_regions` and :func:`gradient` instead: the real genes are tested
        against blobs, discs, halves and landmarks that are drawn at random. Bins are then accepted too.
    n_genes
        The least number of null genes for each null. A small panel is drawn several times.
    layer, library_key, spatial_key, key_added, n_jobs
        As in :func:`screen`.
    rng
        A seed or a generator.

    Returns
    -------
    One row a null: ``n_genes``, and the shares with p below 0.05, 0.01 and 0.001 in ``fpr_0.05`` and so on.
    The spill-over null adds ``called``, the share with the verdict ``spatial``, which is the figure to judge it by.
    Writes the same table and the p-values to ``uns["{key_added}_calibration"]``, from which
    :func:`vrmle.pl.calibration` draws the QQ plot.

    Examples
    --------
    >>> cells = vr.datasets.toy_xenium()
    >>> rates = vr.tl.calibration(cells, bin_size=50, n_genes=200)
    >>> list(rates.index)
    ['shuffled', 'poisson', 'overdispersed']
    """
    runner = Runner(cells, key_added, n_jobs)
    if subject is not None and not regions:
        raise ValueError("subject= belongs to the null of unrelated regions. Pass regions=True, or leave it out.")
    if not binned and bin_size is not None:
        raise ValueError("bin_size= has no effect with binned=False. Pass one or the other.")
    places = Places(layer, library_key, spatial_key)
    generator = np.random.default_rng(rng)
    of_bins = shape if binned else None

    step: Step
    if regions:
        if groupby or extra or composition:
            raise ValueError("With regions=True, leave out groupby=, extra= and composition=. Use vrmle.pp.covariates.")
        step = CalibrateRegions(n_genes, generator, bin_size, of_bins, subject, places=places)
    elif groupby is not None:
        if extra or composition or of_bins != "square":
            raise ValueError("With groupby=, leave out extra=, composition=, binned= and shape=: they do not apply.")
        step = CalibrateSpillover(n_genes, generator, bin_size, groupby, spillover, reach, places=places)
    else:
        chosen = chosen_covariates(extra, composition)
        step = CalibrateScreen(n_genes, generator, bin_size, of_bins, chosen, places=places)
    return runner.run(step).tables["rates"]
