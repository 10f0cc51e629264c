"""Imports go one way: between the layers of the package, and between the stages within a layer."""

import ast
import graphlib
import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "qdot_lightning"
# Within each folder, a part may import only those before it. Parts that share a string may import each other.
ORDERS = {
    "": [
        "errors version units wording checks spans finding_codes findings tables results estimate_table progress",
        "files text_encoding plain_yaml targets",
        *[
            "physics",
            "likelihood",
            "fit",
            "io",
            "data",
            "networks",
            "training",
            "estimators",
            "plots",
            "jobs",
            "cli",
        ],
        "__main__",
    ],
    "fit": [
        *["samples", "model", "task", "levels", "dynamics", "uncertainty", "checks", "output"],
        *["pipeline", "experiment", "records", "calibration"],
    ],
    "io.readers": ["core", "channels", "text", "formats", "recording", "read", "events", "describe"],
    "estimators": [
        "base",
        "checks",
        "methods",
        "batches",
        "decoding",
        "outputs",
        "api",
        "calibrate",
        "inspect",
        "plan",
    ],
    "cli": ["stage_line", "config", "commands", "python_api", "main"],
}


def imports(source, module):
    """Return the full names that the source of `module` imports, at any depth, but not those for type checkers only."""
    tree, names = ast.parse(source), set()
    tree.body = [each for each in tree.body if not ast.unparse(each).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            parent = module.split(".")[: -node.level] if node.level else []
            names |= {".".join(filter(None, [*parent, node.module, alias.name])) for alias in node.names}
    return names


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


IMPORTS = {
    module_name(path): imports(path.read_text(encoding="utf-8"), module_name(path))
    for path in PACKAGE.rglob("*.py")
}


def backward_imports(folder, imported_by_module):
    """List the imports within `folder` that name a later part, or the folder's own face, which imports them all."""
    prefix = ".".join(filter(None, ["qdot_lightning", folder])) + "."
    ranks = {part: rank for rank, parts in enumerate(ORDERS[folder]) for part in parts.split()}

    def rank(name):
        return ranks.get(name.removeprefix(prefix).partition(".")[0], len(ranks))

    return [
        (module, name)
        for module, names in imported_by_module.items()
        for name in names
        if module.startswith(prefix) and f"{name}.".startswith(prefix) and rank(name) > rank(module)
    ]


@pytest.mark.parametrize("folder", ORDERS)
def test_a_part_imports_only_those_before_it(folder):
    present = {path.stem for path in PACKAGE.joinpath(*folder.split(".")).iterdir() if path.suffix == ".py"}
    present |= {path.parent.name for path in PACKAGE.joinpath(*folder.split(".")).glob("*/__init__.py")}
    assert present - {"__init__"} == set(" ".join(ORDERS[folder]).split())
    assert backward_imports(folder, IMPORTS) == []


@pytest.mark.parametrize(
    ("folder", "line"),
    [
        ("", "from qdot_lightning import cli"),
        ("", "from qdot_lightning import estimate"),
        ("", "import qdot_lightning"),
        ("", "import qdot_lightning.io.store"),
        ("", "def late():\n    from ...jobs import run"),
        ("fit", "from qdot_lightning.fit import checks"),
        ("fit", "from qdot_lightning.fit import fit_trace"),
        ("fit", "from ..output.result import Fit"),
    ],
)
def test_a_backward_import_is_caught_however_it_is_spelt(folder, line):
    module = "qdot_lightning.fit.levels.find"
    assert len(backward_imports(folder, {module: imports(line, module)})) == 1


def test_the_modules_of_the_fit_import_each_other_in_no_circle():
    own = {module for module in IMPORTS if module.startswith("qdot_lightning.fit.")}
    graph = {
        module: {each for name in IMPORTS[module] for each in (name, name.rpartition(".")[0])}
        for module in own
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # It raises on a circle.
    assert order.index("qdot_lightning.fit.model.objective") < order.index("qdot_lightning.fit.pipeline")


@pytest.mark.parametrize(
    ("libraries", "layers"),
    [
        ({"hydra", "omegaconf"}, {"cli"}),
        ({"torch", "pytorch_lightning"}, {"data", "networks", "training", "estimators", "jobs", "cli"}),
    ],
    ids=["hydra", "torch"],
)
def test_heavy_libraries_stay_in_their_layers(libraries, layers):
    users = {
        m.split(".")[1] for m, names in IMPORTS.items() if libraries & {name.split(".")[0] for name in names}
    }
    assert users
    assert users <= layers


def test_the_wheel_lists_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"][
        "packages"
    ]
    assert set(listed) == {module.rpartition(".")[0] for module in IMPORTS} | {"qdot_lightning.conf"}


def test_no_two_classes_share_a_name():
    source = "\n".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    counts = Counter(re.findall(r"^class _?(\w+)", source, re.MULTILINE))
    assert counts["System"] == 1
    assert [name for name, count in counts.items() if count > 1] == []
