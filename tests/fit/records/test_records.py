"""The fit of clicks, of lists of jumps and of traces under back-action."""

import os
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from quantum import mcsolve_clicks, smesolve_records
from support import note_codes, text_of, warning_codes

import qdot_lightning as qdot
from qdot_lightning.physics.presets import load_system

ATOM, QUBIT = {"omega": 8.0, "detuning": 3.0, "gamma": 4.0}, {"omega": 5.0, "gamma_phi": 1.0}
FLUORESCENCE = asdict(load_system("fluorescence")) | {"name": "mine", "prior": {}}


def assert_found(estimate, truth, within):
    """Each true value, in MHz if it is a rate, lies in its interval widened by half, and that is not too wide."""
    for name, value in truth.items():
        found = estimate.parameters[name]
        low, middle, high = np.array([found.low, found.value, found.high]) / (
            1e6 if found.unit is None else 1
        )
        assert middle - 1.5 * (middle - low) <= value <= middle + 1.5 * (high - middle), (name, found)
        assert high - low < 2 * within * abs(value), (name, found)


def clicks_s(duration_us, system="fluorescence", parameters=ATOM, **keys):
    made = qdot.simulate(system=system, parameters=parameters, duration_us=duration_us, dt_us=1, **keys)
    return made.clicks_us[0] / 1e6


def jump_list(system, truth, duration_us, dead_us=0.0):
    """Return rows of a time and a signal. The brief dwells are taken out here, and not by the package."""
    paths = qdot.simulate(system=system, parameters=truth, duration_us=duration_us, dt_us=0.5).paths
    times, rows = np.append(0, paths.times_us[np.isfinite(paths.times_us)]), []
    for time, dwell, level in zip(times, np.diff(times), paths.levels[0], strict=False):
        if dwell >= dead_us and not (rows and rows[-1][1] == -level):
            rows.append((time / 1e6, -level))
    return np.array(rows)


def test_the_clicks_of_mcsolve_give_their_parameters_as_times_as_delays_and_as_counts():
    [times] = mcsolve_clicks(load_system("fluorescence"), list(ATOM.values()), 700, 1, seed=0)
    [timed] = qdot.estimate(times / 1e6, system="fluorescence", events="times")
    [delayed] = qdot.estimate(
        np.diff(times, prepend=0), system="fluorescence", events="delays", time_unit="us"
    )
    [counted] = qdot.estimate(np.histogram(times, 14_000, (0, 700))[0], system="fluorescence", dt_s=5e-8)
    for found in (timed, delayed, counted):
        assert_found(found, ATOM, 0.25)
        assert (found.warnings, list(found.parameters), "sign_unseen" in note_codes(found)) == (
            [],
            list(ATOM),
            True,
        )
    assert timed.log_likelihood == pytest.approx(delayed.log_likelihood)


def test_an_efficiency_is_fitted_and_a_sharp_oscillation_is_found_with_no_prior():
    system = FLUORESCENCE | {"jumps": {"gamma": {"from": "excited", "to": "ground", "detected": "share"}}}
    system["prior"] = {"detuning": 0}
    truth = {"omega": 90.0, "gamma": 2.0, "share": 0.4}
    [found] = qdot.estimate(clicks_s(4000, system, truth), system=system, events="times")
    assert_found(found, truth, 0.25)


def test_dark_counts_and_a_dead_time_are_found_or_taken_as_given():
    detector = {"dark_counts_mhz": 0.2, "dead_time_us": 0.05}
    times = clicks_s(4000, detector=detector)
    [alone] = qdot.estimate(times + 1000, system="fluorescence", events="times")
    assert_found(alone, ATOM | {"dark_counts": 0.2}, 0.3)
    assert "within 50" in text_of(alone, "treatment")
    assert "begins at its first click" in text_of(alone, "reading")
    [told] = qdot.estimate(
        times, system="fluorescence", events="times", detector=detector | {"jitter_us": 1e-3}
    )
    assert_found(told, ATOM, 0.12)
    assert text_of(told, "inexact_detector").endswith("leaves out the jitter")


def test_a_detuning_that_may_be_zero_is_called_an_upper_limit():
    resonant = {"omega": 8, "detuning": 0, "gamma": 4}
    [times_us] = qdot.simulate(system="fluorescence", parameters=resonant, duration_us=300).clicks_us
    [found] = qdot.estimate(times_us / 1e6, system="fluorescence", events="times")
    assert found.parameters["detuning"].low == 0
    assert "detuning may be zero" in text_of(found, "upper_limit")


@pytest.mark.finds("unlike_model")
def test_clicks_of_another_emitter_are_named_as_unlike_the_fit():
    times = clicks_s(3000)
    [found] = qdot.estimate(times[times * 1e6 % 40 < 20], system="fluorescence", events="times")
    assert "unlike_model" in warning_codes(found)


