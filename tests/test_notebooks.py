from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.shared import portfolio

PORTFOLIOS = ("fremtpl2freq", "bemtpl97")
EVERY_NTH_POLICY = 20  # for speed


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    for name in PORTFOLIOS:
        if any(f"{name}.csv.gz" in cell.source for cell in notebook.cells):
            portfolio(name).iloc[::EVERY_NTH_POLICY].to_csv(tmp_path / f"{name}.csv.gz", index=False)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in shown)
    assert not [output.text for output in shown if "Warning" in output.get("text", "")]
