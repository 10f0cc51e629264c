import ast
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import qdot_lightning

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_a_notebook_uses_public_names_only(path):
    code = "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")
    nodes = list(ast.walk(ast.parse(code)))
    used = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "qdot"
    }
    assert used
    assert used <= set(qdot_lightning.__all__)
    assert "qdot_lightning." not in code


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_and_draws(path):
    notebook = NotebookClient(
        nbformat.read(path, 4), timeout=900, resources={"metadata": {"path": "."}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
