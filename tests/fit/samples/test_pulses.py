"""Pulses are noticed with no system given, and hum, gaps and bursts of noise do not pass for them."""

import re

import laboratory as lab
import numpy as np
import pytest
from support import text_of, warning_codes

import qdot_lightning as qdot

TIMES = np.arange(40_000)


def microseconds(estimate):
    return [float(each) for each in re.findall(r"([\d.]+) µs", text_of(estimate, "pulsed"))]


@pytest.mark.finds("pulsed")
@pytest.mark.parametrize(
    ("second", "shift"),
    [((0.01, 0.04), 0), ((0.01, 0.04), 1.5), ((0.008, 0.002), 0)],
    ids=["swapped", "shifted", "slower"],
)
def test_rates_that_follow_a_clock_get_its_period_and_no_invented_states(second, shift):
    record = lab.pulsed_record(
        [(500, 0.04, 0.01), (400, *second)], 80, 0.3, np.random.default_rng(0), (0, shift)
    )
    [found] = qdot.estimate(record, dt_s=lab.DT_S)
    assert (found.parameters, microseconds(found)) == ({}, [pytest.approx(900, rel=0.005)])


def test_a_given_system_is_fitted_all_the_same():
    record = lab.pulsed_record([(500, 0.04, 0.01), (500, 0.01, 0.04)], 40, 0.3, np.random.default_rng(0))
    [found] = qdot.estimate(record, dt_s=lab.DT_S, system="telegraph")
    assert "pulsed" in warning_codes(found)
    assert 1e4 < found.parameters["gamma_in"].value < 4e4


STEADY = {
    "hum with harmonics": lambda x, noise: x + noise + 0.8 * np.sin(TIMES / 90) + 0.3 * np.sin(TIMES / 30),
    "hum on the sensor's gain": lambda x, noise: (
        x * (1 + 0.25 * np.sin(TIMES / 90)) + noise + 0.5 * np.sin(TIMES / 90)
    ),
    "bursts of noise": lambda x, noise: x + noise * np.where(TIMES % 700 < 200, 1.5, 1),
}


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_dot_under_a_periodic_disturbance_keeps_its_rates(name):
    rng = np.random.default_rng(0)
    trace = STEADY[name](-lab.telegraph(0.01, 0.02, len(TIMES), rng), rng.normal(0, 0.15, len(TIMES)))
    [found] = qdot.estimate(trace, dt_s=lab.DT_S, system="telegraph")
    assert "pulsed" not in warning_codes(found)
    assert found.parameters["gamma_in"].value == pytest.approx(1e4, rel=0.2)


@pytest.mark.parametrize("pool", [True, False])
def test_steps_that_all_shots_share_are_named(pool):
    shots = lab.t1_shots([150] * 30, 0.3, np.random.default_rng(0))[0]
    found = qdot.estimate(shots, dt_s=lab.DT_S, pool=pool)
    assert [(each.parameters, microseconds(each)) for each in found] == [({}, [100, 250])] * (
        1 if pool else 30
    )


def test_new_rates_in_all_shots_are_noticed_without_any_shift_of_the_sensor():
    rng = np.random.default_rng(0)
    shots = [lab.pulsed_record([(400, 0.005, 0.05), (400, 0.05, 0.005)], 1, 0.3, rng) for _ in range(100)]
    [found] = qdot.estimate(shots, dt_s=lab.DT_S, pool=True)
    assert microseconds(found) == [pytest.approx(400, abs=35)]


def test_shots_that_begin_on_the_edge_of_a_pulse_are_warned_of_until_that_is_cut_off():
    rng = np.random.default_rng(0)
    shots = np.array([lab.pulsed_record([(100, 0.05, 0)], 1, 0.2, rng) for _ in range(60)])
    shots[:, 0] = shots[:, -1]  # The sensor has not yet moved, and shows what looks like the other level.
    [whole], [cut] = (qdot.estimate(each, dt_s=lab.DT_S, pool=True) for each in (shots, shots[:, 2:]))
    assert "begin on the edge" in text_of(whole, "pulsed")
    assert "pulsed" not in warning_codes(cut)
    assert cut.parameters["gamma_in"].value == pytest.approx(5e4, rel=0.3)


def test_shots_that_relax_from_a_common_start_are_not_pulsed():
    rng = np.random.default_rng(0)
    shots = [lab.pulsed_record([(200, 0.05, 0)], 1, 0.2, rng) + rng.normal(0, 0.05) for _ in range(200)]
    [found] = qdot.estimate(shots, dt_s=lab.DT_S, pool=True)
    assert not {"pulsed", "moving_baseline"} & set(warning_codes(found))
    assert found.parameters["gamma_in"].value == pytest.approx(5e4, rel=0.2)
