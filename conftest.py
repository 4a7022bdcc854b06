"""Set-up that the tests and the docstrings' examples share."""

import functools
import hashlib
import http.server
import os
import shutil
import socket
import threading
from pathlib import Path

import matplotlib
import pytest

import vrmle as vr
from vrmle.datasets import _breast

matplotlib.use("Agg")
ROOT = Path(__file__).parent


@pytest.fixture(scope="session")
def shared():
    """The folder of real tissue and reference answers, which is not part of the repository."""
    folder = Path(os.environ.get("VRMLE_TEST_DATA", ROOT.parent / "shared"))
    if not (folder / "reference").is_dir():
        pytest.skip(f"no real data in {folder}; set VRMLE_TEST_DATA")
    return folder


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("no_skips"):
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {report.longrepr[-1]}"
    return report


@pytest.fixture(autouse=True)
def _isolated(request, monkeypatch):
    """No outside host is ever looked up, and no figure outlives its test."""
    lookup = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        if host not in (None, "", "localhost", "127.0.0.1", "::1"):
            raise RuntimeError(f"a test tried to reach {host}")
        return lookup(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("doctest_namespace").update(vr=vr, folder=request.getfixturevalue("tmp_path"))
        monkeypatch.chdir(ROOT)
        if "xenium_breast" in request.node.name:
            request.getfixturevalue("breast_mirror")
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def breast_mirror(tmp_path, monkeypatch):
    """A loopback server in the place of 10x's, with a small simulated run under the real files' names."""
    from builders import write_run

    served, requests = tmp_path / "served", []
    cells = vr.datasets.simulate_tissue(1500, 10, rng=0)
    cells.var_names = ["EPCAM", *cells.var_names[1:]]
    write_run(served, cells, prefix=_breast._PREFIX)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *args):
            requests.append(self.path)

    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=served))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    for name in list(_breast._SHA256):
        digest = hashlib.sha256((served / (_breast._PREFIX + name)).read_bytes()).hexdigest()
        monkeypatch.setitem(_breast._SHA256, name, digest)
    monkeypatch.setattr(_breast, "_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("VRMLE_DATA_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield served, requests
    server.shutdown()
    server.server_close()


@pytest.fixture(scope="module")
def browser():
    """Chromium, driven by Playwright. $VRMLE_BROWSER names one that is not on the PATH."""
    names = (os.environ.get("VRMLE_BROWSER", "chromium"), "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("no browser for the report's tests; install chromium, or set VRMLE_BROWSER")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=quiet)
