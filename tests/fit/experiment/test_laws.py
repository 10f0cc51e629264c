"""One likelihood over a sweep gives the unknowns of a law. The traces owe nothing to the package's simulator."""

from dataclasses import replace

import laboratory as lab
import numpy as np
import pytest
from fit.shared import assert_holds
from scipy.optimize import minimize
from scipy.signal import lfilter
from support import note_codes, text_of, warning_codes

import qdot_lightning as qdot
from qdot_lightning.physics.presets import load_system

TRUTH = {"gamma": 3e4, "degeneracy": 2.0, "centre": -0.41, "width": 5e-5}
GATES = -0.41 + np.linspace(-3e-4, 3e-4, 30)
TWO = {
    "states": {"empty": 0, "full": 1},
    "jumps": {"gamma_in": {"from": "empty", "to": "full"}, "gamma_out": {"from": "full", "to": "empty"}},
}


def swept(noise=0.25, seed=0, length=1500, gates=GATES, offsets=0.0, steps=1.0, **changed):
    rates = lab.fermi_rates(gates, **TRUTH | changed)
    return lab.sweep(*rates, length, noise, np.random.default_rng(seed), offsets, steps)


def fitted(traces, system="fermi", conditions=None, **options):
    [found] = qdot.estimate(
        traces, dt_s=lab.DT_S, system=system, conditions=conditions or {"gate": GATES}, **options
    )
    return found


def fermi(**keys):
    return replace(load_system("fermi"), **keys)