def test_clicks_at_random_or_by_the_clock_are_warned_of():
    [random] = qdot.estimate(
        np.random.default_rng(0).exponential(1e-6, 500), system="fluorescence", events="delays"
    )
    assert any("clicks at random would fit" in text for text in random.warnings)
    [clocked] = qdot.estimate(np.arange(1, 100) * 1.5e-6, system="fluorescence", events="times")
    assert "unlike_model" in warning_codes(clocked)


def test_a_law_over_a_sweep_of_clicks_gives_its_unknowns_and_their_sign():
    system = FLUORESCENCE | {
        "conditions": {"gate": "V"},
        "unknowns": {"centre": "V", "slope": "1/s/V"},
        "laws": {"detuning": "slope * (gate - centre)"},
        "derived": {"saturation": "2 * omega**2 / gamma**2"},
        "prior": {"centre": [-1, 1], "slope": [1e6, 1e8]},
    }
    truth, gates = {"centre": -0.2, "slope": 8e6, "omega": 6.0, "gamma": 4.0}, {"gate": [-1, -0.4, 0.1, 0.8]}
    made = qdot.simulate(system=system, parameters=truth, conditions=gates, duration_us=300, dt_us=1)
    [found] = qdot.estimate(made.clicks_us, system=system, events="times", time_unit="us", conditions=gates)
    assert_found(found, truth | {"saturation": 4.5}, 0.3)
    assert (len(found.traces), found.warnings) == (4, [])


def test_pulsed_counts_give_a_lifetime():
    pump = {"omega": {"couples": ["ground", "excited"], "during": "pump"}}
    system = FLUORESCENCE | {"stages": {"pump": "0.1 us", "decay": "1.9 us"}, "hamiltonian": pump}
    made = qdot.simulate(300, system=system, parameters={"omega": 20, "gamma": 3}, duration_us=4, dt_us=0.02)
    [found] = qdot.estimate(made.traces, system=system, dt_s=2e-8)
    assert_found(found, {"gamma": 3}, 0.15)
    assert found.parameters["omega"].low < 20e6 < found.parameters["omega"].high


@pytest.mark.parametrize(
    ("system", "truth"),
    [
        ("telegraph", {"gamma_in": 2, "gamma_out": 5}),
        ("driven", {"omega": 5.2, "gamma_up": 3, "gamma_down": 3}),
        ("blockade", {"gamma_in": 2, "gamma_out": 4, "gamma_block": 0.4, "gamma_unblock": 0.1}),
        (
            "double_dot",
            {"left_in": 2, "left_out": 1, "right_in": 1, "right_out": 3}
            | dict.fromkeys(["left_to_right", "right_to_left"], 1),
        ),
    ],
)
def test_a_list_of_jumps_gives_any_systems_rates_behind_a_stated_dead_time(system, truth):
    [found] = qdot.estimate(
        jump_list(system, truth, 6000, 0.08), system=system, events="times", dead_time_s=8e-8
    )
    assert_found(found, truth, 0.25)
    assert found.warnings == []


def test_a_list_with_no_dead_time_gives_what_counting_does_and_one_with_an_unstated_one_is_warned_of():
    rows = jump_list("telegraph", {"gamma_in": 2, "gamma_out": 5}, 500)
    [found] = qdot.estimate(rows, events="times")
    dwells = np.diff(rows[:, 0])
    counted = [1 / dwells[rows[:-1, 1] == signal].mean() for signal in (0, -1)]
    assert [each.value for each in found.parameters.values()] == pytest.approx(counted, rel=0.002)
    assert (found.system, found.levels, found.warnings) == ("telegraph", [0, -1], [])
    assert found.rates[1][0] == found.parameters["gamma_out"]
    [blind] = qdot.estimate(
        jump_list("telegraph", {"gamma_in": 2, "gamma_out": 5}, 500, 0.02), events="times"
    )
    assert "dead_time" in warning_codes(blind)


@pytest.mark.finds("open_ends")
def test_short_pooled_runs_of_events_are_warned_of():
    made = qdot.simulate(40, system="fluorescence", parameters=ATOM, duration_us=8)
    [found] = qdot.estimate(made.clicks_us, system="fluorescence", events="times", time_unit="us", pool=True)
    assert "open_ends" in warning_codes(found)


@pytest.mark.skipif("QDOT_REFERENCE_DATA" not in os.environ, reason="needs the measured data")
def test_a_measured_list_of_seven_levels_gives_the_counted_rates_and_a_warning_of_its_decay():
    path = Path(os.environ["QDOT_REFERENCE_DATA"], "experiments/jump-list.csv")
    [found] = qdot.estimate(path, events="times")
    leaving = [sum(rate.value for rate in row if rate) for row in found.rates]
    assert leaving == pytest.approx([297, 119, 2.95, 2.96, 5.88, 10.8, 7.56], rel=0.025)
    assert warning_codes(found) == ["unlike_model"]
    with pytest.raises(qdot.QdotError, match=r'looks like a list of jumps.*events="times"'):
        qdot.estimate(path)


