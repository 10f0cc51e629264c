import re

import numpy as np
import pytest

from qdot_lightning.fit import calibrate_trace, fit_trace
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.hum import without_lines
from qdot_lightning.fit.samples.raw import Readings

DT_S, N_SAMPLES = 1e-8, 60_000
TIMES = np.arange(N_SAMPLES)
MAINS = 2 * np.pi / 150 * np.cumsum(1 + 1e-3 * np.sin(TIMES / 12_000))  # wanders by 0.1%


def rates(estimate):
    return [parameter.value for parameter in estimate.parameters.values()]


def spikes(height, width, every):
    return height * ((TIMES + width) % every < width)


@pytest.fixture(scope="module")
def trace(simulate):
    return simulate((0.5, 0.8), N_SAMPLES)[0]


@pytest.fixture(scope="module")
def undisturbed(trace):
    return rates(fit_trace(trace, DT_S).estimate)


@pytest.mark.parametrize(
    ("pickup", "period"),
    [
        (2 * np.sin(MAINS) + 0.6 * np.sin(3 * MAINS + 1), 150),
        (np.sin(2 * np.pi * TIMES / 2300), 2300),
        (3 * np.sin(2 * np.pi * TIMES / 5.7), 5.7),
    ],
    ids=["wandering_mains", "slower_than_the_dot", "carrier"],
)
def test_pickup_larger_than_the_step_is_subtracted_and_noted(trace, undisturbed, pickup, period):
    estimate = fit_trace(trace + pickup, DT_S).estimate
    assert estimate.warnings == []
    assert rates(estimate) == pytest.approx(undisturbed, rel=0.04)
    noted = re.search(r"subtracted a periodic signal at (\S+) Hz", estimate.notes[1])
    assert float(noted[1]) == pytest.approx(1 / (period * DT_S), rel=0.005)


def test_the_calibration_reports_subtracted_hum_and_the_noise_under_it(simulate):
    detector = {"shot_noise": False, "amplifier_noise_na": 0.2, "hum_na": 1.5, "hum_hz": 4e6}
    config = calibrate_trace(simulate((0.5, 0.8), 30_000, **detector)[0], DT_S).detector_config()
    for name in ("amplifier_noise_na", "hum_na", "hum_hz"):
        assert config[name] == pytest.approx(detector[name], rel=0.03)


@pytest.mark.parametrize("omega", [5.0, 30.0, 100.0])
def test_the_spectrum_of_a_driven_dot_has_no_line(simulate, omega):
    trace = simulate((omega, 1.0, 6.0), 500_000, shot_noise=False)[0]
    assert without_lines(Signal.of(Readings(trace))).lines == ()


def test_hum_that_is_switched_off_halfway_is_warned_of(trace):
    estimate = fit_trace((trace + np.sin(MAINS) * (TIMES < 10_000))[:20_000], DT_S).estimate
    assert "comes and goes" in estimate.warnings[0]


def test_jumps_that_follow_a_pulse_are_not_subtracted_as_pickup():
    rng, times = np.random.default_rng(0), TIMES[:12_000]
    # Loaded at the start of every period, and empty again after a random wait.
    occupied = times % 100 < np.repeat(rng.exponential(30, 120), 100)
    fit = fit_trace(rng.normal(0, 0.15, len(times)) - occupied, DT_S)
    assert "keep time with a periodic signal" in fit.estimate.warnings[0]
    assert fit.solution.signal.lines == ()


@pytest.mark.parametrize(
    "disturbance", [spikes(5, 5, 1900), spikes(-20, 120, 17_000)], ids=["spikes", "dropouts"]
)
def test_wide_spikes_are_not_taken_for_a_level(trace, undisturbed, disturbance):
    estimate = fit_trace(trace + disturbance, DT_S).estimate
    assert estimate.warnings == []
    assert rates(estimate) == pytest.approx(undisturbed, rel=0.04)
    assert "taken for spikes" in estimate.notes[1]


def test_rare_short_dwells_are_not_taken_for_spikes(simulate):
    trace = simulate((0.08, 8.0), 40_000, shot_noise=False, amplifier_noise_na=0.1)[0]
    estimate = fit_trace(trace, DT_S).estimate
    assert estimate.warnings == []
    for parameter, truth in zip(estimate.parameters.values(), (0.08e6, 8e6), strict=True):
        assert parameter.low < truth < parameter.high


def test_rare_dwells_beside_a_smaller_telegraph_signal_are_a_third_level(simulate):
    rare = simulate((0.08, 8.0), 20_000, shot_noise=False, amplifier_noise_na=0.03)[0]
    small = 0.1 * simulate((0.5, 0.5), 20_000, seed=1, shot_noise=False)[0]
    assert "third level" in fit_trace(rare + small, DT_S).estimate.warnings[0]
