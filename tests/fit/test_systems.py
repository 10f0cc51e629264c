from dataclasses import asdict

import numpy as np
import pytest

from qdot_lightning import simulate
from qdot_lightning.fit import fit_trace
from qdot_lightning.fit.model import optimise
from qdot_lightning.physics.presets import load_system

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
QUIET = {"shot_noise": False, "sensor_noise_na": 0.2}


def like(name, **keys):
    return asdict(load_system(name)) | {"name": "mine", "prior": {}} | keys


def fitted(system, truth, duration_us=300, dt_s=1e-8, made_by=None, occupied="low", detector="markovian"):
    made = simulate(system=made_by or system, parameters=truth, duration_us=duration_us, detector=detector)
    return fit_trace(made.traces[0], dt_s, system=system, occupied=occupied).estimate


def assert_near(estimate, truth, widest=3.0):
    """Each true value lies within one and a half times its interval, which is narrow enough to say something."""
    assert list(estimate.parameters) == list(truth)
    for name, found in estimate.parameters.items():
        low, high = (found.value + 1.5 * (end - found.value) for end in (found.low, found.high))
        assert low <= truth[name] * 1e6 <= high, name
        assert max(found.high / found.low, found.low / found.high) < widest, name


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
    assert (estimate.system, estimate.warnings) == ("double_dot", [])
    assert_near(estimate, DOUBLE_DOT)


def test_a_ladder_of_eight_levels_gives_its_two_tied_rates():
    up = [{"from": n, "to": n + 1} for n in range(7)]
    down = [{"from": n + 1, "to": n} for n in range(7)]
    ladder = {"states": {n: n for n in range(8)}, "jumps": {"load": up, "unload": down}}
    estimate = fitted(ladder, {"load": 2, "unload": 2.3}, 150, detector=QUIET)
    assert estimate.warnings == []
    assert_near(estimate, {"load": 2, "unload": 2.3}, widest=1.35)


def test_a_built_in_system_with_a_hidden_state_is_fitted_on_any_time_scale():
    estimate = fitted("blockade", BLOCKADE, dt_s=1e-4)
    assert estimate.warnings == []
    assert_near(estimate, {name: rate / 1e4 for name, rate in BLOCKADE.items()})


def test_bursts_of_very_short_dwells_are_not_taken_for_one_dwell_at_a_noisy_level():
    truth = {"gamma_in": 35, "gamma_out": 30, "gamma_block": 2, "gamma_unblock": 0.05}
    assert_near(fitted("blockade", truth, 500), truth)


def test_a_system_that_cannot_keep_jumping_is_refused_for_a_trace_that_does():
    estimate = fitted("spin_readout", {"gamma_in": 2, "gamma_out": 3}, 30, made_by="telegraph")
    assert estimate.parameters == {}
    assert "spin_readout cannot make so many jumps" in estimate.warnings[0]


def test_a_baseline_that_begins_to_drift_late_in_a_long_trace_is_followed():
    truth = {"gamma_in": 2, "gamma_out": 3}
    trace = simulate(system="telegraph", parameters=truth, duration_us=1200).traces[0]
    drifting = trace + np.clip(np.linspace(-0.6, 1.2, len(trace)), 0, None)
    assert_near(fit_trace(drifting, 1e-8, system=like("telegraph")).estimate, truth, widest=1.15)


def test_a_tie_that_the_trace_contradicts_is_warned_of():
    both = [{"from": "empty", "to": "occupied"}, {"from": "occupied", "to": "empty"}]
    estimate = fitted(
        like("telegraph", jumps={"gamma": both}), {"gamma_in": 2, "gamma_out": 3.5}, made_by="telegraph"
    )
    assert "check its fixed and tied rates" in estimate.warnings[0]


def test_an_interval_is_not_cut_short_by_a_lower_ridge_beside_the_maximum():
    prior = {"omega": [2, 14], "detuning": [1, 8], "gamma_up": [1, 6], "gamma_down": [1, 6], "gamma_phi": 0.6}
    truth = {"omega": 3.20998126, "detuning": 4.05816507, "gamma_down": 3.20384384, "gamma_up": 1.22135314}
    omega = fitted(like("detuned", prior=prior), truth).parameters["omega"]
    assert omega.high > 1.05 * omega.value  # fifty cycles cannot fix it any better


