import numpy as np
import pytest
from scipy import sparse

from vrmle._core.linalg.binning import DenseSums, SparseSums


@pytest.mark.parametrize("kind", [DenseSums, SparseSums])
@pytest.mark.parametrize("seed", range(12))
def test_sums_equal_the_plain_ones(kind, seed):
    rng = np.random.default_rng(seed)
    n_bins = 1 + seed // 2
    values = rng.integers(-1, 2, (9, 4)) * (rng.random((9, 4)) < seed % 3 / 2)
    bin_of_cell, expected = rng.integers(0, n_bins, 9), np.zeros((n_bins, 4))
    np.add.at(expected, bin_of_cell, values)
    sums = kind(expected.shape)
    for cells in (np.s_[:5], np.s_[5:]):
        sums.add(sparse.csr_matrix(values[cells].astype(np.float32)), bin_of_cell[cells], 0, True)
    found = sums.finish()
    assert np.array_equal(found.toarray(), expected)
    assert found.nnz == np.count_nonzero(expected)
