from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.shared import portfolio

FRENCH = "fremtpl2freq.csv.gz"
EVERY_NTH_POLICY = 20  # for speed


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    if any(FRENCH in cell.source for cell in notebook.cells):
        portfolio("fremtpl2freq").iloc[::EVERY_NTH_POLICY].to_csv(tmp_path / FRENCH, index=False)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in shown)
    assert not [output.text for output in shown if "Warning" in output.get("text", "")]
