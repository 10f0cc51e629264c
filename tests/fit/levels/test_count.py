"""With no settings, the fit finds the number of levels."""

import numpy as np
import pytest
from fit.shared import DT_S, assert_near
from scipy.signal import bessel, sosfilt
from support import warning_codes

from qdot_lightning.errors import QdotError
from qdot_lightning.fit import fit_trace


def ladder(n_levels):
    ways = {"load": 1, "unload": -1}
    jumps = {
        k: [{"from": n, "to": n + d} for n in range(n_levels) if 0 <= n + d < n_levels]
        for k, d in ways.items()
    }
    return {"states": {n: n for n in range(n_levels)}, "jumps": jumps}


@pytest.mark.finds("more_levels")
def test_three_levels_give_their_signals_their_rates_and_those_across_the_widest_gap(dot):
    clean, rng = dot("double_dot", (2, 1, 1, 3, 1.5, 0.7), 20_000, (7.0, 6.4, 5.0))
    estimate = fit_trace(clean + rng.normal(0, 0.15, len(clean)), DT_S).estimate
    assert (estimate.system, warning_codes(estimate), estimate.converged) == (
        "three_levels",
        ["more_levels"],
        True,
    )
    assert estimate.levels == pytest.approx([7, 6.4, 5], abs=0.02)
    for (i, j), mhz in {(0, 1): 2, (1, 0): 1, (0, 2): 1, (2, 0): 3, (1, 2): 1.5, (2, 1): 0.7}.items():
        assert_near(estimate.rates[i][j], mhz, widest=2.5)
    assert [row[i] for i, row in enumerate(estimate.rates)] == [None] * 3
    assert list(estimate.parameters) == ["gamma_in", "gamma_out"]
    assert_near(estimate.parameters["gamma_out"], 3.7)


@pytest.mark.parametrize(("n_levels", "noise"), [(3, 0.0), (4, 0.15), (6, 0.12)])
def test_a_ladder_has_its_number_of_levels_and_no_rates_that_skip_one(dot, n_levels, noise):
    clean, rng = dot(ladder(n_levels), (3, 3), 12_000, range(n_levels))
    estimate = fit_trace(clean + noise * rng.standard_normal(len(clean)), DT_S, occupied="high").estimate
    assert estimate.levels == pytest.approx(range(n_levels), abs=0.05)
    assert_near(estimate.rates[1][2], 3, widest=2.5)
    assert estimate.rates[0][2].low < 1e4 < estimate.rates[0][2].high < 1e6


def test_the_number_of_levels_can_be_given_and_the_likelihoods_compared(dot):
    clean, rng = dot(ladder(3), (2, 2), 8000, (0, 0.3, 1.3))
    trace = clean + rng.normal(0, 0.1, len(clean))
    two, three = (fit_trace(trace, DT_S, levels=count).estimate for count in (2, 3))
    assert (len(two.levels), len(three.levels)) == (2, 3)
    assert three.log_likelihood > two.log_likelihood + 100
    # Told the true path, the samples have that of their noise; the fit also pays for some 200 jumps.
    assert -0.35 < three.log_likelihood / len(trace) + np.log(0.1 * np.sqrt(2 * np.pi * np.e)) < 0
    with pytest.raises(QdotError, match="driven has 2 levels"):
        fit_trace(trace, DT_S, levels=3, system="driven")


@pytest.mark.parametrize("second_dot", [(0.1, 1.0), (1.0, 1.0)], ids=["rarely", "often"])
def test_a_third_level_is_noticed(simulate, second_dot):
    quiet = {"shot_noise": False, "amplifier_noise_na": 0.08}
    trace = simulate((1.0, 1.0), 20_000, **quiet)[0] + simulate(second_dot, 20_000, seed=1, **quiet)[0]
    estimate = fit_trace(trace, DT_S).estimate
    assert "more_levels" in warning_codes(estimate)
    assert len(estimate.levels) == 3


