"""The promises to release 2. Its own code wrote tests/fixtures/v2, and nothing there is ever rebuilt.

tests/test_stored_formats.py opens its checkpoints, runs and data sets. Under "codes", names.json also holds the
severity of each of its findings.
"""

import json
import pickle

import numpy as np
import pytest
from release_2 import program
from support import FIXTURES

import qdot_lightning as qdot

V2 = FIXTURES / "v2"
# Each training of the command is a process that imports torch anew.
SLOW = {"training", "sweeping", "adapting", "dashboard", "tensorboard", "optuna"}
EXTRAS = {
    "parquet": ["pyarrow"],
    "spreadsheet": ["python_calamine", "xlsxwriter"],
    "pandas_objects": ["pandas"],
    "xarray_objects": ["xarray"],
    "tensorboard": ["tensorboard"],
    "optuna": ["hydra_plugins.hydra_optuna_sweeper"],
}


@pytest.mark.parametrize(
    "part",
    [pytest.param(part, marks=[pytest.mark.slow] if part.__name__ in SLOW else []) for part in program.PARTS],
    ids=lambda part: part.__name__,
)
def test_a_users_program_runs_and_finds_every_name(part):
    for module in EXTRAS.get(part.__name__, ()):
        pytest.importorskip(module)
    released, found = json.loads((V2 / "names.json").read_text(encoding="utf-8"))[part.__name__], part()
    lost = {what: set(names) - set(found[what]) for what, names in released.items()}
    assert {what: names for what, names in lost.items() if names} == {}


def holds(now, then):
    """Whether plain data is as it was, but for further keys at any depth."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


@pytest.fixture
def pickled():
    """A `Decoded` and an `Estimate` of one short trace, with that trace and the record that release 2 gave."""
    return pickle.loads((V2 / "results.pickle").read_bytes())


def test_a_pickled_estimate_opens_with_its_record_and_can_be_drawn(pickled):
    found = pickled["estimate"]
    assert isinstance(found, qdot.Estimate) and isinstance(found.rates[0][1], qdot.Parameter)
    assert holds(found.to_dict(), pickled["record"])
    assert [(each.code, each.severity, each.text) for each in found.findings] == [
        (each["code"], each["severity"], each["text"]) for each in pickled["record"]["findings"]
    ]
    assert qdot.plot_estimate(pickled["trace"], found).axes


def test_a_pickled_decoded_trace_opens_as_the_type_that_decode_gives(pickled):
    then = pickled["decoded"]
    [now] = qdot.decode(pickled["trace"], dt_s=1e-8, system="telegraph")
    assert type(then) is type(now)
    assert (then.source, then.index, then.estimate.system) == ("array", 0, "telegraph")
    assert np.mean(then.states == now.states) > 0.98
    assert np.array_equal(then.probabilities.argmax(axis=1), then.states)
    assert np.array_equal(np.repeat(then.dwells["level"], then.dwells["n_samples"]), then.states)
