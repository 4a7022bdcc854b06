import runpy

import numpy as np
import pytest
import twins
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

import vrmle as vr


def test_the_toy_is_what_its_generator_writes(tmp_path, pytestconfig):
    runpy.run_path(str(pytestconfig.rootpath / "data" / "make_toy_xenium.py"))["main"](tmp_path)
    again, toy = vr.io.read_xenium(tmp_path), vr.datasets.toy_xenium()
    assert (again.X != toy.X).nnz == 0 and np.array_equal(again.obsm["spatial"], toy.obsm["spatial"])


def test_the_toy_is_like_tissue():
    cells = vr.datasets.toy_xenium()
    bins = vr.pp.bin_cells(cells, 50)
    vr.pp.adjacency(bins, islands="separate")
    flat = cells[:, ~cells.var["is_spatial"]].X.toarray()
    assert connected_components(bins.obsp["spatial_connectivities"])[0] > 1
    assert (flat.var(axis=0) > flat.mean(axis=0)).all()
    assert set(cells.var["pattern"]) == {"domain", "gradient", "hotspot", "marker", "none"}


@pytest.mark.parametrize("shape", [(1, 1), (50, 3), (3000, 100)])
def test_simulated_tissue_is_seeded(shape):
    a, b = (vr.datasets.simulate_tissue(*shape, rng=5) for _ in range(2))
    assert a.shape == shape and (a.X != b.X).nnz == 0


def test_the_lattice_has_the_papers_covariance():
    rng = np.random.default_rng(0)
    draws = [vr.datasets.simulate_lattice(3, rng=rng) for _ in range(2000)]
    assert_allclose(
        np.cov([d.u for d in draws], rowvar=False), 1.3 * twins.pseudo_inverse(draws[0].adjacency), atol=0.1
    )
    assert np.var([d.y - d.X @ [1, 1.2, -1] - d.u for d in draws]) == pytest.approx(0.7, abs=0.03)


def test_the_breast_data_is_downloaded_once(breast_mirror):
    _, requests = breast_mirror
    assert vr.datasets.xenium_breast().shape == vr.datasets.xenium_breast().shape == (1500, 10)
    assert len(requests) == 2


def test_a_bad_download_is_discarded(breast_mirror, tmp_path):
    served, _ = breast_mirror
    matrix = next(served.glob("*.h5"))
    matrix.write_bytes(b"half a file")
    with pytest.raises(ValueError, match="SHA-256"):
        vr.datasets.xenium_breast(tmp_path / "mine")
    matrix.unlink()
    with pytest.raises(OSError, match="Fetch it yourself"):
        vr.datasets.xenium_breast(tmp_path / "mine")
    assert not list((tmp_path / "mine").iterdir())


@pytest.mark.parametrize("form", [str, lambda path: path.as_uri()])
def test_a_mirror_on_disk(breast_mirror, form):
    served, requests = breast_mirror
    assert vr.datasets.xenium_breast(url=form(served)).n_obs == 1500 and not requests