def test_omega_is_found_in_a_record_of_smesolve_where_no_level_can_be_seen():
    [samples], _ = smesolve_records(
        load_system("charge_qubit"), [5, 1], 2.5, 0.02, 5000, 1, seed=0, substeps=2
    )
    [found] = qdot.estimate(3e-9 - 1e-10 * samples, system="charge_qubit", dt_s=2e-8)
    assert_found(found, {"omega": 5}, 0.1)
    assert (found.levels, found.warnings) == (pytest.approx([3e-9, 2.9e-9], abs=2e-11), [])


@pytest.mark.finds("zeno")
def test_the_zeno_regime_leaves_omega_squared_over_the_dephasing():
    detector = {"shot_noise": False, "sensor_noise_na": 0.7}
    made = qdot.simulate(
        system="charge_qubit", parameters={"omega": 6, "gamma_phi": 20}, detector=detector, duration_us=150
    )
    [found] = qdot.estimate(made.traces, system="charge_qubit", dt_s=1e-8)
    assert_found(found, {"omega_squared_over_dephasing": 36 / (10 + 1 / (8 * 0.49 * 0.01))}, 0.35)
    assert "zeno" in warning_codes(found)
    plain = qdot.simulate(system="telegraph", detector=detector | {"sensor_noise_na": 0.02}).traces
    [projected] = qdot.estimate(plain, system="charge_qubit", dt_s=1e-8)
    assert (projected.parameters, warning_codes(projected)) == ({}, ["zeno"])


def test_omega_spans_the_ridge_on_which_a_stronger_dephasing_gives_the_same_hopping():
    made = qdot.simulate(system="charge_qubit", parameters=QUBIT, duration_us=300, seed=1)
    [found] = qdot.estimate(made.traces, system="charge_qubit", dt_s=1e-8)
    omega, gamma_phi, ratio = found.parameters.values()
    # The coherence decays at gamma_phi / 2 at least, so the greatest gamma_phi needs so strong a coupling.
    assert gamma_phi.high > 1e9 and omega.high**2 > ratio.low * gamma_phi.high / 2


def test_the_plot_shows_the_populations_that_the_simulated_sensor_left():
    made = qdot.simulate(system="charge_qubit", parameters=QUBIT, detector="faint", duration_us=300)
    [found] = qdot.estimate(made.traces, system="charge_qubit", dt_s=1e-8)
    [line] = [
        line
        for axes in qdot.plot_estimate(made.traces, found).axes
        for line in axes.lines
        if line.get_label() == "right"
    ]
    assert np.corrcoef(line.get_ydata(), made.occupancy[0, :2000])[0, 1] > 0.97


def test_the_noise_of_an_amplifier_adds_no_dephasing_if_the_fit_is_told_of_it():
    detector = {"occupied_na": 4.8, "amplifier_noise_na": 0.3}
    made = qdot.simulate(
        system="charge_qubit", parameters={"omega": 12, "gamma_phi": 1}, detector=detector, duration_us=400
    )
    untold, told = (
        qdot.estimate(made.traces, system="charge_qubit", dt_s=1e-8, detector=d)[0] for d in (None, detector)
    )
    assert (
        told.parameters["gamma_phi"].low
        < 1e6
        < told.parameters["gamma_phi"].high
        < untold.parameters["gamma_phi"].low
    )


def test_white_noise_gives_no_rates_and_a_memory_is_named_in_one_line():
    [noise] = qdot.estimate(np.random.default_rng(0).normal(size=4000), system="charge_qubit", dt_s=1e-8)
    assert (noise.parameters, warning_codes(noise)) == ({}, ["no_levels"])
    detector = {"occupied_na": 4.9, "response": "one_pole", "time_constant_us": 0.005}
    traces = qdot.simulate(system="charge_qubit", parameters=QUBIT, detector=detector, duration_us=40).traces
    for method in ("fit", "bayes"):
        [found] = qdot.estimate(traces, system="charge_qubit", dt_s=1e-8, detector=detector, method=method)
        assert text_of(found, "inexact_detector").endswith(
            "all but white noise, which is a case for a network"
        )


@pytest.mark.parametrize(
    ("system", "truth", "detector", "keys"),
    [
        ("fluorescence", ATOM, {}, {}),
        ("fluorescence", ATOM, {}, {"dt_s": 1e-8}),
        ("charge_qubit", QUBIT, "faint", {}),
    ],
)
def test_a_plan_gives_the_errors_that_a_fit_then_has(system, truth, detector, keys):
    planned = qdot.plan(system=system, detector=detector, at=truth, duration_s=1e-3, **keys)["parameters"][
        "omega"
    ]
    made = qdot.simulate(system=system, parameters=truth, detector=detector, duration_us=1000)
    found = qdot.estimate(made.traces, system=system, dt_s=1e-8)[0].parameters["omega"]
    assert (found.high - found.low) / 3.92 == pytest.approx(planned["error"], rel=0.2)
