import anndata as ad
import pytest

import vrmle as vr


@pytest.fixture(scope="session")
def _cells():
    return vr.datasets.simulate_tissue(4000, 40, rng=1)


@pytest.fixture
def cells(_cells):
    """Simulated: 4,000 cells and 40 genes, which is more than one block."""
    return _cells.copy()


@pytest.fixture
def bins(cells):
    return vr.pp.bin_cells(cells, 40)


@pytest.fixture
def screened(bins):
    vr.tl.screen(bins)
    return bins


@pytest.fixture
def two_samples(cells):
    """Two simulated sections that overlap in their coordinates."""
    parts = {"left": cells, "right": vr.datasets.simulate_tissue(3000, 40, counts_per_cell=40, rng=2)}
    return ad.concat(parts, label="sample", index_unique="-", merge="first")


@pytest.fixture(scope="session")
def real(shared):
    """Reads one of the real tissues."""
    files = {"crop": "breast_rep1_crop", "tiles": "breast_rep1_tiles", "bulb": "olfactory_bulb_spots"}

    def read(name):
        if name == "brain":
            return vr.io.read_xenium(shared / "data" / "xenium_v1_mouse_brain")
        if name == "both":
            return ad.concat({part: read(part) for part in ("crop", "tiles")}, label="sample", index_unique="-")
        return ad.read_h5ad(shared / "data" / f"{files[name]}.h5ad")

    return read
