"""Run the notebooks and save them with their new outputs, without timings or anything else of the machine."""

import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TEMPORARY_FOLDER = re.compile(re.escape(tempfile.gettempdir()) + r"/\w+/")


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": path.parent}}
    NotebookClient(notebook, record_timing=False, coalesce_streams=True, resources=resources).execute()
    notebook.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = TEMPORARY_FOLDER.sub("", output.text)
    return notebook


if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(run(path), path)
