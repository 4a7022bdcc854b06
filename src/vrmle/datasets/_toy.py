"""The simulated tissue that ships with the package."""

from pathlib import Path

import pandas as pd
from anndata import AnnData

from vrmle._data.keeping import entries
from vrmle.io import read_xenium


def toy_folder() -> Path:
    """A wheel holds it beside this file, and a checkout under data/."""
    here = Path(__file__).resolve().parent
    return here / "toy_xenium" if (here / "toy_xenium").is_dir() else here.parents[2] / "data" / "toy_xenium"


def toy_xenium() -> AnnData:
    """Read a small simulated tissue, made by :func:`simulate_tissue` and stored as Xenium files. Works offline.

    Returns
    -------
    A new AnnData as from :func:`vrmle.io.read_xenium`, with ``obs["cell_type"]`` and with the truth in
    ``var["is_spatial"]`` and ``var["pattern"]``.

    Examples
    --------
    >>> vr.datasets.toy_xenium().shape
    (20000, 60)
    """
    folder = toy_folder()
    cells = read_xenium(folder)
    types = pd.read_csv(folder / "cell_types.csv.gz", index_col=0, dtype={"cell_type": "category"})
    cells.obs = entries.portable(cells.obs.join(types))
    cells.var = entries.portable(cells.var.join(pd.read_csv(folder / "truth.csv", index_col=0)))
    return cells
