import os
import re
from pathlib import Path

import numpy as np
import pytest
from estimators.survey import KINDS, METHODS, survey

import qdot_lightning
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
    assert next(each.code for each in found.findings if each.severity == "warning") == FAULTS[name]


def test_a_slight_shift_of_a_parameter_is_named_without_a_fit(monkeypatch):
    def unwanted(*_, **__):
        raise AssertionError

    monkeypatch.setattr("qdot_lightning.estimators.base.fit_trace", unwanted)
    monkeypatch.setattr("qdot_lightning.estimators.checks.simulated._RIVAL", np.inf)
    monkeypatch.setattr("qdot_lightning.estimators.checks.simulated._SHIFT", np.inf)
    made = simulate(duration_us=400, parameters={"omega": 6.4, "gamma_up": 4, "gamma_down": 8})
    [found] = estimate(made.traces, dt_s=1e-8, method="bayes")
    assert found.findings[0].code == "beyond_grid"
    assert found.warnings[0].startswith("the dwells put gamma_down above 6 MHz")


def test_the_trigger_counts_the_whole_dwells_of_each_level():
    z = np.repeat([1, -1, 1, 0, -1, 1], [50, 12, 30, 21, 900, 7]).astype(np.float32)
    counts = np.zeros((1, 3, BINS))
    Trigger(np.array([2, 1, 0]), 1, 2)(z[None], np.array([0]), counts)
    assert np.argwhere(counts[0]).tolist() == [[0, 14], [1, 10], [2, 5], [2, BINS - 1]]


@pytest.mark.parametrize(("folder", "pages"), [("estimators", ["estimating", "universal"]), ("fit", ["fit"])])
def test_every_code_in_the_source_is_in_the_manual(folder, pages):
    paths = Path(qdot_lightning.__file__).with_name(folder).rglob("*.py")
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    codes = set(re.findall(r"\b(?:warning|note)\(\s*\"([^\"]+)\"", source))
    manual = "".join(
        (Path(__file__).parents[2] / f"docs/{page}.md").read_text(encoding="utf-8") for page in pages
    )
    assert len(codes) > 10 and all(re.fullmatch("[a-z]+(_[a-z]+)*", code) for code in codes)
    assert [code for code in sorted(codes) if f"`{code}`" not in manual] == []
