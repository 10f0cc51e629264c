import re
import tomllib
from pathlib import Path

import pytest

from qdot_lightning.io.readers.formats.table import FORMATS

ROOT = Path(__file__).parents[4]


def test_the_manual_lists_each_format_with_its_extra():
    page = (ROOT / "docs/reference/formats.md").read_text(encoding="utf-8")
    table = re.search(r"^\| format \| name \|.*?\n\n", page, re.DOTALL | re.MULTILINE)[0]
    rows = [line.split("|") for line in table.strip().splitlines()[2:]]
    listed = {name: row[4].strip("` ") or None for row in rows for name in re.findall(r"`(\w+)`", row[2])}
    assert listed == {name: each.extra for name, each in FORMATS.items()}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_has_a_reader_and_an_extra_that_exist(name):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert callable(FORMATS[name].load_reader())
    assert FORMATS[name].extra in {None, *extras}
