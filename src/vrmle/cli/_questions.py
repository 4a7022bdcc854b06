"""The flags that ask about regions and distances."""

from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from vrmle import pp
from vrmle._data import keys
from vrmle._data.keeping.drawings import drawn_columns, drawn_labels
from vrmle._data.reading.fields import in_memory, read_labels, suggest
from vrmle._data.reading.labels import labels_in
from vrmle._data.reading.places import Places
from vrmle.pp._placing import Given

_DRAWN = "region"


def add_regions(
    cells: AnnData, source: str | None, sheet: pd.DataFrame | None, given: Given, places: Places
) -> str | None:
    """Read ``--regions``, or else a sheet's column of files. Returns the obs column of regions, if there is one."""
    drawings: Any = source
    if sheet is not None and "regions" in sheet and source in (None, "regions"):
        drawings = dict(sheet.dropna(subset="regions")[["sample", "regions"]].to_numpy())
    elif source is not None and source in cells.obs and not Path(source).is_file():
        drawings = None
    elif source is not None and not Path(source).expanduser().is_file():
        raise FileNotFoundError(
            f"--regions {source!r} is neither a file nor a column of obs. {suggest(source, cells.obs.columns)}"
        )
    if not drawings:
        if given:
            raise ValueError(
                "--regions-scale and --regions-transform belong to a drawing. Pass its file with --regions."
            )
        return source
    # A column of the user's that has this name may be in use for something else.
    name = _DRAWN if _DRAWN not in cells.obs or _DRAWN in drawn_columns(cells) else f"drawn_{_DRAWN}"
    pp.regions(
        cells,
        drawings,
        key_added=name,
        scale=given.scale,
        transform=given.transform,
        library_key=places.library_key,
        spatial_key=places.spatial_key,
    )
    return name


def add_distance(cells: AnnData, label: str, preferred: list[str | None], places: Places) -> str:
    """Measure the distance to ``label``, which is sought among the regions, the cell types, and then all columns."""
    obs = in_memory(cells.obs)
    named = [name for name in preferred if name is not None and name in obs]
    categorical = [name for name in obs if isinstance(obs[name].dtype, pd.CategoricalDtype)]
    labels = {name: labels_in(cells, name, "regions").names + drawn_labels(cells, name) for name in named}
    labels |= {name: read_labels(obs[name])[1] for name in categorical if name not in named}
    found = [name for name in named if label in labels[name]][:1] or [name for name in labels if label in labels[name]]
    if not found:
        choices = [each for name in named or labels for each in labels[name]]
        raise KeyError(f"--distance-to {label!r} is neither a region nor a label in obs. {suggest(label, choices)}")
    if len(found) > 1:
        raise ValueError(
            f"--distance-to {label!r} is a label of the columns {found}. Name one with --regions or --cell-types."
        )
    name = keys.safe_key(f"distance_to_{label}")
    pp.distance(cells, found[0], label, key_added=name, library_key=places.library_key, spatial_key=places.spatial_key)
    return name
