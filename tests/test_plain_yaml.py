from pathlib import Path

import pytest

from qdot_lightning import QdotError
from qdot_lightning.physics.presets import load_detector
from qdot_lightning.plain_yaml import read_mapping


def read(text, **options):
    Path("a.yaml").write_text(text)
    return read_mapping(Path("a.yaml"), **options)


def chain(first, link):
    return "\n".join(
        [f"k0: &k0 {first}", *(f"k{i + 1}: &k{i + 1} {link.replace('@', f'*k{i}')}" for i in range(60))]
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (chain("[1, 1]", "[@, @, @]"), "aliases expand"),
        (chain("{a: 1}", "{<<: [@, @, @]}"), "aliases expand"),
        ("a: &a [*a]", "aliases expand"),
        ("a: " + "[" * 100 + "]" * 100, "nested"),
        ("a: {rate: 1, rate: 2}", "rate stands twice"),
        ("a: !!python/object/apply:os.abort []", "damaged"),
        ("a: !!bool 3", "damaged"),
    ],
    ids=["lists", "merges", "itself", "depth", "twice", "code", "tag"],
)
def test_yaml_that_is_not_plain_bounded_data_is_refused(text, words):
    with pytest.raises(QdotError, match=f"a.yaml.* {words}"):
        read(text)


def test_a_few_aliases_and_merges_are_welcome():
    found = read("a: &r {x: 1e-3, y: 2}\nb: {<<: *r, y: 3}", names_as_text=True)
    assert found == {"a": {"x": 0.001, "y": 2}, "b": {"x": 0.001, "y": 3}}


def test_names_stay_as_they_were_typed():
    found = read("{00: 0, 01: 1, 010: 1.5, on: 2, no: }", names_as_text=True)
    assert found == {"00": 0, "01": 1, "010": 1.5, "on": 2, "no": None}


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "utf-16", "utf-16-le", "utf-8-sig"])
@pytest.mark.parametrize("version", ["1", "'1'", "1.0"])
def test_a_detector_file_may_be_saved_as_editors_save_it(encoding, version):
    text = f"# at 20 °C, in µs\r\nformat_version: {version}\r\ndetector:\xa0{{empty_na: 7}}\r\n"
    Path("MINE.YAML").write_bytes(text.encode(encoding))
    assert load_detector("MINE.YAML") == load_detector({"name": "MINE", "empty_na": 7})
