"""The paper's ablation."""

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.icar.holdout import METRICS
from vrmle._data.reading.fields import Genes
from vrmle._data.reading.places import Places
from vrmle._steps.cross_validation import CrossValidate
from vrmle._steps.runner import Runner


def cross_validate(
    bins: AnnData,
    genes: Genes,
    *,
    test_size: float = 0.2,
    n_repeats: int = 5,
    split: str = "random",
    block_size: float | None = None,
    method: str = "vrmle",
    response: str = "log1p",
    layer: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    key_added: str = "vrmle",
    n_jobs: int | None = None,
    rng: np.random.Generator | int | None = 0,
) -> pd.DataFrame:
    """Predict held-out bins with the random effect (the *full* model) and without it (*reduced*).

    Held-out bins stay in the graph and keep their covariates; their responses take no part in the fit.

    Parameters
    ----------
    bins
        Bins, or spots or cells with coordinates.
    genes
        The genes to predict, by name or mask. All get the same splits.
    test_size
        The share of bins held out.
    n_repeats
        The number of splits.
    split
        ``"random"`` holds out single bins, as the paper does. That flatters a spatial model, since nearly every
        held-out bin has a neighbour in the fit. ``"blocks"`` holds out whole squares of tissue.
    block_size
        The side of those squares, in the unit of the coordinates; five bins by default.
    method, response, layer, library_key, spatial_key, key_added, n_jobs
        As in :func:`fit`.
    rng
        A seed or a generator.

    Returns
    -------
    A row for each ``gene`` and ``model``, with the mean ``rmse``, ``mae`` and ``mse`` over the splits and their
    s.d. in ``rmse_sd`` and so on. Writes each split's errors to ``uns["{key_added}_cross_validation"]``, for
    :func:`vrmle.pl.cross_validation`.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> rmse = vr.tl.cross_validate(bins, "Domain1").set_index("model")["rmse"]
    >>> bool(rmse["full"] < rmse["reduced"])
    True
    """
    places = Places(layer, library_key, spatial_key)
    generator = np.random.default_rng(rng)
    step = CrossValidate(genes, test_size, n_repeats, split, block_size, method, response, generator, places=places)
    splits = Runner(bins, key_added, n_jobs).run(step).tables["splits"]
    grouped = splits.groupby(["gene", "model"], sort=False)[list(METRICS)]
    summary = grouped.mean().join(grouped.std().add_suffix("_sd"))
    return summary[[metric + suffix for metric in METRICS for suffix in ("", "_sd")]].reset_index()
