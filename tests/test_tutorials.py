"""The notebooks and the README's example run, and what is committed of them is fit to read."""

import json
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def count_figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    committed = json.loads(path.read_text(encoding="utf-8"))
    fresh = runpy.run_path(str(ROOT / "tutorials" / "refresh.py"))["run"](path)
    assert count_figures(fresh) == count_figures(committed) > 0
    printed = "".join("".join(output.get("text", "")) for output in outputs(committed))
    assert not re.search(r"Warning|(?<!\w)/\w+/\w+", printed)
    assert json.dumps(committed).count("cells = vr.datasets.") == 1


def test_the_readme_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)
    exec(code, names := {})
    assert names["bins"].var["vrmle_pval_adj"].notna().all() and (tmp_path / "report.html").exists()


def test_the_worked_example(tmp_path):
    runpy.run_path(str(ROOT / "docs" / "example.py"))["analyse"](ROOT / "data" / "toy_xenium", tmp_path)
    assert {"example_genes.png", "report.html"} <= {path.name for path in tmp_path.iterdir()}
