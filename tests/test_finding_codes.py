"""The table of codes is complete, is what the manual shows, and has a test for each of its entries."""

import ast
import json
import runpy
from pathlib import Path

from support import FIXTURES

from qdot_lightning.finding_codes import CODES, GROUPS

ROOT = Path(__file__).parents[1]


def literal_arguments(folder, function, count=None):
    """Return the texts among the first `count` arguments of all calls whose name ends in `function`."""
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / folder).rglob("*.py"))
    calls = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call))
    chosen = (
        call for call in calls if isinstance(call.func, ast.Attribute) and call.func.attr == function[-1]
    )
    arguments = (
        each
        for call in chosen
        if ast.unparse(call.func).endswith(".".join(function))
        for each in call.args[:count]
    )
    return {each.value for each in arguments if isinstance(each, ast.Constant)}


def test_every_code_has_a_test_that_produces_it():
    """conftest.py fails a test with the mark `finds` unless it really gets those codes."""
    assert literal_arguments("tests", ("mark", "finds")) == set(CODES)


def test_the_source_gives_every_code_of_the_table_and_no_other():
    assert literal_arguments("qdot_lightning", ("Finding", "of"), count=1) == set(CODES)
    assert sum(map(len, GROUPS.values())) == len(CODES)


def test_a_released_code_keeps_its_severity():
    released = json.loads((FIXTURES / "v2/names.json").read_text(encoding="utf-8"))["codes"]
    assert {name: CODES[name].severity for name in released} == released


def test_the_manual_shows_the_table():
    script = runpy.run_path(str(ROOT / ".ci/codes.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run make codes"
