"""One HTML file to explore and send on."""

import json
import os
from importlib import resources
from pathlib import Path
from typing import Any

from anndata import AnnData

from vrmle._core.log import logger
from vrmle._data.reading.features import GENE
from vrmle._steps.runner import Runner
from vrmle.export._analysis import Analysis, complete
from vrmle.export._files import write_all
from vrmle.export._maps import encode_maps
from vrmle.export._questions import drawn, sections
from vrmle.export._tables import tables
from vrmle.export._words import words

_SCRIPTS = ("data", "sketch", "maps", "view", "downloads", "tables", "drawing", "charts", "viewer", "sections")


def report(
    bins: AnnData,
    path: str | os.PathLike[str],
    *,
    cells: AnnData | None = None,
    groupby: str | None = None,
    title: str | None = None,
    layer: str | None = None,
    key: str = "vrmle",
    n_jobs: int | None = None,
) -> Path:
    """Write one HTML file with every gene's map, the programs, any other results, quality and a methods paragraph.

    It opens from disk and makes no request. Its reader can zoom, draw a region and download it for
    :func:`vrmle.pp.regions`. In a large analysis most maps are approximate, and the page says which. See
    :doc:`/report`.

    Parameters
    ----------
    bins
        Bins, or spots with coordinates. The screen, the smoothing and the programs are run if they are missing or
        outdated. Regions, a gradient and conditions are shown if they have been tested.
    path
        The file to write.
    cells
        The cells that the bins were made from. With their types, the report gives each gene's main type and the results
        of :func:`vrmle.tl.screen_within`, which is run if it is missing.
    groupby
        The cells' column of types. By default that of the stored results, or one named like ``cell_type``.
    title
        The page's heading.
    layer
        The bins' layer of counts. By default it is that of the screen, or X.
    key
        The ``key_added`` of the analysis.
    n_jobs
        Threads, as in :func:`vrmle.tl.screen`.

    Returns
    -------
    The path. Writes the file, and the results of any step that it ran to ``bins`` and ``cells``.

    Examples
    --------
    >>> bins = vr.pp.bin_cells(vr.datasets.toy_xenium(), bin_size=50)
    >>> vr.export.report(bins, folder / "report.html").name
    'report.html'
    """
    runner = Runner(bins, key, n_jobs)
    of_cells = None if cells is None else Runner(cells, key, n_jobs)
    if cells is None and groupby is not None:
        raise ValueError("groupby= names a column of the cells. Pass them with cells=.")
    target = Path(path).expanduser()
    if target.is_dir() or target.suffix.lower() in (".h5ad", ".zarr", ".csv", ".h5"):
        raise ValueError(f"{target} is a folder or a data file. Pass the name of the page, such as 'report.html'.")
    write_report(complete(runner, of_cells, groupby, layer), target, title)
    logger.info(f"Wrote the report to {target} ({target.stat().st_size / 1e6:.1f} MB).")
    return target


def write_report(analysis: Analysis, target: Path, title: str | None) -> None:
    maps = encode_maps(analysis)
    data = tables(analysis) | maps.payload | {"sections": sections(analysis), "outlines": drawn(analysis)}
    if not title:
        title = "Spatial gene expression" if analysis.kind is GENE else f"Where each {analysis.kind.noun} lies"
    text = words(analysis, maps) | {"title": title, "sections": data["sections"]}
    write_all({target: _page(data, text)})


def _page(data: dict[str, Any], text: dict[str, Any]) -> str:
    import jinja2

    folder = resources.files("vrmle.export") / "_page"

    def read(*names: str) -> str:
        return "\n".join((folder / name).read_text(encoding="utf-8") for name in names)

    # With "<" escaped, no name can close the script or open a comment in it.
    embedded = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(read("report.html"))
    script = read(*(f"{name}.js" for name in _SCRIPTS))
    return template.render(text, data=embedded, style=read("report.css"), script=script)
