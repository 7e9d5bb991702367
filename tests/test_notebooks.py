from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def kinds(notebook):
    """What each cell shows. A new warning, a lost figure or an unrun cell changes it."""
    cells = (cell for cell in notebook.cells if cell.cell_type == "code")
    return [{kind for o in c.outputs for kind in o.get("data", [o.get("name")])} for c in cells]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_notebook_runs_and_shows_what_is_committed(path, monkeypatch, tmp_path):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    committed = kinds(notebook)
    NotebookClient(notebook, timeout=600).execute(cwd=tmp_path)
    assert kinds(notebook) == committed
