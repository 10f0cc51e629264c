"""The fit goes by a system's structure: its names and their order change no answer."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from fit.shared import DT_S, QUIET, like
from hypothesis import given, settings
from hypothesis import strategies as st
from renaming import renamed
from support import warning_codes

from qdot_lightning import System, simulate
from qdot_lightning.fit import fit_pooled, fit_trace
from qdot_lightning.physics.presets import load_system

DRIVE = {"omega": 7.6, "gamma_up": 1, "gamma_down": 5}
LADDER = System(
    states={"none": 0, "ground": 1, "excited": 1, "two": 2},
    jumps={
        "fill": [{"from": "none", "to": "ground", "factor": 2}, {"from": "ground", "to": "two"}],
        "second_out": {"from": "two", "to": "excited"},
        "relax": {"from": "excited", "to": "ground"},
        "first_out": {"from": "ground", "to": "none"},
    },
    prior={"relax": 4},
)
BY_RATE = System(
    states={"empty": 0, "down": 1, "up": 1},
    jumps={"fast": {"from": "up", "to": "empty"}, "slow": {"from": "down", "to": "empty"}},
    start={"up": 0.5, "down": 0.5},
    prior={"fast": [3, 30], "slow": [0.01, 1]},
)
# Each case has a system, and how its traces are simulated. A telegraph is there to contradict the drive.
CASES = {
    "telegraph": ("telegraph", {"duration_us": 30}),
    "driven": ("driven", {"parameters": DRIVE, "duration_us": 30}),
    "no drive": ("driven", {"system": "telegraph", "duration_us": 100}),
    "blockade": ("blockade", {"duration_us": 60}),
    "double_dot": ("double_dot", {"duration_us": 40, "detector": QUIET}),
    "spin_readout": ("spin_readout", {"n_traces": 80, "duration_us": 1}),
    "own prior": (System(**like("detuned", prior={"detuning": 2, "gamma_phi": 0.5})), {"duration_us": 20}),
    "ladder": (LADDER, {"parameters": {"fill": 2, "second_out": 3, "first_out": 3}, "duration_us": 40}),
    "readout by rate": (BY_RATE, {"parameters": {"fast": 10, "slow": 0.2}, "n_traces": 80, "duration_us": 1}),
}


@cache
def traces_of(case):
    system, options = CASES[case]
    if case in ("spin_readout", "readout by rate"):
        options = {"parameters": {"gamma_out": 5, "gamma_in": 5, "relaxation": 0.2}} | options
    elif case == "own prior":
        options = {"parameters": DRIVE} | options
    return simulate(**{"system": system} | options).traces


def fitted(case, system):
    traces = traces_of(case)
    fit = (
        fit_pooled(list(traces), DT_S, system=system)
        if len(traces) > 1
        else fit_trace(traces[0], DT_S, system=system)
    )
    return fit.estimate


@cache
def original(case):
    return fitted(case, CASES[case][0])


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=3)
@given(data=st.data())
def test_renaming_and_reordering_a_system_changes_no_answer(case, data):
    system, states, names = data.draw(renamed(load_system(CASES[case][0])))
    expected, found = original(case), fitted(case, system)
    assert expected.parameters
    assert (found.system, list(found.parameters)) == ("renamed", list(system.parameters))
    assert found.parameters == {names[name]: parameter for name, parameter in expected.parameters.items()}
    for key in ("rates", "levels", "log_likelihood", "converged", "readout"):
        assert getattr(found, key) == getattr(expected, key)
    for ours, theirs in zip(found.traces or (), expected.traces or (), strict=True):
        assert list(ours["start"]) == list(system.states)
        assert ours["start"] == {states[state]: share for state, share in theirs["start"].items()}
    assert sorted(each.code for each in found.findings) == sorted(each.code for each in expected.findings)


@pytest.mark.parametrize(("case", "code"), [("no drive", "no_drive"), ("spin_readout", "relaxation_unseen")])
@settings(max_examples=1)
@given(data=st.data())
def test_a_copy_gets_the_built_in_systems_warning_in_its_own_names(case, code, data):
    system, _, names = data.draw(renamed(load_system(CASES[case][0])))
    [ours], [theirs] = (
        [each.text for each in estimate.findings if each.code == code]
        for estimate in (fitted(case, system), original(case))
    )
    assert ours == re.sub(r"\w+", lambda word: names.get(word[0], word[0]), theirs) != theirs


@pytest.mark.parametrize("case", ["spin_readout", "readout by rate"])
def test_the_state_that_is_read_is_the_one_that_leaves_its_level_soonest(case):
    estimate = original(case)
    up = np.array([trace["start"]["up"] for trace in estimate.traces])
    by_cut = [(up[up > cut].sum() / up.sum() + (1 - up)[up <= cut].sum() / (1 - up).sum()) / 2 for cut in up]
    assert estimate.readout["fidelity"] == pytest.approx(max(by_cut))


def test_shots_that_all_begin_in_one_state_are_no_readout():
    estimate = fitted(
        "readout by rate",
        replace(BY_RATE, start={"up": 1}, jumps=BY_RATE.jumps | {"flip": {"from": "up", "to": "down"}}),
    )
    assert estimate.parameters
    assert estimate.readout is None


def with_factor(factor, **keys):
    keys = like("driven", **keys)
    for terms in (*keys["hamiltonian"].values(), *keys["jumps"].values()):
        terms[0]["factor"] = factor
    return keys


@pytest.mark.parametrize(
    ("system", "factor"),
    [(with_factor(1, prior={"omega": [1, 100]}), 1), (with_factor(2 * np.pi), 2 * np.pi)],
    ids=["own prior", "factors"],
)
def test_a_driven_dot_with_its_own_prior_or_factors_spans_the_rival_peaks_and_doubts_the_drive(
    system, factor
):
    ours, built_in = (each.parameters["omega"] for each in (fitted("driven", system), original("driven")))
    assert built_in.high > 5 * built_in.low
    assert ours.low * factor < 1.05 * built_in.low
    assert ours.high * factor > 0.95 * min(built_in.high, 100e6)  # The prior of one system ends there.
    assert "no_drive" in warning_codes(fitted("no drive", system))
