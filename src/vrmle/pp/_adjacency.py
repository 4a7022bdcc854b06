"""The neighbourhood graph."""

from numbers import Integral

from anndata import AnnData

from vrmle._core.icar.graph import check_size
from vrmle._core.log import logger, tell
from vrmle._data import keys
from vrmle._data.building.graph import build_graph, keep_graph
from vrmle._data.keeping.ownership import KINDS, has_users_graph
from vrmle._data.keeping.provenance import Sources
from vrmle._data.keeping.update import Update
from vrmle._data.reading.layout import read_layout


def adjacency(
    bins: AnnData,
    *,
    kind: str | None = None,
    islands: str = "connect",
    n_neighbors: int = 6,
    library_key: str | None = None,
    spatial_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Join neighbouring bins, spots or cells. Samples are never joined.

    Parameters
    ----------
    bins
        Bins from :func:`bin_cells`, or spots or cells with coordinates.
    kind
        ``"rook"`` (the default for squares), ``"queen"``, ``"hex"`` (for hexagons), ``"knn"`` (the default for
        spots and cells) or ``"delaunay"``. Without it, a graph of your own in ``obsp`` is kept as it is.
    islands
        ``"connect"`` joins the pieces of a sample by their shortest links, as the paper's theory assumes.
        ``"separate"`` gives each piece a free level.
    n_neighbors
        For ``"knn"``. Points tied with the last neighbour are included, and an edge counts if either end chose it.
    library_key, spatial_key
        The obs column of samples and the obsm key of coordinates. By default, those used before.
    copy
        Return a changed copy and leave ``bins`` alone.

    Returns
    -------
    Writes ``obsp["spatial_connectivities"]``, as squidpy expects it, and ``obsp["vrmle_edges"]``, which marks
    the links to islands. The choices go to ``uns["vrmle_setup"]``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.pp.adjacency(bins, kind="queen", islands="separate")
    >>> int(bins.obsp["spatial_connectivities"].sum(axis=1).max())
    8
    """
    layout = read_layout(bins, library_key, spatial_key)
    update = Update()
    check_size(bins.n_obs)
    if islands not in ("connect", "separate"):
        raise ValueError(f"Unknown islands={islands!r}. Choose 'connect' or 'separate'.")
    if not (isinstance(n_neighbors, Integral) and n_neighbors > 0):
        raise ValueError(f"n_neighbors={n_neighbors!r} is not allowed. Pass a positive integer.")
    if kind is None and has_users_graph(bins):
        logger.info(f"Keeping your graph in obsp[{keys.GRAPH!r}]. Pass kind= to replace it.")
    else:
        built = build_graph(layout, kind or KINDS[layout.shape][0], islands, int(n_neighbors))
        tell(built.notices)
        keep_graph(update, Sources(bins, layout, None), built)
    update.remember_keys(layout)
    return update.apply(bins, copy)
