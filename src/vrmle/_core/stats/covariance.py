"""``E'GE`` for thousands of genes, where E is their counts less a few fitted vectors, and G a graph.

Only one side is ever dense, two blocks of genes at a time. The other is the sparse counts, with a correction of low
rank.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from vrmle._core.linalg.blocks import split
from vrmle._core.linalg.gather import scatter
from vrmle._core.linalg.kernels import kernel
from vrmle._core.linalg.scratch import Scratch
from vrmle._core.linalg.simd import AHEAD, LANES, fill_single, fma, load_single, prefetch_entries, store
from vrmle._core.mapper import Mapper
from vrmle._core.stats.regression import Regression

_WIDTH = 2 * LANES
#: The units whose dense rows stay in the second-level cache.
_TILE = 1024


def spatial_covariance(
    counts: sparse.csc_matrix,
    regression: Regression,
    graph: sparse.csr_matrix,
    mapper: Mapper,
    advance: Callable[[int], object],
) -> tuple[np.ndarray, np.ndarray]:
    """``E'GE``, and the standard error of its diagonal for a gene with no pattern.

    ``regression`` is of shares, weighted by the library. No unit meets itself, so two genes gain nothing from counting
    noise or from sitting in the same cell. The earlier gene of a pair is its sparse side, so put rare ones first.
    """
    n_units, n_genes = counts.shape
    library = regression.weights
    scratch = Scratch()
    per_count = np.divide(1, library, out=np.zeros(n_units), where=library > 0)[:, None]
    covariance = np.zeros((n_genes, n_genes), np.float32)
    noise = np.empty(n_genes)
    around_counted = (sparse.diags(library > 0, dtype=np.float32) @ graph).astype(np.float32)
    coefficients, on_basis = np.empty((2, regression.basis.width, n_genes))
    fitted = regression.basis.holding((regression.basis.values * library).astype(np.float32))

    def run(genes: np.ndarray) -> None:
        residuals = np.zeros((n_units, _WIDTH), np.float32)
        for first, part in zip((0, LANES), split(genes, LANES), strict=False):
            block = scatter([(counts, gene) for gene in part], scratch.get("block", n_units, LANES))
            block *= per_count
            coefficients[:, part] = regression.to_residuals(block)[0][:, : len(part)]
            residuals[:, first : first + LANES] = block
        around = around_counted @ residuals
        products = np.zeros((genes[-1] + 1, _WIDTH), np.float32)
        _add_products(counts.indptr, counts.indices, counts.data, around, counts.indptr.copy(), products)
        covariance[: len(products), genes] = products[:, : len(genes)]
        on_basis[:, genes] = fitted.dot(around)[:, : len(genes)]
        noise[genes] = np.einsum("ij,ij->j", residuals, residuals)[: len(genes)] / n_units
        advance(len(genes))

    parts = split(np.arange(n_genes), _WIDTH)
    mapper(run, parts[::-1])  # the longest first
    for genes in parts:
        own = np.s_[genes[0] : genes[-1] + 1]
        earlier = np.s_[: genes[-1] + 1]
        covariance[earlier, own] -= coefficients[:, earlier].T @ on_basis[:, own]
        covariance[own, own] = (covariance[own, own] + covariance[own, own].T) / 2
        covariance[own, : genes[0]] = covariance[: genes[0], own].T
    return covariance, noise * np.sqrt(2 * (graph.data**2).sum())


@kernel
def _add_products(
    indptr: np.ndarray, units: np.ndarray, counts: np.ndarray, dense: np.ndarray, cursor: np.ndarray, out: np.ndarray
) -> None:
    """Add ``counts[:, g] @ dense`` to each row g of ``out``."""
    for end in range(_TILE, len(dense) + _TILE, _TILE):
        for gene in range(len(out)):
            prefetch_entries(units, counts, cursor[min(gene + AHEAD, len(out) - 1)])
            total = load_single(out, gene * _WIDTH)
            p = np.uintp(cursor[gene])
            stop = np.uintp(indptr[gene + 1])
            while p < stop and units[p] < end:
                total = fma(fill_single(counts[p]), load_single(dense, np.intp(units[p]) * _WIDTH), total)
                p += np.uintp(1)
            cursor[gene] = p
            store(out, gene * _WIDTH, total)
