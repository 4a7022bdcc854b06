"""The unit of the coordinates, and each sample's entry in ``uns["spatial"]``."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from vrmle._data import keys
from vrmle._data.keeping import entries

MICRONS = "µm"
PIXELS = "pixels"


def spelt_unit(text: Any) -> str | None:
    """Micrometres and pixels in our spelling, any other unit as it is, and ``None`` if it is not known."""
    if not isinstance(text, str) or text in ("", "units"):
        return None
    if re.match(r"[µμu]m\b|micro", text, re.I):
        return MICRONS
    return PIXELS if re.match("px|pixel", text, re.I) else text


def read_unit(adata: AnnData) -> str | None:
    """As recorded in uns, or pixels where a Visium or CosMx reader has left its marks. Otherwise it is unknown."""
    if recorded := spelt_unit(entries.plain(adata.uns.get(keys.UNIT))):
        return recorded
    if "grid" not in entries.read_setup(adata) and keys.GRID_COLUMNS[0] not in adata.obs:
        for library in libraries(adata).values():
            if "spot_diameter_fullres" in library.get("scalefactors", {}):
                return PIXELS
    return None


def libraries(adata: AnnData) -> dict[str, Any]:
    """The entries of ``uns["spatial"]``, as scanpy and squidpy lay them out."""
    stored = adata.uns.get("spatial")
    return (
        {name: item for name, item in stored.items() if isinstance(item, Mapping)}
        if isinstance(stored, Mapping)
        else {}
    )


def library_of(adata: AnnData, sample: str, n_samples: int) -> Mapping[str, Any]:
    found = libraries(adata)
    if n_samples == 1 and len(found) == 1:
        return next(iter(found.values()))
    return found.get(keys.safe_key(sample), {})


def about_the_tissue(adata: AnnData) -> dict[str, Any]:
    """The entries of uns that stay true when something else is counted in the same places."""
    kept = {name: copy.copy(adata.uns[name]) for name in ("spatial", keys.DRAWINGS) if name in adata.uns}
    return kept | about_the_unit(adata)


def about_the_unit(adata: AnnData) -> dict[str, Any]:
    """The entries of uns that say what the coordinates are in, as far as that is known."""
    found = {keys.UNIT: read_unit(adata), keys.UNIT_SIZE: adata.uns.get(keys.UNIT_SIZE)}
    return {name: value for name, value in found.items() if value is not None}