def test_a_clean_sweep_gives_the_maximum_and_the_errors_of_counting_its_true_jumps():
    traces, occupied = swept(0.1, length=6000, gamma=6e3)
    full = occupied > 0.5
    jumps = np.array([(np.diff(full.astype(int)) == sign).sum(axis=1) for sign in (1, -1)])
    times = np.array([(~full).sum(axis=1), full.sum(axis=1)]) * lab.DT_S

    def values(x):
        return np.array([6e3 * np.exp(x[0]), 2 * np.exp(x[1]), -0.41 + 5e-5 * x[2], 5e-5 * np.exp(x[3])])

    def cost(x):
        rates = np.array(lab.fermi_rates(GATES, *values(x)))
        starts = np.log(np.where(full[:, 0], *rates) / rates.sum(axis=0))
        return np.sum(rates * times - jumps * np.log(rates)) - starts.sum()

    best = minimize(cost, np.zeros(4))
    steps = 1e-3 * np.eye(4)
    curvature = [
        [
            cost(best.x + a + b) - cost(best.x + a - b) - cost(best.x - a + b) + cost(best.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    covariance = np.linalg.inv(np.array(curvature) / 4e-6)
    errors = np.sqrt(np.diag(covariance))
    found = fitted(traces)
    for name, value, low, high in zip(
        TRUTH, *(values(best.x + z * errors) for z in (0, -1.96, 1.96)), strict=True
    ):
        each = found.parameters[name]
        assert each.value == pytest.approx(value, abs=0.1 * (high - low))
        assert each.high - each.low == pytest.approx(high - low, rel=0.1)
    expected = covariance[0, 1] / errors[0] / errors[1]
    assert found.correlations["gamma"]["degeneracy"] == pytest.approx(expected, abs=0.07)
    assert found.warnings == []


@pytest.mark.finds("offset_slides")
@pytest.mark.parametrize(
    ("width", "occupied", "slide"), [(5e-5, "low", 4), (-5e-5, "low", 4), (5e-5, "high", -3)]
)
def test_the_offset_may_slide_by_several_steps_and_the_gate_may_fill_or_empty_the_dot(width, occupied, slide):
    curved = slide * np.linspace(0, 1, len(GATES)) ** 1.5
    traces, truth = swept(width=width, offsets=curved, steps=1 if occupied == "low" else -1)
    decoded = qdot.decode(
        traces * 1e-9, dt_s=lab.DT_S, system="fermi", conditions={"gate": GATES}, occupied=occupied
    )
    assert_holds(decoded[0].estimate, TRUTH | {"width": width})
    assert decoded[0].estimate.warnings == []
    assert np.mean(np.array([each.states for each in decoded]) == truth.round()) > 0.985


def test_the_order_of_the_traces_does_not_matter():
    traces = swept(offsets=np.linspace(0, 3, len(GATES)))[0]
    order = np.random.default_rng(0).permutation(len(GATES))
    one, other = fitted(traces), fitted(traces[order], conditions={"gate": GATES[order]})
    assert other.parameters["width"].value == pytest.approx(one.parameters["width"].value, rel=0.01)


AWKWARD = {
    "scattered offsets": lambda x, rng: x + rng.normal(0, 0.2, (len(x), 1)),
    "offsets with no order": lambda x, rng: x + rng.normal(0, 1.5, (len(x), 1)),
    "a charge jump": lambda x, rng: x + 0.6 * (np.arange(len(x)) > 12)[:, None],
    "a slow response": lambda x, rng: (
        lfilter([0.4], [1, -0.6], x, zi=0.6 * x[:, :1])[0] + rng.normal(0, 0.1, x.shape)
    ),
    "hum": lambda x, rng: x + 0.6 * np.sin(np.arange(x.shape[1]) / 6 + rng.uniform(0, 7, (len(x), 1))),
    "missing samples": lambda x, rng: np.where(rng.random(x.shape) < 0.1, np.nan, x),
    "spikes": lambda x, rng: x + (rng.random(x.shape) < 0.003) * rng.normal(0, 6, x.shape),
    "counts": lambda x, rng: rng.poisson(np.maximum(14 + 10 * x, 0)),
    "ragged": lambda x, rng: [row[: rng.integers(700, 1500)] for row in x],
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_sensor_leaves_the_law_right(name):
    found = fitted(AWKWARD[name](swept(0.15)[0], np.random.default_rng(1)))
    assert_holds(found, TRUTH)
    assert found.parameters["width"].high < 1.35 * found.parameters["width"].low
    assert found.warnings == []


def test_a_step_that_changes_along_the_sweep_is_followed():
    found = fitted(swept(0.15, steps=np.linspace(0.7, 1.3, len(GATES)))[0])
    assert_holds(found, TRUTH)
    assert "factor of 1." in text_of(found, "step_changes")


def test_traces_that_all_begin_full_do_not_pull_the_centre():
    rng, rates = np.random.default_rng(0), np.repeat(lab.fermi_rates(GATES, **TRUTH), 6, axis=1).T * lab.DT_S
    traces = [-lab.occupancy([(150, {(0, 1): a, (1, 0): b})], 1, (0, 1), rng)[0] for a, b in rates]
    found = fitted(traces + rng.normal(0, 0.2, (len(rates), 150)), conditions={"gate": np.repeat(GATES, 6)})
    assert_holds(found, TRUTH)
    assert "start" in note_codes(found)


@pytest.mark.finds("not_derived")
def test_the_temperature_comes_with_a_lever_arm_and_has_the_widths_interval():
    traces = swept(width=-5e-5)[0]
    assert "lever_arm" in text_of(fitted(traces), "not_derived")
    found = fitted(traces, conditions={"gate": GATES, "lever_arm": "100 meV/V"}).parameters
    kelvin = [
        0.1 * -each / 8.617e-5 for each in (found["width"].value, found["width"].high, found["width"].low)
    ]
    assert [
        found["temperature_k"].value,
        found["temperature_k"].low,
        found["temperature_k"].high,
    ] == pytest.approx(kelvin)
    assert (found["width"].unit, found["gamma"].unit) == ("V", None)


LAWS = {
    "a barrier far from zero": (
        {"conditions": {"x": "mV"}, "unknowns": {"g": "1/s", "scale": "mV", "ratio": 1}},
        {"gamma_in": "g * exp((x + 400) / scale)", "gamma_out": "ratio * gamma_in"},
        np.linspace(-430, -380, 20),
        {"g": 1e4, "scale": 14.0, "ratio": 1.5},
    ),
    "activation": (
        {"conditions": {"x": "K"}, "unknowns": {"attempt": "1/s", "energy": "eV"}},
        {"gamma_out": "attempt * exp(-energy / (8.617e-5 * x))"},
        np.linspace(0.1, 0.25, 20),
        {"attempt": 5e5, "energy": 5e-5, "gamma_in": 2e4},
    ),
    "a power": (
        {"conditions": {"x": "T"}, "unknowns": {"floor": "1/s", "a": "1/s/T^5"}},
        {"gamma_out": "floor + a * x**5"},
        np.linspace(1, 6, 20),
        {"floor": 2e3, "a": 5.0, "gamma_in": 3e4},
    ),
    "a peak": (
        {"conditions": {"x": "GHz"}, "unknowns": {"top": "1/s", "f0": "GHz", "w": "GHz", "floor": "1/s"}},
        {"gamma_out": "floor + top / (1 + ((x - f0) / w)**2)"},
        np.linspace(17.0, 17.1, 40),
        {"top": 3e4, "f0": 17.062, "w": 0.006, "floor": 1e3, "gamma_in": 2e4},
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LAWS)
def test_other_laws_need_no_prior(name):
    keys, laws, x, truth = LAWS[name]
    functions = {"exp": np.exp, "x": x, **truth}
    for parameter, text in laws.items():
        functions[parameter] = eval(text, functions)
    rates = (functions[each] + 0 * x for each in ("gamma_in", "gamma_out"))
    traces = lab.sweep(*rates, 4000, 0.3, np.random.default_rng(0))[0]
    found = fitted(traces, TWO | keys | {"laws": laws}, {"x": x})
    assert_holds(found, truth)
    assert not {"law_contradicted", "not_converged"} & set(warning_codes(found))


def test_a_law_of_two_conditions_gives_a_temperature_that_both_share():
    gates, heater = np.tile(GATES[::2], 2), np.repeat([0.0, 0.2], 15)
    width = np.hypot(0.1, heater) * 8.617e-5 / 0.2
    traces = lab.sweep(*lab.fermi_rates(gates, 3e4, 1, -0.41, width), 2500, 0.25, np.random.default_rng(0))[0]
    u = "0.2 * (centre - gate) / (8.617e-5 * sqrt(t0**2 + heater**2))"
    system = TWO | {
        "conditions": {"gate": "V", "heater": "K"},
        "unknowns": {"gamma": "1/s", "centre": "V", "t0": "K"},
        "laws": {"gamma_in": f"gamma * fermi({u})", "gamma_out": f"gamma * fermi(-{u})"},
    }
    found = fitted(traces, system, {"gate": gates, "heater": heater})
    assert_holds(found, {"gamma": 3e4, "centre": -0.41, "t0": 0.1})
    assert found.warnings == []


@pytest.mark.finds("law_contradicted")
def test_a_background_rate_that_the_law_lacks_gets_a_warning():
    rates = np.array(lab.fermi_rates(GATES, **TRUTH)) + 2500
    found = fitted(lab.sweep(*rates, 6000, 0.25, np.random.default_rng(0))[0])
    assert "law_contradicted" in warning_codes(found)


def test_one_wing_leaves_the_centre_open_and_says_so():
    gates = -0.41 + np.linspace(2.2e-4, 3e-4, len(GATES))
    found = fitted(swept(gates=gates, length=8000)[0], conditions={"gate": gates})
    assert "cannot determine centre" in " ".join(found.warnings)
    assert_holds(found, {"width": 5e-5})


def test_the_prior_fixes_an_unknown_and_a_range_that_is_far_off_is_ignored_with_a_warning():
    traces = swept()[0]
    fixed = fitted(traces, fermi(prior={"degeneracy": 2, "width": ["10 uV", "1 mV"]}))
    assert (fixed.parameters["degeneracy"].low, fixed.parameters["degeneracy"].high, fixed.warnings) == (
        2,
        2,
        [],
    )
    assert_holds(fixed, {"centre": -0.41, "gamma": 3e4})
    ignored = fitted(traces, fermi(prior={"gamma": [1, 6]}))
    assert warning_codes(ignored) == ["outside_prior"]
    assert_holds(ignored, TRUTH)


def test_noise_alone_gives_no_law():
    noise = np.random.default_rng(0).normal(size=(len(GATES), 1500))
    for traces in (noise, lfilter([1], [1, -0.9], noise), np.ones_like(noise)):
        found = fitted(traces + np.linspace(0, 5, len(GATES))[:, None] * traces.std())
        assert (found.parameters, warning_codes(found)[0]) == ({}, "no_levels")


def test_a_third_level_is_noticed():
    other = lab.sweep(np.full(30, 6e2), np.full(30, 1e4), 500, 0, np.random.default_rng(5))[0]
    found = fitted(swept(0.08, length=500)[0] + 0.55 * other)
    assert {"further_level", "moving_baseline"} & set(warning_codes(found))


def test_bins_give_the_rates_against_the_gate_also_where_most_traces_have_no_jump():
    gates = np.repeat(GATES[::3], 12)
    traces = swept(gates=gates, length=600, offsets=np.linspace(0, 2.5, len(gates)))[0]
    found = qdot.estimate(traces, dt_s=lab.DT_S, bins=10, conditions={"gate": gates})
    assert [each.swept["value"] for each in found] == pytest.approx(GATES[::3])
    assert [(each.index, len(each.traces), each.n_samples) for each in found] == [
        (n, 12, 7200) for n in range(10)
    ]
    for each, *rates in zip(found, *lab.fermi_rates(GATES[::3], **TRUTH), strict=True):
        assert_holds(each, dict(zip(("gamma_in", "gamma_out"), rates, strict=True)), sigmas=3.5)
    assert found[0].parameters["gamma_in"].high < 1500
