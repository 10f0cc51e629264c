"""Shots of a pulse sequence give each stage's rates, T1 and the fidelity of the readout."""

from dataclasses import replace

import laboratory as lab
import numpy as np
import pytest
from fit.shared import assert_holds
from scipy.signal import lfilter
from support import text_of, warning_codes

import qdot_lightning as qdot
from qdot_lightning.physics.presets import load_system

WAITS = np.repeat([60, 150, 400], 70)
CONDITIONS = {"wait": WAITS * lab.DT_S, "unload_time": "100 us", "read_time": "200 us"}
TRUTH = {name: value for name, value in lab.T1_RATES.items() if value} | {"t1_s": 2.5e-4}


def shots(noise=0.25, **changed):
    return lab.t1_shots(WAITS, noise, np.random.default_rng(0), **changed)


def every(stride):
    """Return the conditions of the shots `[::stride]`. A misfit must show in few of them, and is slow to fit."""
    return CONDITIONS | {"wait": CONDITIONS["wait"][::stride]}


def two_stages(first, second, **keys):
    ways = {"in": {"from": "empty", "to": "full"}, "out": {"from": "full", "to": "empty"}}
    jumps = {f"{stage}_{way}": term | {"during": stage} for stage in "ab" for way, term in ways.items()}
    return {"states": {"empty": 0, "full": 1}, "stages": {"a": first, "b": second}, "jumps": jumps, **keys}


@pytest.mark.finds("upper_limit")
def test_shots_with_several_waits_give_t1_the_levels_and_a_fidelity_that_comes_true():
    traces, occupied, ups = shots()
    decoded = qdot.decode(traces, dt_s=lab.DT_S, system="spin_t1", conditions=CONDITIONS)
    found = decoded[0].estimate
    assert_holds(found, TRUTH)
    assert (found.warnings, found.parameters["thermal_out"].low) == ([], 0)
    assert (
        np.mean(np.concatenate([each.states for each in decoded]) == np.concatenate(occupied).round()) > 0.99
    )
    called = np.array([each["read"]["up"] > 0.25 for each in found.traces])
    assert found.readout["fidelity"] == pytest.approx(
        (called[ups].mean() + 1 - called[~ups].mean()) / 2, abs=0.04
    )
    assert found.readout["fidelity"] >= found.readout["threshold_fidelity"] - 0.005


@pytest.mark.slow
def test_large_shifts_through_a_slow_response_leave_t1_right():
    rng = np.random.default_rng(1)
    clean = shots(0.0, shifts=(3, -4, 0), steps=(0.6, 0.8, 1))[0]
    traces = [lfilter([0.3], [1, -0.7], x, zi=0.7 * x[:1])[0] + rng.normal(0, 0.12, len(x)) for x in clean]
    [found] = qdot.estimate(traces, dt_s=lab.DT_S, system="spin_t1", conditions=CONDITIONS)
    assert_holds(found, TRUTH)
    assert found.warnings == []


def test_a_system_that_lacks_the_thermal_escape_is_contradicted_and_gives_no_fidelity():
    traces, system = shots(thermal_out=3e3)[0], load_system("spin_t1")
    cold = replace(
        system, jumps={name: terms for name, terms in system.jumps.items() if name != "thermal_out"}
    )
    [right] = qdot.estimate(traces, dt_s=lab.DT_S, system=system, conditions=CONDITIONS)
    [wrong] = qdot.estimate(traces[::3], dt_s=lab.DT_S, system=cold, conditions=every(3))
    assert_holds(right, TRUTH | {"thermal_out": 3e3})
    assert "from down to empty during read" in text_of(wrong, "system_contradicted")
    assert wrong.readout is None
    assert set(warning_codes(right)) <= {"undetermined"}
    assert 0.7 < right.readout["fidelity"] < 0.93


def test_a_stage_of_the_wrong_length_is_noticed():
    wrong = every(7) | {"unload_time": "70 us", "read_time": "230 us"}
    [found] = qdot.estimate(shots()[0][::7], dt_s=lab.DT_S, system="spin_t1", conditions=wrong)
    assert "100 µs" in text_of(found, "pulsed")
    assert found.readout is None


def test_one_wait_cannot_give_t1():
    traces = lab.t1_shots([150] * 60, 0.25, np.random.default_rng(0))[0]
    [found] = qdot.estimate(
        traces, dt_s=lab.DT_S, system="spin_t1", conditions=CONDITIONS | {"wait": "150 us"}
    )
    assert "cannot determine t1_s" in " ".join(found.warnings)


@pytest.mark.parametrize("shifts", [0, (0, 1.0), (0, -2.5)])
def test_one_record_that_repeats_the_sequence_gives_all_four_rates(shifts):
    record = lab.pulsed_record(
        [(700, 0.04, 0.01), (300, 0.01, 0.03)], 40, 0.3, np.random.default_rng(0), shifts
    )
    [found] = qdot.estimate(record, dt_s=lab.DT_S, system=two_stages("700 us", "300 us"))
    assert_holds(found, {"a_in": 4e4, "a_out": 1e4, "b_in": 1e4, "b_out": 3e4})
    assert (found.warnings, found.readout) == ([], None)


