"""Distances to a region or to a kind of cell."""

from typing import Any

import numpy as np
import shapely
from anndata import AnnData
from scipy.spatial import cKDTree

from vrmle._core.geometry.shapes import distance_to_marks, merged, signed_distance
from vrmle._core.log import tell, warn
from vrmle._data import keys
from vrmle._data.keeping.drawings import drawn_areas
from vrmle._data.keeping.update import Update
from vrmle._data.reading.fields import check_column_name, find_labels
from vrmle._data.reading.labels import labels_in
from vrmle._data.reading.layout import read_layout
from vrmle._data.reading.samples import doubts_about_sections
from vrmle._parallel.threads import count_threads


def distance(
    data: AnnData,
    groupby: str,
    group: Any,
    *,
    key_added: str | None = None,
    library_key: str | None = None,
    spatial_key: str | None = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Measure how far each cell, bin or spot is from a region, or from the nearest unit with a label.

    For a region that :func:`regions` took from a drawing, it is the distance to the outline, negative inside, or to
    the points and lines that were drawn. Otherwise it is zero for the units that have the label.
    Samples are measured separately.

    Parameters
    ----------
    data
        Cells, bins or spots. Distances of cells follow them into :func:`bin_cells`, as each bin's mean.
    groupby, group
        A column of obs, and one of its labels, or a drawn one that holds no unit. Several labels count as one.
    key_added
        The column of obs to write; ``"distance_to_{group}"`` by default.
    library_key, spatial_key, copy
        As in :func:`regions`.
    n_jobs
        Threads; all cores by default.

    Returns
    -------
    Writes ``obs[key_added]``, in the unit of the coordinates. It is NaN in a sample that lacks the label.

    Examples
    --------
    >>> cells = vr.datasets.toy_xenium()
    >>> vr.pp.distance(cells, "cell_type", "Immune")
    >>> float(cells.obs["distance_to_Immune"].min())
    0.0
    """
    layout = read_layout(data, library_key, spatial_key)
    n_threads = count_threads(n_jobs)
    labels = labels_in(data, groupby, "groupby")
    areas = drawn_areas(data, layout, groupby, labels)
    names = list(dict.fromkeys([*labels.names, *areas.labels]))
    numbers = find_labels([group] if group is None else group, names, "group")
    wanted = [names[number] for number in numbers]
    name = key_added or keys.safe_key(f"distance_to_{'_or_'.join(wanted)}")
    check_column_name(data, name, layout.library_key)
    tell(doubts_about_sections(data, layout))

    by_outline = areas.of
    if set(wanted) & set(areas.astray):
        tell(areas.doubts(groupby))
        by_outline = {}

    found = np.full(data.n_obs, np.nan)
    lacking = []
    for sample, rows in enumerate(layout.members):
        outlines = [by_outline[label, sample] for label in wanted if (label, sample) in by_outline]
        marks = [areas.marks[label, sample] for label in wanted if (label, sample) in areas.marks]
        targets = rows[np.isin(labels.codes[rows], numbers)]
        if outlines:
            area = outlines[0] if len(outlines) == 1 else merged(shapely.get_parts(outlines))
            found[rows] = signed_distance(area, layout.xy[rows], n_threads)
        elif len(targets):
            found[rows] = cKDTree(layout.xy[targets], balanced_tree=False).query(layout.xy[rows], workers=n_threads)[0]
        elif not marks:
            lacking.append(layout.sample_names[sample])
        if marks:
            found[rows] = np.fmin(found[rows], distance_to_marks(np.concatenate(marks), layout.xy[rows], n_threads))
    if lacking:
        warn(f"The samples {lacking} have no {group!r}, so their distances are NaN.")
    update = Update(obs={name: found}, obsm={keys.composition_key(name): None})
    update.remember_keys(layout)
    return update.apply(data, copy)
