import os
from pathlib import Path

import numpy as np
import pytest
from estimators.survey import KINDS, METHODS, survey
from support import text_of, warning_codes

from qdot_lightning import estimate, simulate
from qdot_lightning.estimators.checks.trigger import BINS, Trigger

FAULTS = {
    "off_grid": "beyond_grid",
    "off_grid_gamma": "beyond_grid",
    "off_grid_undriven": "no_drive",
    "off_grid_inverted": "driven_other_level",
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_each_kind_of_wrong_answer_is_warned_of_by_its_cause(kind, method):
    between = KINDS[kind][1] == "between_candidates"
    assert survey(kind, method, 1, 1500 if between else 300, seed=3) == (1, 1)


@pytest.mark.skipif("QDOT_REFERENCE_DATA" not in os.environ, reason="needs the reference data")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", FAULTS)
def test_the_first_warning_on_a_reference_file_is_its_cause(name, method):
    path = Path(os.environ["QDOT_REFERENCE_DATA"], "faults", f"{name}.npy")
    [found] = estimate(path, dt_s=1e-8, **METHODS[method])
    assert warning_codes(found)[0] == FAULTS[name]


@pytest.mark.finds("beyond_grid")
def test_a_slight_shift_of_a_parameter_is_named_without_a_fit(monkeypatch):
    def unwanted(*_, **__):
        raise AssertionError

    monkeypatch.setattr("qdot_lightning.estimators.base.fit_trace", unwanted)
    monkeypatch.setattr("qdot_lightning.estimators.checks.simulated._RIVAL", np.inf)
    monkeypatch.setattr("qdot_lightning.estimators.checks.simulated._SHIFT", np.inf)
    made = simulate(duration_us=400, parameters={"omega": 6.4, "gamma_up": 4, "gamma_down": 8})
    [found] = estimate(made.traces, dt_s=1e-8, method="bayes")
    assert found.findings[0].code == "beyond_grid"
    assert "gamma_down above 6 MHz" in text_of(found, "beyond_grid")


@pytest.mark.finds("between_candidates")
def test_a_rate_between_two_candidates_is_named_with_them():
    made = simulate(duration_us=100, system="telegraph", parameters={"gamma_in": 2, "gamma_out": 3})
    grid = {"gamma_in": [1, 4], "gamma_out": [1, 3, 6]}
    [found] = estimate(made.traces, dt_s=1e-8, method="bayes", system="telegraph", grid=grid)
    assert warning_codes(found) == ["between_candidates"]
    assert "1 MHz and 4 MHz" in text_of(found, "between_candidates")


def test_the_trigger_counts_the_whole_dwells_of_each_level():
    z = np.repeat([1, -1, 1, 0, -1, 1], [50, 12, 30, 21, 900, 7]).astype(np.float32)
    counts = np.zeros((1, 3, BINS))
    Trigger(np.array([2, 1, 0]), 1, 2)(z[None], np.array([0]), counts)
    assert np.argwhere(counts[0]).tolist() == [[0, 14], [1, 10], [2, 5], [2, BINS - 1]]
