"""Set aside the few units that would outweigh the tissue, and say which."""

from collections.abc import Iterator

import numpy as np
from anndata import AnnData
from scipy import sparse

from vrmle._core.geometry.layout import Layout
from vrmle._core.log import Doubt
from vrmle._core.options import option
from vrmle._core.stats.outliers import outweighing
from vrmle._data import keys
from vrmle._data.keeping.provenance import Sources
from vrmle._data.reading.features import CELL_TYPE, GENE, kind_of
from vrmle._data.reading.fields import in_memory


def find_outliers(sources: Sources, library: np.ndarray) -> np.ndarray:
    """A mask of the units. The depth of cell types is a number of cells, which no debris can swell."""
    assert sources.layout is not None
    kind = kind_of(sources.adata)
    if kind is CELL_TYPE:
        return np.zeros(len(library), dtype=bool)
    # A library size of the user's may have been summed before the debris was, or may be a size factor.
    depth = np.maximum(library, sources.totals) if kind is GENE else library
    found = outweighing(sources.matrix, depth, sources.layout.sample)
    return found if kind is GENE else found | set_aside_before(sources.adata)


def set_aside_before(adata: AnnData) -> np.ndarray:
    """The mask that the last step has left in obs."""
    if keys.SET_ASIDE not in adata.obs:
        return np.zeros(adata.n_obs, dtype=bool)
    return np.asarray(in_memory(adata.obs)[keys.SET_ASIDE] == 1)


def without_rows(matrix: sparse.csr_matrix, mask: np.ndarray) -> sparse.csr_matrix:
    """The same shape, with zeros in the rows of ``mask``. It is not copied if there are none."""
    if not mask.any():
        return matrix
    data = np.where(np.repeat(mask, np.diff(matrix.indptr)), 0, matrix.data).astype(matrix.dtype, copy=False)
    return sparse.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def doubts_about_outliers(adata: AnnData, layout: Layout, mask: np.ndarray) -> Iterator[Doubt]:
    if not mask.any():
        return
    noun = "spot or cell" if layout.shape == "points" else "bin"
    first = int(mask.argmax())
    where = "x {:.6g}, y {:.6g}".format(*layout.xy[first])
    if len(layout.members) > 1:
        where += f" in {layout.sample_names[layout.sample[first]]!r}"
    yield Doubt(
        f"Setting aside {mask.sum():,} of {len(mask):,} units with so many counts that they would outweigh the tissue, "
        f"as debris does: {list(adata.obs_names[mask][:5])}. The first such {noun} is at {where}. They take no part in "
        f"tests, programs and maps, and are grey there. If they are tissue, pass {option('keep_outliers', True)} "
        "where you choose the covariates (vrmle.pp.covariates)."
    )
