"""The public surface, the layering, and what importing costs."""

import ast
import graphlib
import importlib.metadata
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import vrmle as vr
from vrmle.cli import _main as cli

SOURCE = Path(vr.__file__).parent


def public():
    for module in (vr, vr.io, vr.datasets, vr.pp, vr.tl, vr.get, vr.pl, vr.export):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item


FUNCTIONS = {name: item for name, item in public() if inspect.isfunction(item)}


def surface():
    """A line for each public function, class and command."""
    for name, item in public():
        signature = inspect.signature(item)
        bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
        yield f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"
    for name, command in cli._parser()._actions[-1].choices.items():
        yield " ".join(["vrmle", name, *(flag for action in command._actions for flag in action.option_strings)])


def test_names_and_signatures_are_pinned():
    """Add to the file as the package grows. Taking anything out of it breaks users' programs."""
    assert sorted(surface()) == (Path(__file__).parent / "fixtures" / "public_api.txt").read_text().splitlines()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstrings(name):
    function, parameters = FUNCTIONS[name], inspect.signature(FUNCTIONS[name]).parameters.values()
    assert ">>> " in function.__doc__
    assert re.search(r"[Ww]rites|written|A new AnnData", function.__doc__.split("Returns\n")[1])
    assert all(re.search(rf"^\s*(\w+, )*{p.name}(, \w+)*$", function.__doc__, re.M) for p in parameters)
    assert sum(p.kind is not p.KEYWORD_ONLY for p in parameters) <= 3


def imports():
    """What each module imports, at any depth in its code."""
    graph = {}
    for path in SOURCE.rglob("*.py"):
        name = ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                graph[name] |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {
        name: {used if used in graph else used.rpartition(".")[0] or used for used in graph[name]} for name in graph
    }


FLOORS = ["_core", "_parallel", "_data", "_methods", "_steps", "_fit_icar", "_icar"]
FLOORS += ["io", "datasets", "pp", "tl", "get", "pl", "export", "cli", "__main__"]


def floor(module):
    return FLOORS.index(module.split(".")[1]) if module.startswith("vrmle.") else -1


def test_imports_run_one_way_and_every_module_has_a_floor():
    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    assert not [(a, b) for a in graph if a != "vrmle" for b in graph[a] if floor(b) > floor(a)]


def test_the_numerics_see_arrays_only():
    used = {name for module, names in imports().items() if module.startswith("vrmle._core") for name in names}
    assert not {name.partition(".")[0] for name in used} & {"anndata", "matplotlib"}


def test_the_tests_mirror_the_source():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests).as_posix() for path in tests.glob("*/**/test_*.py")}
    assert folders <= {path.relative_to(SOURCE).as_posix().lstrip("_") for path in SOURCE.rglob("*")}


def test_every_import_is_declared():
    declared = {re.match(r"[\w-]+", line)[0] for line in importlib.metadata.requires("vrmle")}
    used = {name.partition(".")[0] for names in imports().values() for name in names}
    assert {"pillow" if name == "PIL" else name for name in used} - declared - sys.stdlib_module_names == {"vrmle"}


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("arguments", [["--help"], ["screen", "--help"], ["screen", "run", "--bin-sze", "5"]])
def test_help_and_mistakes_import_nothing_heavy(arguments):
    code = f"import sys, vrmle.cli\ntry: vrmle.cli.main({arguments})\nexcept SystemExit: print(*sys.modules)"
    loaded = set(python(code).split())
    assert "argparse" in loaded and not {"anndata", "numba", "numpy", "pandas"} & loaded


def test_importing_is_light():
    loaded = python("import sys; from vrmle import *; print(*sys.modules)").split()
    assert not {"scanpy", "squidpy", "matplotlib.pyplot", "spatialdata", "distributed"} & set(loaded)


def test_a_wheel_holds_the_whole_report(tmp_path):
    """It is built, unpacked outside the checkout, and imported from there."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    code = "import vrmle, vrmle.cli; print(vrmle.__file__); assert vrmle.cli.main(['demo']) == 0"
    assert python(code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")}).startswith(str(tmp_path))
    page = (tmp_path / "demo" / "report.html").read_text(encoding="utf-8")
    assert all(path.read_text(encoding="utf-8") in page for path in SOURCE.glob("export/_page/*.[cj]*s"))


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    shutil.copytree(SOURCE, tmp_path / "vrmle", ignore=shutil.ignore_patterns("__pycache__"))
    for init in tmp_path.rglob("__init__.py"):
        init.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    code = """
import anndata, numpy as np, vrmle as vr
cells = anndata.AnnData(np.ones((4, 2)), obsm={"spatial": np.eye(4, 2)})
print(vr.__file__, vr.pp.bin_cells(cells, 0.6).X.sum())
"""
    assert python(code, cwd=tmp_path, env=env).split() == [str(tmp_path / "vrmle" / "__init__.py"), "8.0"]
    assert not list(tmp_path.rglob("*.nbi"))


def test_the_kernels_that_are_compiled_ahead_are_those_that_are_used(cells):
    from vrmle._parallel.ahead import kernels_in_turn

    bins = vr.pp.bin_cells(cells, 12)
    vr.tl.screen(bins)
    vr.tl.smooth(bins)
    vr.tl.fit(bins, "Domain1")
    assert [kernel.__name__ for kernel, signature in kernels_in_turn() if signature not in kernel.signatures] == []
