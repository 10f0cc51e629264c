"""The general search fits any system that the user gives."""

import re
from dataclasses import asdict

import numpy as np
import pytest
from fit.shared import DT_S, OWN_RANGE, QUIET, assert_all_near, fitted, like, named
from support import text_of, warning_codes

from qdot_lightning import simulate
from qdot_lightning.fit import fit_trace

DRIVE = {"omega": 7, "detuning": 5, "gamma_up": 3, "gamma_down": 3, "gamma_phi": 0.5}
DOUBLE_DOT = {
    "left_in": 2,
    "left_out": 1,
    "right_in": 1,
    "right_out": 3,
    "left_to_right": 1.5,
    "right_to_left": 0.7,
}
BLOCKADE = {"gamma_in": 4, "gamma_out": 5, "gamma_block": 0.5, "gamma_unblock": 0.2}


@pytest.mark.parametrize(
    ("detector", "occupied"),
    [
        ("markovian", "low"),
        (QUIET | {"levels_na": [-1, 0.2, 3]}, "high"),
        (
            {"response": "one_pole", "time_constant_us": 0.03, "drift_na": 0.3, "amplifier_noise_na": 0.1},
            "low",
        ),
    ],
    ids=["even", "uneven and rising", "slow and drifting"],
)
def test_three_levels_give_all_six_rates(detector, occupied):
    estimate = fitted("double_dot", DOUBLE_DOT, detector=detector, occupied=occupied)
    assert (estimate.system, warning_codes(estimate)) == ("double_dot", [])
    assert_all_near(estimate, DOUBLE_DOT)


def test_a_ladder_of_eight_levels_gives_its_two_tied_rates():
    up = [{"from": n, "to": n + 1} for n in range(7)]
    down = [{"from": n + 1, "to": n} for n in range(7)]
    ladder = {"states": {n: n for n in range(8)}, "jumps": {"load": up, "unload": down}}
    estimate = fitted(ladder, {"load": 2, "unload": 2.3}, 150, detector=QUIET)
    assert warning_codes(estimate) == []
    assert_all_near(estimate, {"load": 2, "unload": 2.3}, widest=1.35)


def test_a_built_in_system_with_a_hidden_state_is_fitted_on_any_time_scale():
    estimate = fitted("blockade", BLOCKADE, dt_s=1e-4)
    assert warning_codes(estimate) == []
    assert_all_near(estimate, {name: rate / 1e4 for name, rate in BLOCKADE.items()})


def test_bursts_of_very_short_dwells_are_not_taken_for_one_dwell_at_a_noisy_level():
    truth = {"gamma_in": 35, "gamma_out": 30, "gamma_block": 2, "gamma_unblock": 0.05}
    assert_all_near(fitted("blockade", truth, 500), truth)


@pytest.mark.finds("too_many_jumps")
def test_a_system_that_cannot_keep_jumping_is_refused_for_a_trace_that_does():
    estimate = fitted("spin_readout", {"gamma_in": 2, "gamma_out": 3}, 30, made_by="telegraph")
    assert estimate.parameters == {}
    assert warning_codes(estimate)[0] == "too_many_jumps"
    assert "spin_readout" in text_of(estimate, "too_many_jumps")


def test_a_baseline_that_begins_to_drift_late_in_a_long_trace_is_followed():
    truth = {"gamma_in": 2, "gamma_out": 3}
    trace = simulate(system="telegraph", parameters=truth, duration_us=1200).traces[0]
    drifting = trace + np.clip(np.linspace(-0.6, 1.2, len(trace)), 0, None)
    estimate = fit_trace(drifting, DT_S, system=like("telegraph", prior=OWN_RANGE)).estimate
    assert_all_near(estimate, truth, widest=1.15)


@pytest.mark.finds("fixed", "sign_unseen")
def test_a_fixed_parameter_stays_fixed_and_the_sign_of_one_detuning_is_noted():
    estimate = fitted(like("detuned", prior={"gamma_phi": "500 kHz", "omega": [2, 14]}), DRIVE, 500)
    assert warning_codes(estimate) == []
    assert_all_near(estimate, DRIVE)
    assert asdict(estimate.parameters["gamma_phi"]).items() >= {"value": 5e5, "low": 5e5, "high": 5e5}.items()
    assert named(estimate, "fixed") == ["gamma_phi"]
    assert named(estimate, "sign_unseen") == ["detuning"]


def test_a_detuning_whose_sign_shows_beside_a_fixed_one_may_come_out_negative():
    keys = like("detuned", prior={"gamma_phi": 0, "zeeman": 9, "gamma_up": 3})
    keys["hamiltonian"]["zeeman"] = {"shifts": "up"}
    truth = {"omega": 7, "detuning": -9, "zeeman": 9, "gamma_up": 3, "gamma_down": 3, "gamma_phi": 0}
    found = fitted(keys, truth).parameters["detuning"]
    assert -14e6 < found.low < -9e6 < found.high < -4e6


def test_a_fast_drive_in_a_users_file_is_found_among_its_rivals():
    truth = {"omega": 60, "gamma_up": 1, "gamma_down": 1}
    # A range on omega would tell the search how fast a drive to expect.
    estimate = fitted(like("driven", prior={"gamma_down": [0.01, 100]}), truth, 400)
    assert_all_near(estimate, truth, widest=1.6)


@pytest.mark.finds("outside_prior")
def test_a_trace_outside_the_priors_range_is_fitted_all_the_same_with_a_warning():
    truth = {"gamma_in": 2, "gamma_out": 3}
    estimate = fitted(like("telegraph", prior={"gamma_in": ["1 kHz", "5 kHz"]}), truth, 100)
    assert_all_near(estimate, truth)
    assert warning_codes(estimate)[0] == "outside_prior"
    assert named(estimate, "outside_prior") == ["gamma_in"]


@pytest.mark.finds("start")
def test_a_free_start_is_fitted():
    made_by = like("double_dot", start={"right": 1})
    estimate = fitted(like("double_dot", start="free"), DOUBLE_DOT, 100, made_by=made_by, detector=QUIET)
    assert re.findall("empty|left|right", text_of(estimate, "start")) == ["right"]
