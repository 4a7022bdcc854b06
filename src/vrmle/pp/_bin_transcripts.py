"""Molecules to bins, with no segmentation."""

import os
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from vrmle._core.geometry.grid import check_request
from vrmle._data.reading.spatialdata import find_points, is_spatialdata
from vrmle.io._asked import Asked
from vrmle.io._molecules import find_molecules, of_frame
from vrmle.io._stereo import STEREO_SEQ
from vrmle.io._text import TableError
from vrmle.io._transcripts import count_file, counted, in_microns


def bin_transcripts(
    source: Any,
    bin_size: float,
    *,
    min_qv: float | None = 20,
    prefix: str | None = None,
    element: str | None = None,
    unit_size: float | None = None,
) -> AnnData:
    """Count molecules in square bins, so that those outside the segmented cells count too.

    The table is streamed, so it may have any length. Controls and molecules of low quality are left out. See
    :doc:`/counting`.

    Parameters
    ----------
    source
        Xenium's ``transcripts.parquet`` or ``.csv.gz``, MERSCOPE's ``detected_transcripts.csv``, CosMx's
        ``tx_file.csv``, Stereo-seq's GEM or GEF, or the folder that holds one. Or a DataFrame or a folder of parquet
        parts, with such columns or with ``x``, ``y``, ``gene`` and perhaps ``count``. Or a SpatialData, or its points.
    bin_size
        The side of a bin, in µm for an instrument's table. The grid's lines are at its whole multiples.
    min_qv
        The least quality value, where there is one. 10x's own matrix takes 20.
    prefix, unit_size
        As in :func:`vrmle.io.read`.
    element
        The name of a SpatialData's points, if it has several. They are brought into the coordinates of its table's
        cells. Without a table they keep their own.

    Returns
    -------
    A new AnnData of the non-empty bins × genes, as from :func:`bin_cells` but with no ``n_cells``.

    Examples
    --------
    >>> import pandas as pd
    >>> molecules = pd.DataFrame({"x": [1, 2, 14, 15], "y": [1, 3, 2, 4], "gene": ["A", "B", "A", "NegControlProbe_1"]})
    >>> vr.pp.bin_transcripts(molecules, 10).X.toarray().tolist()
    [[1, 1], [1, 0]]
    """
    check_request(np.nan if bin_size is None else bin_size, None, "square")
    if min_qv is not None and not isinstance(min_qv, Real):
        raise ValueError(f"min_qv={min_qv!r} is not allowed. Pass a number, or None to keep all.")
    asked = Asked(prefix, scale=unit_size, bin_size=float(bin_size))
    matrix = None
    if is_spatialdata(source):
        source, matrix = find_points(source, element)
    elif element is not None:
        raise ValueError("element= picks the points of a SpatialData. Leave it out for a file or a table.")
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        is_chip = path.is_dir() and STEREO_SEQ.has_counts(path)
        path = STEREO_SEQ.find(path, prefix)["file of counts"] if is_chip else find_molecules(path, prefix)
        return asked.recorded_in(count_file(path, asked, min_qv))
    if not (isinstance(source, pd.DataFrame) or (hasattr(source, "to_delayed") and hasattr(source, "columns"))):
        raise TypeError(
            f"Expected a file, a folder, a DataFrame or a SpatialData, but got {type(source).__name__}. Bin cells with "
            "vrmle.pp.bin_cells."
        )
    try:
        return counted(replace(in_microns(of_frame(source), "", asked), matrix=matrix), asked.bin_size, min_qv)
    except TableError as error:
        raise ValueError(f"Cannot bin this table: {error}.") from None
