"""Real clusters, on loopback."""

import os
import sys
import threading

import dask
import numpy as np
import pytest
from builders import assert_same_results, screen_cells
from distributed import Client, LocalCluster
from scipy import sparse

import vrmle as vr
from vrmle._core.icar import factors
from vrmle._core.linalg.gather import take_columns
from vrmle._methods.engine import Engine

LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module")
def client():
    # Dask drops a worker's idle copy of a result, by default every two seconds.
    eager = dask.config.set({"distributed.scheduler.active-memory-manager.interval": "2ms"})
    with eager, LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def panel():
    return vr.datasets.simulate_tissue(3000, 400, rng=0)


@pytest.mark.parametrize("large", [False, True])
def test_results_are_the_same_and_each_worker_factors_once(client, panel, monkeypatch, large):
    def watch(dask_worker):
        from vrmle._core.icar.solver import Solver

        factor = vars(dask_worker).setdefault("factor", Solver._factor)
        dask_worker.factored = []
        Solver._factor = lambda solver, group: dask_worker.factored.append(group) or factor(solver, group)

    if large:  # too large to keep by default, but not for these workers
        monkeypatch.setattr(factors, "FACTOR_BYTES", 1)
        monkeypatch.setattr(factors, "BATCH_BYTES", 1)
    client.run(watch)
    assert_same_results(screen_cells(panel, client=client), screen_cells(panel))
    groups = list(client.run(lambda dask_worker: dask_worker.factored).values())
    assert any(groups) and all(len(own) == len(set(own)) for own in groups)
    assert not any(client.run(lambda: len(sys.modules["vrmle._parallel.dask"]._shared)).values())


def test_the_smallest_of_many_workers_decides_whether_factors_are_kept(bins, monkeypatch):
    kept, run = [], Engine.run
    monkeypatch.setattr(factors, "FACTOR_BYTES", 1)
    monkeypatch.setattr(
        Engine, "run", lambda engine, *args: kept.append(engine.solver.forms.are_kept) or run(engine, *args)
    )
    with (
        LocalCluster(n_workers=6, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        *_, last = cluster.scheduler.workers.values()  # Dask describes only the first five unless asked
        last.memory_limit = 1000
        vr.tl.screen(bins, client=client)
    assert kept and not any(kept)


def test_a_worker_dies_mid_run(client, panel, tmp_path):
    def doom(mark):
        run, calls = Engine.run, []

        def run_or_die(*args):
            calls.append(None)
            if len(calls) > 1 and not os.path.exists(mark):
                os.mkdir(mark)
                os._exit(1)
            return run(*args)

        Engine.run = run_or_die

    client.run(doom, str(tmp_path / "died"))
    assert_same_results(screen_cells(panel, client=client), screen_cells(panel))
    assert (tmp_path / "died").exists()


def test_a_cluster_in_the_place_of_a_client(client, bins):
    with pytest.raises(TypeError, match=r"Use Client\(cluster\)"):
        vr.tl.screen(bins, client=client.cluster)


@pytest.mark.parametrize("seed", range(5))
def test_a_task_gets_the_columns_that_scipy_would_give(seed):
    rng = np.random.default_rng(seed)
    matrix = sparse.random(40, 30, density=rng.uniform(0.02, 0.9), format="csr", rng=rng)
    for genes in (np.arange(30), np.arange(7, 19), np.array([29]), np.sort(rng.choice(30, 9, replace=False))):
        columns = take_columns(matrix, genes)
        assert columns.has_sorted_indices
        np.testing.assert_array_equal(columns.toarray(), matrix.toarray()[:, genes])


def test_an_empty_cluster_is_announced(bins, caplog):
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        starter = threading.Timer(1, cluster.scale, [1])
        starter.start()
        vr.tl.screen(bins, client=client)
    assert "no workers yet" in caplog.text and "vrmle" in bins.uns


def test_threads_of_a_worker_never_hold_factors_of_their_own(panel, monkeypatch):
    """Factors that cannot be kept are remade for each task, so a worker takes one task at a time on all its threads."""
    running, seen, run = [], [], Engine.run

    def watched(engine, matrix, genes, mapper, n_threads):
        running.append(None)
        seen.append((len(running), n_threads))
        try:
            return run(engine, matrix, genes, mapper, n_threads)
        finally:
            running.pop()

    monkeypatch.setattr(factors, "FACTOR_BYTES", 1)
    monkeypatch.setattr("vrmle._methods.engine._CHUNK_GENES", 32)
    monkeypatch.setattr(Engine, "run", watched)
    options = LOOPBACK | {"threads_per_worker": 3, "memory_limit": 0}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **options) as cluster, Client(cluster) as client:
        screen_cells(panel, client=client)
    assert len(seen) > 3 and set(seen) == {(1, 3)}


def test_smoothing_on_a_cluster(client, bins):
    local, remote = (vr.tl.smooth(bins, client=each, copy=True) for each in (None, client))
    np.testing.assert_allclose(remote.layers["vrmle_smooth_low"], local.layers["vrmle_smooth_low"], rtol=1e-5)
    assert not any(client.run(lambda: len(sys.modules["vrmle._parallel.dask"]._shared)).values())