def test_a_stage_in_which_the_sensor_is_blind_gets_a_warning():
    rng = np.random.default_rng(0)
    traces = np.array(
        [lab.pulsed_record([(300, 0.03, 0.02), (200, 0.01, 0.03)], 1, 0, rng) for _ in range(60)]
    )
    traces[:, 300:] = 0.4
    [found] = qdot.estimate(
        traces + rng.normal(0, 0.2, traces.shape), dt_s=lab.DT_S, system=two_stages("300 us", "200 us")
    )
    assert_holds(found, {"a_in": 3e4, "a_out": 2e4})
    assert "during b, so do not trust b_in, b_out" in text_of(found, "faint")


def test_a_law_and_stages_go_together():
    fields, waits = np.repeat([2.0, 3.0, 4.0], 100), np.tile(np.repeat([60, 300], 50), 3)
    rng, system = np.random.default_rng(0), load_system("spin_t1")
    traces = [
        lab.t1_shots([wait], 0.25, rng, relaxation=10 * field**5)[0][0]
        for wait, field in zip(waits, fields, strict=True)
    ]
    keys = {"conditions": {**system.conditions, "field": "T"}, "unknowns": {"a": "1/s/T^5"}, "derived": {}}
    system = replace(system, laws={"relaxation": "a * field**5"}, **keys)
    [found] = qdot.estimate(
        traces, dt_s=lab.DT_S, system=system, conditions=CONDITIONS | {"wait": waits * 1e-6, "field": fields}
    )
    assert_holds(found, {"a": 10, "read_out": 4e4})
    assert found.warnings == []


def test_a_drive_that_acts_in_one_stage_gives_its_rabi_frequency():
    """The spin is turned for a time that differs between the shots, and is then read."""
    rng, bursts = np.random.default_rng(0), np.repeat(np.arange(20, 140, 10), 25)
    reading = {(2, 0): 0.05, (0, 1): 0.03}
    ups = rng.random(len(bursts)) < np.sin(0.06 * bursts / 2) ** 2
    reads = (lab.occupancy([(150, reading)], 1 + up, (0, 1, 1), rng)[0] for up in ups)
    traces = [
        rng.normal(0, 0.2, burst + 150) - np.r_[np.ones(burst), read]
        for burst, read in zip(bursts, reads, strict=True)
    ]
    system = {
        "states": {"empty": 0, "down": 1, "up": 1},
        "conditions": {"burst": "us"},
        "stages": {"turn": "burst", "read": "150 us"},
        "hamiltonian": {"omega": {"couples": ["down", "up"], "during": "turn"}},
        "jumps": {
            "out": {"from": "up", "to": "empty", "during": "read"},
            "back": {"from": "empty", "to": "down", "during": "read"},
        },
        "start": {"down": 1},
    }
    [found] = qdot.estimate(traces, dt_s=lab.DT_S, system=system, conditions={"burst": bursts})
    assert_holds(found, {"omega": 6e4, "out": 5e4, "back": 3e4})
    assert found.parameters["omega"].high < 1.1 * found.parameters["omega"].low


def test_thermal_readout_gets_a_fidelity_where_spin_readout_is_contradicted():
    rng, rates = np.random.default_rng(0), {(2, 0): 0.03, (0, 1): 0.025, (1, 0): 0.0015}
    ups = rng.random(300) < 0.4
    traces = rng.normal(0, 0.2, (300, 500)) - [
        lab.occupancy([(500, rates)], 1 + up, (0, 1, 1), rng)[0] for up in ups
    ]
    [right] = qdot.estimate(traces, dt_s=lab.DT_S, system="thermal_readout", pool=True)
    [wrong] = qdot.estimate(traces[:60], dt_s=lab.DT_S, system="spin_readout", pool=True)
    assert_holds(right, {"gamma_out": 3e4, "gamma_in": 2.5e4, "thermal_out": 1.5e3})
    called = np.array([each["start"]["up"] > 0.4 for each in right.traces])
    assert right.readout["fidelity"] == pytest.approx(
        (called[ups].mean() + 1 - called[~ups].mean()) / 2, abs=0.04
    )
    assert warning_codes(right) == ["relaxation_unseen"]
    assert (warning_codes(wrong)[0], wrong.readout) == ("system_contradicted", None)
    # Some of these shots have two blips, which that system cannot make.
    assert [sum(each["start"].values()) for each in wrong.traces] == pytest.approx([1] * 60)


def test_the_filter_pools_the_shots_and_agrees_with_the_truth():
    traces = [5 + each for each in shots(shifts=(0, 0, 0), steps=(1, 1, 1))[0]]
    grid = {name: [value / 1e6] for name, value in lab.T1_RATES.items()}
    grid |= {"relaxation": [0.001, 0.004, 0.016], "read_out": [0.02, 0.04, 0.08]}
    detector = {"shot_noise": False, "amplifier_noise_na": 0.25}
    options = {"method": "bayes", "grid": grid, "detector": detector, "conditions": CONDITIONS}
    [found] = qdot.estimate(traces, dt_s=lab.DT_S, system="spin_t1", **options)
    assert min(found.parameters[name].probabilities[1] for name in ("relaxation", "read_out")) > 0.9
    assert (found.method, len(found.traces), found.rates, found.warnings) == ("bayes", len(WAITS), None, [])


def test_t1_needs_no_sight_of_the_unloading_or_the_loading():
    traces = shots(shifts=(2, -3, 0), steps=(0, 0, 1))[0]
    [found] = qdot.estimate(traces, dt_s=lab.DT_S, system="spin_t1", conditions=CONDITIONS)
    assert_holds(found, {name: TRUTH[name] for name in ("t1_s", "read_out", "read_in")})
    assert set(warning_codes(found)) == {"faint", "undetermined"}