def test_the_edges_behind_a_steep_filter_are_no_level_and_its_dead_time_no_drive(dot):
    clean, rng = dot("telegraph", (1, 1), 60_000)
    trace = sosfilt(bessel(4, 0.02, norm="mag", output="sos"), clean + rng.normal(0, 0.6, len(clean)))
    estimate = fit_trace(trace, DT_S).estimate
    assert (estimate.system, len(estimate.levels)) == ("telegraph", 2)
    assert [rate.value for rate in estimate.parameters.values()] == pytest.approx([1e6, 1e6], rel=0.2)


def test_a_jump_of_the_baseline_does_not_make_four_levels(dot):
    clean, rng = dot("telegraph", (2, 3), 20_000)
    trace = clean + rng.normal(0, 0.1, len(clean)) + 2.5 * (np.arange(len(clean)) > 11_000)
    estimate = fit_trace(trace, DT_S).estimate
    assert len(estimate.levels) == 2
    assert_near(estimate.parameters["gamma_out"], 3)


def test_eight_levels_are_found_unasked(dot):
    clean, rng = dot(ladder(8), (8, 8), 15_000, range(8))
    estimate = fit_trace(clean + rng.normal(0, 0.15, len(clean)), DT_S, occupied="high").estimate
    assert estimate.levels == pytest.approx(range(8), abs=0.05)


def test_levels_that_change_every_few_samples_are_found():
    rng = np.random.default_rng(0)
    # Each of four channels opens or closes at random, and the digitiser samples instants.
    level = np.sum(np.cumsum(rng.random((4, 12_000)) < 0.12, axis=1) % 2, axis=0)
    fit = fit_trace(level + rng.normal(0, 0.22, len(level)), DT_S, occupied="high")
    assert fit.estimate.levels == pytest.approx(range(5), abs=0.05)
    assert np.mean(fit.solution.decoding.level == level) > 0.96


def test_nested_levels_on_a_drifting_baseline_are_found(dot):
    (fast, rng), (slow, _) = dot("telegraph", (4, 5), 40_000), dot("telegraph", (0.06, 0.06), 40_000, seed=1)
    trace = fast + 3 * slow + np.sin(np.linspace(0, 7, len(fast))) + rng.normal(0, 0.15, len(fast))
    estimate = fit_trace(trace, DT_S).estimate
    assert np.diff(estimate.levels) == pytest.approx([-1, -2, -1], abs=0.05)
    assert_near(estimate.parameters["gamma_in"], 0.06, widest=4)


SHAPES = {
    "aliased hum": lambda rng, n: 1.3 * np.sin(np.cumsum(rng.normal(0.5, 0.7, n))) + rng.normal(0, 0.4, n),
    "uniform": lambda rng, n: rng.uniform(-1.7, 1.7, n),
    "skewed": lambda rng, n: np.abs(np.convolve(rng.standard_normal(n), [1.2, 1.2], "same")),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_noise_that_is_flat_topped_or_skewed_is_not_two_levels(dot, shape):
    clean, rng = dot("telegraph", (2, 3), 20_000)
    estimate = fit_trace(clean + 0.15 * SHAPES[shape](rng, len(clean)), DT_S).estimate
    assert len(estimate.levels) == 2
    assert_near(estimate.parameters["gamma_out"], 3)


@pytest.mark.parametrize("step", [0.3, 0.6])
def test_fast_sublevels_under_a_slow_switch_are_warned_of_if_two_levels_are_asked_for(dot, step):
    (slow, rng), (fast, _) = dot("telegraph", (0.1, 0.1), 40_000), dot("telegraph", (5, 5), 40_000, seed=1)
    noise = rng.normal(0, 0.1, len(slow))
    assert "further_level" in warning_codes(
        fit_trace(slow + step * fast * slow + noise, DT_S, levels=2).estimate
    )
    assert "further_level" not in warning_codes(fit_trace(slow + noise, DT_S, levels=2).estimate)


@pytest.mark.parametrize("change", [0.35, 0.7])
def test_a_step_that_drops_does_not_make_a_third_level(dot, change):
    clean, rng = dot("telegraph", (2, 3), 40_000)
    gain = np.where(np.arange(len(clean)) > change * len(clean), 0.55, 1)
    estimate = fit_trace(clean * gain + rng.normal(0, 0.1, len(clean)), DT_S).estimate
    assert (len(estimate.levels), warning_codes(estimate)) == (2, [])
