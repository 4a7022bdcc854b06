"""A simulated tumour section that has something for every question."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from anndata import AnnData
from scipy import sparse
from scipy.spatial import cKDTree

from vrmle._core.geometry.shapes import holder, signed_distance
from vrmle._data import keys
from vrmle._data.keeping import entries
from vrmle._data.keeping.drawings import keep_shapes
from vrmle._data.keeping.update import Update
from vrmle._data.reading.units import MICRONS
from vrmle.datasets._tissue import spilt

_TYPES = ("Tumour", "Fibroblast", "Endothelial", "Lymphocyte", "Macrophage")
_N_CELLS = 24_000
_DEPTH = 110
_LEAK = 0.1
#: Centres and radii in µm.
_NESTS = ((520, 520, 260), (1250, 430, 200), (1330, 1080, 250), (830, 1060, 110))
_FOLLICLES = ((380, 1090, 120), (1720, 700, 90))


def demo_tissue(*, rng: np.random.Generator | int | None = 0) -> AnnData:
    """Simulate a section with nests of tumour, stroma, vessels, macrophages and two lymphoid follicles.

    Each cell type has markers that are named after it. ``Hypoxia…`` genes rise with distance from the vessels,
    ``Margin…`` genes are higher in the macrophages near the tumour, and ``Flat…`` genes only follow depth. A tenth of
    each cell's transcripts go to its neighbours.

    Parameters
    ----------
    rng
        A seed or a generator.

    Returns
    -------
    A new AnnData of cells with ``obs["cell_type"]``, and with the nests and follicles in ``obs["region"]`` as if
    :func:`vrmle.pp.regions` had read them from a drawing.

    Examples
    --------
    >>> list(vr.datasets.demo_tissue().obs["region"].cat.categories)
    ['tumour', 'follicle']
    """
    rng = np.random.default_rng(rng)
    section = shapely.affinity.scale(_blob(1000, 780, 760, rng, 0.04), 1.28, 1).difference(_blob(900, 250, 60, rng))
    xy = rng.uniform(section.bounds[:2], section.bounds[2:], (2 * _N_CELLS, 2))
    xy = xy[holder(np.array([section]), xy) == 0][:_N_CELLS]
    areas = {
        name: shapely.union_all([_blob(*each, rng) for each in blobs])
        for name, blobs in (("tumour", _NESTS), ("follicle", _FOLLICLES))
    }
    to_tumour, to_follicle = (signed_distance(area, xy, 1) for area in areas.values())
    to_vessel = cKDTree(rng.choice(xy[to_tumour > -40], 70)).query(xy)[0]

    near_tumour = np.exp(-np.maximum(to_tumour, 0) / 70)
    odds = [
        12 * (to_tumour < 0),
        1 + 0 * to_tumour,
        40 * (to_vessel < 20),
        0.15 + 14 * (to_follicle < 0),
        0.3 + 0.6 * near_tumour,
    ]
    kind = (np.log(np.maximum(odds, 1e-9)) + rng.gumbel(size=np.shape(odds))).argmax(axis=0)
    patterns = {name: np.where(kind == number, 3.0, 0.05) for number, name in enumerate(_TYPES)}
    patterns["Hypoxia"] = 0.25 + 1.5 * np.minimum(to_vessel / 170, 1) ** 2
    patterns["Margin"] = np.where(kind == _TYPES.index("Macrophage"), 0.8 + 4 * near_tumour, 0.05)
    sizes = dict.fromkeys(patterns, 7) | {"Hypoxia": 6, "Margin": 5}
    patterns["Flat"] = np.ones(len(xy))
    sizes["Flat"] = 34

    names = [f"{name}{number + 1}" for name, size in sizes.items() for number in range(size)]
    pattern_of_gene = np.repeat(np.transpose(list(patterns.values())), list(sizes.values()), axis=1)
    shares = pattern_of_gene * rng.lognormal(0, 0.4, len(names))
    # Flat genes hold the same share of every cell.
    shares[:, : -sizes["Flat"]] *= (sizes["Flat"] / shares[:, : -sizes["Flat"]].sum(axis=1))[:, None]
    means = shares * (_DEPTH * rng.lognormal(0, 0.35, len(xy)) / shares.sum(axis=1))[:, None]
    counts = sparse.csr_matrix(rng.negative_binomial(4, 4 / (4 + means)).astype(np.int32))

    labels = {
        "cell_type": (kind, _TYPES),
        "region": (np.select([to_tumour < 0, to_follicle < 0], [0, 1], -1), list(areas)),
    }
    obs = pd.DataFrame(
        {name: pd.Categorical.from_codes(codes, pd.Index(each, dtype=object)) for name, (codes, each) in labels.items()}
    )
    var = entries.portable(pd.DataFrame(index=names))
    cells = AnnData(
        spilt(counts, xy, _LEAK, rng), entries.portable(obs), var, {keys.UNIT: MICRONS}, obsm={"spatial": xy}
    )
    update = Update()
    keep_shapes(
        update,
        cells,
        "region",
        pd.DataFrame({"label": list(areas), "sample": "sample", "geometry": list(areas.values())}),
    )
    update.apply(cells)
    return cells


def _blob(x: float, y: float, radius: float, rng: np.random.Generator, wobble: float = 0.09) -> Any:
    angle = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    waves = np.arange(2, 7)
    bumps = np.cos(np.outer(angle, waves) + rng.uniform(0, 2 * np.pi, len(waves))) @ (2 / waves)
    reach = radius * (1 + wobble * bumps)
    return shapely.Polygon(np.column_stack([x + reach * np.cos(angle), y + reach * np.sin(angle)]))
