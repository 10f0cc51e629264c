"""The fit warns of too little signal, and of a trace that is unlike its model."""

import re

import numpy as np
import pytest
from fit.shared import DT_S, OWN_RANGE, fitted, like, named, warned
from scipy.signal import lfilter
from support import text_of, warning_codes

from qdot_lightning.fit import fit_trace
from qdot_lightning.fit.model.maximum import fit_model
from qdot_lightning.fit.model.optimise import FINAL


@pytest.mark.finds("few_events")
def test_a_handful_of_cycles_is_too_few(simulate):
    assert "few_events" in warned(simulate((0.2, 0.2), 6000)[0])


@pytest.mark.finds("few_long_dwells")
def test_many_jumps_between_a_handful_of_long_blockades_are_too_few(dot):
    # The dot is blocked about 3 times in the first trace and about 50 times in the second.
    for block, unblock, expected in [(0.06, 0.03, ["few_long_dwells"]), (1, 0.5, [])]:
        clean, rng = dot("blockade", (8, 8, block, unblock), 20_000)
        assert warned(clean + rng.normal(0, 0.15, len(clean))) == expected


@pytest.mark.finds("faint")
def test_a_step_under_three_times_the_noise_of_a_mean_dwell_is_faint(dot):
    clean, rng = dot("telegraph", (2, 2), 40_000)
    noise = rng.normal(0, np.sqrt(50), len(clean))  # Its mean over a dwell of 50 samples equals the step.
    assert warned(clean + noise / 2.6) == ["faint"]
    assert warned(clean + noise / 6) == []


@pytest.mark.finds("bandwidth")
def test_dwells_of_two_samples_press_against_the_bandwidth(simulate):
    assert "bandwidth" in warned(simulate((30.0, 50.0), 5000)[0])


def test_dwells_shorter_than_the_response_press_against_the_bandwidth(simulate):
    assert "bandwidth" in warned(simulate((3.0, 5.0), 15_000, response="one_pole", time_constant_us=0.4)[0])


@pytest.mark.finds("drive_bandwidth")
def test_a_rabi_period_of_two_response_times_presses_against_the_bandwidth(simulate):
    quick = {"shot_noise": False, "amplifier_noise_na": 0.05}
    slow = quick | {"response": "one_pole", "time_constant_us": 0.1}
    assert "drive_bandwidth" in warned(simulate((30, 1, 2), 20_000, **slow)[0], system="driven")
    assert warned(simulate((30, 1, 2), 20_000, **quick)[0], system="driven") == []


@pytest.mark.finds("rates_drift")
def test_a_rate_that_changes_along_the_trace_is_named(simulate):
    trace = np.concatenate([simulate((1.0, 2.0), 15_000)[0], simulate((4.0, 2.0), 15_000, seed=1)[0]])
    assert named(fit_trace(trace, DT_S).estimate, "rates_drift") == ["gamma_in"]


@pytest.mark.finds("dwell_shape")
def test_a_level_that_hides_two_states_is_named():
    rng = np.random.default_rng(0)
    low = rng.exponential(rng.choice([20, 200], 300))
    dwells = np.column_stack([low, rng.exponential(50, 300)]).ravel()
    trace = np.searchsorted(np.cumsum(dwells), np.arange(int(dwells.sum()))) % 2
    estimate = fit_trace(trace + rng.normal(0, 0.2, len(trace)), DT_S, system="telegraph").estimate
    assert re.findall("empty|occupied|exponential", text_of(estimate, "dwell_shape")) == [
        "occupied",
        "exponential",
    ]


@pytest.mark.finds("further_level")
def test_a_trace_that_rests_beside_the_two_levels_of_its_system_is_warned_of(dot):
    clean, rng = dot("telegraph", (2, 3), 10_000)
    noise, resting = rng.normal(0, 0.07, len(clean)), np.arange(len(clean)) % 2000 < 150
    assert warned(np.where(resting, -0.6, clean) + noise, system="telegraph") == ["further_level"]
    assert warned(clean + noise, system="telegraph") == []


@pytest.mark.finds("moving_baseline")
def test_a_baseline_is_warned_of_if_it_moves_within_a_cycle_and_not_if_it_drifts_slowly(simulate):
    detector = {"shot_noise": False, "amplifier_noise_na": 0.05, "drift_na": 1.0}
    for drift_time_us, expected in [(8.0, ["moving_baseline"]), (800.0, [])]:
        trace = simulate((2, 3), 10_000, drift_time_us=drift_time_us, **detector)[0]
        assert warned(trace, system="telegraph") == expected


@pytest.mark.finds("noisy_level")
def test_bursts_too_fast_to_resolve_are_warned_of(dot):
    clean, rng = dot("blockade", (150, 150, 1, 0.3), 30_000)
    assert "noisy_level" in warned(clean + rng.normal(0, 0.1, len(clean)))


@pytest.mark.finds("correlated_noise")
def test_the_noise_of_a_ringing_amplifier_is_warned_of(dot):
    clean, rng = dot("telegraph", (5, 7), 10_000)  # Longer dwells would allow for blocks of a period.
    white = rng.standard_normal(len(clean))
    radius, period = 0.9, 8  # The resonance has a period of 8 samples, and decays in about 10.
    ringing = lfilter([1], [1, -2 * radius * np.cos(2 * np.pi / period), radius**2], white)
    assert warned(clean + 0.15 * ringing / ringing.std()) == ["correlated_noise"]
    assert warned(clean + 0.15 * white) == []


@pytest.mark.finds("not_converged")
def test_a_fit_that_stops_short_says_so(monkeypatch):
    def stuck(blocks, model, *_, **__):
        return fit_model(blocks, model.changed(theta=np.array([0.5, 0.01])), FINAL.at_most(0))

    monkeypatch.setattr("qdot_lightning.fit.dynamics.many_starts.fit_model", stuck)
    monkeypatch.setattr("qdot_lightning.fit.dynamics.choice.fit_model", stuck)
    estimate = fitted(like("telegraph", prior=OWN_RANGE), {"gamma_in": 2, "gamma_out": 3}, 50)
    assert "not_converged" in warning_codes(estimate)
    assert not estimate.converged
