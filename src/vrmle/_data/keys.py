"""The names of all that is kept in obs, var, obsm, obsp, layers and uns. docs/storage.md is their manual."""

from typing import Any

RESULTS = "vrmle"
SETUP = "vrmle_setup"
#: The shapes behind each column of regions.
DRAWINGS = "vrmle_drawings"
DESIGN = "vrmle_design"
GRAPH = "spatial_connectivities"
#: The graph as it was built here, 1 for neighbours and 2 for links to islands. It tells ours from a user's.
EDGES = "vrmle_edges"
N_CELLS = "n_cells"
LIBRARY_SIZE = "library_size"
#: A copy of the library size as it was summed here. It tells ours from a user's, and survives subsetting.
OWN_LIBRARY = "vrmle_library"
#: A number for each unit, by which stored results know it after it has been renamed.
IDENTITY = "vrmle_identity"
#: The units that would outweigh the tissue. The column is there only if there are any.
SET_ASIDE = "vrmle_set_aside"
DISPERSION = "vrmle_dispersion"
#: The unit of the coordinates, as text in uns. Users may set it themselves.
UNIT = "spatial_unit"
#: The µm in a unit of the files, if the user has said it. The report's command repeats it.
UNIT_SIZE = "vrmle_unit_size"
#: In a sample's entry of uns["spatial"]: for each of its full images, the matrix from its pixels to the coordinates.
FROM_PIXELS = "from_pixels"
#: Up to format 3, a scale factor stood in that place: the µm in a pixel of Visium's full image.
PIXEL_SIZE = "source_microns_per_pixel"
GRID_COLUMNS = ("grid_col", "grid_row")
#: Where a spot or a square lies on Visium's array.
ARRAY_COLUMNS = ("array_col", "array_row")
COMPONENTS = ("observed", "fixed", "random", "random_sd", "fitted")
SMOOTH_PARTS = {"mean": "smooth", "low": "smooth_low", "high": "smooth_high"}
VAR_COLUMNS = ("spatial_cv", "sigma2_e", "sigma2_u", "spatial_fraction", "status", "score", "pval", "pval_adj", "rank")
_RESERVED = {".": "%2E", "..": "%2E%2E", "_index": "%5Findex"}


def safe_key(name: Any) -> str:
    """HDF5 and zarr read "/" as a folder and "." as this one, and anndata keeps "_index" for itself."""
    return _RESERVED.get(str(name)) or str(name).replace("/", "%2F")


def original_name(key: str) -> str:
    return next((name for name in _RESERVED if _RESERVED[name] == key), key.replace("%2F", "/"))


def look_alike(name: str) -> str:
    """For a name that is both shown and used as a key, as a program's is. The division slash is no folder."""
    return name.replace("/", "\u2215")


def composition_key(column: str) -> str:
    return safe_key(f"composition_{column}")


def surface_column(key: str, gene: str, component: str) -> str:
    return safe_key(f"{gene}_{component}" if key == RESULTS else f"{key}_{gene}_{component}")


def prefixed(key: str, name: str) -> str:
    """The name of a layer, a var column or a further uns entry that belongs to the results under ``key``."""
    return f"{key}_{name}"


def replaced(key: str) -> str:
    """Where results go when a run with other settings takes their key."""
    return f"{key}_replaced"


def check_key(key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key or key in (SETUP, DRAWINGS, UNIT, UNIT_SIZE, "spatial"):
        raise ValueError(f"key_added={key!r} cannot be used. Pass a plain name of your own, without '/'.")
