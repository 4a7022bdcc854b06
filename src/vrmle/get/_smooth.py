"""One gene's smoothed map."""

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._data import keys
from vrmle._data.building.library import stored_library
from vrmle._data.building.measure import exposure_of, words_for
from vrmle._data.building.outliers import set_aside_before
from vrmle._data.opening import Opener
from vrmle._steps.lookup import maps_of
from vrmle._steps.smooth import places_of_counts


def smooth(bins: AnnData, gene: str, *, key: str = "vrmle") -> pd.DataFrame:
    """A gene's smoothed share in each bin. If it has not been stored, it is worked out on demand.

    Parameters
    ----------
    bins
        Bins, or spots with coordinates.
    gene
        Its name.
    key
        The ``key_added`` of :func:`vrmle.tl.smooth`.

    Returns
    -------
    By bin: ``mean``, and its 95% interval from ``low`` to ``high``, in counts per 10,000 transcripts unless
    ``attrs["unit"]`` says otherwise; and ``fold``, the mean over the average of the bin's own section. Nothing is
    written.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> bool(vr.get.smooth(bins, "Hotspot1")["fold"].max() > 3)
    True
    """
    opener = Opener(bins)
    shown = maps_of(opener, key, [gene])
    values = shown.maps[gene].astype(np.float64)
    table = pd.DataFrame(dict(zip(keys.SMOOTH_PARTS, values, strict=True)), index=bins.obs_names.copy())

    places = places_of_counts(opener, key)
    layout = opener.layout(places)
    library = stored_library(bins)
    if library is None:
        library = opener.sources(places).totals
    exposure = np.where(set_aside_before(bins), 0, np.asarray(exposure_of(bins, layout, shown.measure, library)))
    weights = exposure + 1e-9  # a section with no counts still has an average
    average = np.bincount(layout.sample, weights * values[0]) / np.bincount(layout.sample, weights)
    table["fold"] = values[0] / average[layout.sample]
    table.attrs["unit"] = words_for(bins, shown.measure).scale
    return table
