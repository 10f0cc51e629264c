"""These are the quick checks of the tutorials. The site's build executes them."""

import ast
import re
import sys
from pathlib import Path

import nbformat
import pytest

import qdot_lightning

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
LIBRARIES = {"qdot_lightning", "numpy", "matplotlib", "pandas", "torch"}
WRITES_A_MODULE = re.compile(r"^%%writefile (\w+)\.py$", re.MULTILINE)
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def text_of(path, cell_type):
    return "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == cell_type)


def syntax_nodes(code):
    return list(ast.walk(ast.parse(WRITES_A_MODULE.sub("", code))))


def test_the_tutorials_are_numbered_from_one_to_six():
    assert [path.name.split("-")[0] for path in NOTEBOOKS] == list("123456")


@each_notebook
def test_a_notebook_uses_public_names_only(path):
    code = text_of(path, "code")
    attributes = [node for node in syntax_nodes(code) if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "qdot"}
    assert used
    assert used <= set(qdot_lightning.__all__)
    assert "qdot_lightning." not in code
    assert not [node.attr for node in attributes if re.match("_[^_]", node.attr)]


@each_notebook
def test_a_notebook_imports_only_common_libraries_and_the_modules_that_it_writes(path):
    code = text_of(path, "code")
    nodes = syntax_nodes(code)
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    allowed = LIBRARIES | sys.stdlib_module_names | set(WRITES_A_MODULE.findall(code))
    assert {module.split(".")[0] for module in modules} <= allowed


@each_notebook
def test_a_notebook_is_valid_and_is_stored_without_outputs(path):
    notebook = nbformat.read(path, nbformat.NO_CONVERT)
    nbformat.validate(notebook)
    assert (notebook.nbformat, notebook.nbformat_minor, notebook.metadata.kernelspec.name) == (
        4,
        5,
        "python3",
    )
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@each_notebook
def test_a_notebook_has_one_title_and_tells_its_story_in_prose(path):
    prose = re.sub(r"```.*?```", "", text_of(path, "markdown"), flags=re.DOTALL)
    title, *sections = re.findall(r"^(#+) ", prose, re.MULTILINE)
    assert prose.startswith("# ")
    assert (title, set(sections)) == ("#", {"##"})
    assert len(prose.split()) > 500


@each_notebook
def test_the_links_of_a_notebook_lead_to_files(path):
    links = re.findall(r"\]\((?!https://)(.+?)\)", text_of(path, "markdown"))
    assert links
    assert [link for link in links if not (path.parent / link).is_file()] == []
