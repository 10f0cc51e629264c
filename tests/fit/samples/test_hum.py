"""The fit subtracts mains hum and other periodic signals, or says why it cannot."""

import re

import numpy as np
import pytest
from fit.shared import DT_S, values
from support import text_of, warning_codes

from qdot_lightning.fit import fit_trace
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.hum import without_hum
from qdot_lightning.fit.samples.raw import RawSamples

N_SAMPLES = 60_000
TIMES = np.arange(N_SAMPLES)
MAINS = 2 * np.pi / 150 * np.cumsum(1 + 1e-3 * np.sin(TIMES / 12_000))  # Its frequency varies by 0.1%.


@pytest.fixture(scope="module")
def trace(simulate):
    return simulate((0.5, 0.8), N_SAMPLES)[0]


@pytest.fixture(scope="module")
def undisturbed(trace):
    return values(fit_trace(trace, DT_S).estimate)


@pytest.mark.finds("pickup")
@pytest.mark.parametrize(
    ("pickup", "period"),
    [
        (2 * np.sin(MAINS) + 0.6 * np.sin(3 * MAINS + 1), 150),
        (np.sin(2 * np.pi * TIMES / 2300), 2300),
        (3 * np.sin(2 * np.pi * TIMES / 5.7), 5.7),
    ],
    ids=["varying_mains", "slower_than_the_dot", "carrier"],
)
def test_pickup_larger_than_the_step_is_subtracted_and_noted(trace, undisturbed, pickup, period):
    estimate = fit_trace(trace + pickup, DT_S).estimate
    assert warning_codes(estimate) == []
    assert values(estimate) == pytest.approx(undisturbed, rel=0.04)
    noted = re.search(r"(\S+) Hz", text_of(estimate, "pickup"))
    assert float(noted[1]) == pytest.approx(1 / (period * DT_S), rel=0.005)


@pytest.mark.parametrize("omega", [5.0, 30.0, 100.0])
def test_the_spectrum_of_a_driven_dot_has_no_line(simulate, omega):
    trace = simulate((omega, 1.0, 6.0), 500_000, shot_noise=False)[0]
    assert without_hum(Signal.of(RawSamples(trace))).hum == ()


@pytest.mark.finds("unsteady_pickup")
def test_hum_that_is_switched_off_halfway_is_warned_of(trace):
    estimate = fit_trace((trace + np.sin(MAINS) * (TIMES < 10_000))[:20_000], DT_S).estimate
    assert warning_codes(estimate)[0] == "unsteady_pickup"


@pytest.mark.finds("locked_to_pickup")
def test_jumps_that_follow_a_pulse_are_not_subtracted_as_pickup():
    rng, times = np.random.default_rng(0), TIMES[:12_000]
    # The dot is loaded at the start of every period, and empties after a random wait.
    occupied = times % 100 < np.repeat(rng.exponential(30, 120), 100)
    fit = fit_trace(rng.normal(0, 0.15, len(times)) - occupied, DT_S, levels=2)
    assert warning_codes(fit.estimate)[:2] == ["pulsed", "locked_to_pickup"]
    assert fit.solution.signal.hum == ()


@pytest.mark.finds("pickup_left")
def test_hum_that_shows_only_between_the_jumps_is_reported_with_its_frequency(simulate):
    estimate = fit_trace(simulate((2.0, 3.0), 2500, hum_na=0.32, hum_hz=1e6)[0], DT_S).estimate
    hum_hz = float(re.search(r"(\S+) Hz", text_of(estimate, "pickup_left"))[1])
    assert hum_hz == pytest.approx(1e6, rel=0.03)
