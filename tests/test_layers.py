import re
from collections import Counter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "qdot_lightning"
LAYERS = [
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
]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_those_before_it_and_never_hydra(layer):
    source = "\n".join(path.read_text(encoding="utf-8") for path in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (?:qdot_lightning\.)?(\w+)", source, re.MULTILINE))
    banned = {*LAYERS[LAYERS.index(layer) + 1 :], "hydra", "omegaconf", *["torch"] * (layer in LAYERS[:4])}
    assert imported
    assert not imported & banned


def test_no_two_classes_share_a_name():
    source = "\n".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    counts = Counter(re.findall(r"^class _?(\w+)", source, re.MULTILINE))
    assert counts["System"] == 1
    assert [name for name, count in counts.items() if count > 1] == []
