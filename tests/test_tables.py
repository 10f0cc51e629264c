"""Results print as the command's tables, and show themselves in a notebook."""

import json
import pickle
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from IPython.core.formatters import DisplayFormatter
from support import FIXTURES

import qdot_lightning
from qdot_lightning import Estimate, Parameter
from qdot_lightning.findings import Finding
from qdot_lightning.tables import ShownList

MARKUP = '<img src="x"> & $$a$$'


def words_shown(result):
    """Return the words that a notebook shows, after checking that they are those that are printed."""
    shown = DisplayFormatter().format(result)[0]
    assert shown["text/plain"] == str(result)
    assert not re.search(r"color:|background", shown["text/html"])
    root = ElementTree.fromstring(f"<r>{shown['text/html']}</r>".replace("<span>$</span>", "$"))
    assert {each.tag for each in root.iter()} <= {"r", "div", "b", "table", "tr", "th", "td"}
    words = " ".join(root.itertext()).split()
    assert words == str(result).split()
    return " ".join(words)


@pytest.mark.parametrize("n_traces", [1, 2])
def test_estimates_print_as_the_command_does_alone_and_in_their_list(qdot, n_traces):
    np.save("a.npy", qdot_lightning.simulate(n_traces, duration_us=20, system="telegraph").traces)
    stdout = qdot("estimate", "a.npy", "--dt", "10ns", "--system", "telegraph")[1]
    found = qdot_lightning.estimate("a.npy", dt_s=1e-8, system="telegraph")
    assert f"{found}\n" == "".join(f"{each}\n" for each in found) == stdout
    assert words_shown(found).startswith("a.npy[0]: " if n_traces > 1 else "a.npy: ")
    assert isinstance(found, list) and type(pickle.loads(pickle.dumps(found))) is list


def test_a_users_text_stays_text_in_html():
    parameters = {MARKUP: Parameter(2.0, 1.0, 3.0, unit=MARKUP)}
    estimate = Estimate("fit", MARKUP, 9, 1e-8, parameters, source=MARKUP, levels=[1.0], level_unit=MARKUP)
    estimate = estimate.with_findings([Finding.of("refused", MARKUP), Finding.of("reading", MARKUP)])
    assert words_shown(estimate).count(MARKUP) == 9
    assert "$$" not in estimate._repr_html_()


def test_a_notebook_shows_the_start_of_a_long_list_and_print_shows_all():
    found = ShownList(replace(Estimate("fit", "any", 9, 1e-8, {}), index=n) for n in range(25))
    for shown in DisplayFormatter().format(found)[0].values():
        assert shown.count("by fit") == 10 and "15 more" in shown
    assert str(found).count("by fit") == 25
    assert DisplayFormatter().format(ShownList())[0] == {"text/plain": "[]"}


def test_the_pickles_of_release_2_print():
    pickled = pickle.loads((FIXTURES / "v2/results.pickle").read_bytes())
    text = words_shown(pickled["estimate"])
    assert "gamma_out" in text and "level 0 to 1" not in text
    decoded = pickled["decoded"]
    share = np.mean(decoded.states == 0)
    assert f"decoded {len(decoded.dwells)} dwells, {share:.1%} at level 0" in words_shown(decoded)


def test_a_plan_shows_its_table_and_is_stored_as_a_plain_dict():
    at = {"gamma_in": 5, "gamma_out": 5}
    plan = qdot_lightning.plan(system="telegraph", at=at, duration_s=2e-4)
    assert f"({plan['parameters']['gamma_in']['relative_error']:.1%})" in words_shown(plan)
    for module in (json, pickle):
        assert type(copy := module.loads(module.dumps(plan))) is dict and copy == plan
    assert yaml.safe_load(yaml.safe_dump(plan)) == yaml.safe_load(yaml.dump(plan)) == plan


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("markovian", "10.24 µs to 500 µs, in steps of 10 ns omega 4 Mrad/s to 10 Mrad/s"),
        ("universal", "any time step"),
    ],
)
def test_a_checkpoint_shows_what_it_was_trained_for(name, words):
    assert words in words_shown(qdot_lightning.load_checkpoint(name))


def test_the_runs_of_every_release_and_an_evaluation_show_their_scores():
    from qdot_lightning.training.evaluation import Evaluation

    runs = [qdot_lightning.load_runs(each.parent)[0] for each in FIXTURES.glob("**/metrics.json")]
    assert len(runs) >= 3
    for run in runs:
        evaluation = Evaluation(run.metrics, {})
        assert f"network {run.metrics['fidelity']:.4f} ±" in words_shown(evaluation)
        assert max(map(len, str(evaluation).splitlines())) <= 100
        assert words_shown(run) == f"{run.path}: {words_shown(evaluation)}"
        assert "unfinished" in words_shown(replace(run, metrics=None))