def test_a_fixed_parameter_stays_fixed_and_the_sign_of_one_detuning_is_noted():
    estimate = fitted(like("detuned", prior={"gamma_phi": "500 kHz", "omega": [2, 14]}), DRIVE, 500)
    assert estimate.warnings == []
    assert_near(estimate, DRIVE)
    assert asdict(estimate.parameters["gamma_phi"]).items() >= {"value": 5e5, "low": 5e5, "high": 5e5}.items()
    assert {"fixed by the system's prior: gamma_phi", "the sensor cannot see the sign of detuning"} < set(
        estimate.notes
    )


def test_a_detuning_whose_sign_shows_beside_a_fixed_one_may_come_out_negative():
    keys = like("detuned", prior={"gamma_phi": 0, "zeeman": 9, "gamma_up": 3})
    keys["hamiltonian"]["zeeman"] = {"shifts": "up"}
    truth = {"omega": 7, "detuning": -9, "zeeman": 9, "gamma_up": 3, "gamma_down": 3, "gamma_phi": 0}
    found = fitted(keys, truth).parameters["detuning"]
    assert -14e6 < found.low < -9e6 < found.high < -4e6


def test_a_fast_drive_in_a_users_file_is_found_among_its_rivals():
    truth = {"omega": 60, "gamma_up": 1, "gamma_down": 1}
    assert_near(fitted(like("driven"), truth, 400), truth, widest=1.6)


def test_two_rates_that_show_only_as_a_sum_are_warned_of_and_their_intervals_say_so():
    keys = like("telegraph")
    keys["jumps"]["leak"] = keys["jumps"]["gamma_out"]
    estimate = fitted(keys, {"gamma_in": 2, "gamma_out": 2.5, "leak": 0.5})
    assert [warning.split(":")[0] for warning in estimate.warnings] == [
        "the data cannot determine gamma_out",
        "the data cannot determine leak",
    ]
    for name in ("gamma_out", "leak"):
        assert estimate.parameters[name].low < 1e4
        assert estimate.parameters[name].high == pytest.approx(3.3e6, rel=0.15)


def test_a_parameter_with_no_effect_gets_its_whole_range():
    keys = like("telegraph", prior={"dephasing": [1, 2]})
    keys["jumps"]["dephasing"] = {"from": "occupied", "to": "occupied"}
    estimate = fitted(keys, {"gamma_in": 2, "gamma_out": 3}, 100)
    [warning] = estimate.warnings
    assert "cannot determine dephasing: anything from 1 MHz to 2 MHz fits" in warning


def test_two_hidden_states_that_could_swap_names_get_intervals_that_span_both():
    jumps = {"fill": [{"from": "empty", "to": state} for state in "ab"]}
    jumps |= {f"out_{state}": {"from": state, "to": "empty"} for state in "ab"}
    estimate = fitted(
        {"states": {"empty": 0, "a": 1, "b": 1}, "jumps": jumps}, {"fill": 1, "out_a": 6, "out_b": 1}
    )
    for name in ("out_a", "out_b"):
        assert estimate.parameters[name].low < 1e6 < 6e6 < estimate.parameters[name].high
        assert any(f"cannot determine {name}" in warning for warning in estimate.warnings)


def test_a_trace_outside_the_priors_range_is_fitted_all_the_same_with_a_warning():
    truth = {"gamma_in": 2, "gamma_out": 3}
    estimate = fitted(like("telegraph", prior={"gamma_in": ["1 kHz", "5 kHz"]}), truth, 100)
    assert_near(estimate, truth)
    assert "prior's range for gamma_in" in estimate.warnings[0]


def test_a_free_start_is_fitted():
    made_by = like("double_dot", start={"right": 1})
    estimate = fitted(like("double_dot", start="free"), DOUBLE_DOT, 100, made_by=made_by, detector=QUIET)
    assert "the trace most likely began in right" in estimate.notes


def test_levels_that_the_trace_lacks_give_no_rates():
    estimate = fitted("double_dot", {"gamma_in": 2, "gamma_out": 3}, 100, made_by="telegraph")
    assert estimate.parameters == {}
    assert "no three levels are resolved" in estimate.warnings[0]


def test_a_fit_that_stops_short_says_so(monkeypatch):
    def stuck(blocks, model, **_):
        return optimise.score(blocks, model.changed(rates=np.array([0.5, 0.01])), model.free)

    monkeypatch.setattr("qdot_lightning.fit.dynamics.given_system.maximise", stuck)
    monkeypatch.setattr("qdot_lightning.fit.dynamics.choose.maximise", stuck)
    estimate = fitted(like("telegraph"), {"gamma_in": 2, "gamma_out": 3}, 50)
    assert any("did not converge" in warning for warning in estimate.warnings)
