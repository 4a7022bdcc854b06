"""The table of samples."""

import pandas as pd
from anndata import AnnData

from vrmle._data.keeping import entries
from vrmle._data.keeping.slots import SCREEN
from vrmle._data.keeping.stored import Stored
from vrmle._data.opening import Opener
from vrmle._data.reading.places import Places
from vrmle._steps.smooth import measure_in_force


def samples(
    bins: AnnData, *, library_key: str | None = None, layer: str | None = None, key: str = "vrmle"
) -> pd.DataFrame:
    """How large and how deep each sample is, and whether it is unlike the rest. No step needs to have run.

    Parameters
    ----------
    bins
        Bins, or spots or cells with coordinates.
    library_key, layer
        The obs column of samples, and the layer of counts. By default, those used before.
    key
        The ``key_added`` of the screen that used them, if there is one.

    Returns
    -------
    A row for each sample; nothing is written. ``n_units``, and ``n_set_aside`` of them as debris; their
    ``median_counts``; ``agreement``, the median correlation of its genes' log totals with each other sample's; and
    ``in_doubt`` if that is far below the others'. It takes three samples to tell. See :doc:`/quality`.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.simulate_study(rng=0), bin_size=50, library_key="sample")
    >>> bool(vr.get.samples(bins)["in_doubt"].any())
    False
    """
    opener = Opener(bins)
    screen = Stored(opener, SCREEN, key)
    places = Places(layer, library_key).or_else(screen.places)
    are_values = screen.settings.get("response") == "identity" or entries.read_setup(bins).get("normalized")
    response = "identity" if are_values and layer is None else "rate"
    return opener.samples(opener.problem(places, measure_in_force(opener, key), response))
