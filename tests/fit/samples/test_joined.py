"""The fit puts uneven steps on an even grid, and pools many traces."""

import numpy as np
import pytest
from fit.shared import DT_S, assert_pooled_near, starting, values
from support import note_codes, text_of, warning_codes

from qdot_lightning.fit import fit_pooled, fit_trace

READ = {
    "analogue": lambda x, rng: x + rng.normal(0, 0.25, x.shape),
    "outcomes": lambda x, rng: rng.random(x.shape) < 0.02 + 0.93 * x,
    "counts": lambda x, rng: rng.poisson(0.5 + 7 * x),
}


@pytest.mark.finds("uneven_steps")
def test_samples_that_take_longer_at_one_level_are_placed_at_their_times(dot):
    clean, rng = dot("telegraph", (1.2, 2), 24_000)
    trace = clean + rng.normal(0, 0.15, len(clean))
    even = fit_trace(trace, DT_S).estimate
    places = np.flatnonzero((clean > 0.5) | (np.arange(len(clean)) % 3 == 0))
    step = np.diff(places).mean()
    fit = fit_trace(trace[places], DT_S * step, times=(places - places[0]) / step)
    assert (warning_codes(fit.estimate), fit.estimate.n_samples) == ([], len(places))
    assert values(fit.estimate) == pytest.approx(values(even), rel=0.08)
    assert "uneven_steps" in note_codes(fit.estimate)
    assert "uneven_steps" not in note_codes(even)
    assert np.mean(np.concatenate(list(fit.probabilities())).argmax(axis=1) == (clean[places] < 0.5)) > 0.99


@pytest.mark.parametrize("read", READ)
def test_shots_of_five_samples_give_the_rates_and_the_start(dot, read):
    clean, rng = dot(starting("telegraph", empty=0.85, occupied=0.15), (6, 9), 5, count=3000)
    estimate = fit_pooled(list(READ[read](clean, rng)), DT_S).estimate
    assert (estimate.system, warning_codes(estimate), estimate.n_samples) == ("telegraph", [], 15_000)
    assert_pooled_near(estimate, gamma_in=6, gamma_out=9)
    empty = np.array([trace["start"]["empty"] for trace in estimate.traces])
    assert empty.mean() == pytest.approx(0.85, abs=0.03)
    assert np.mean((empty > 0.5) == (clean[:, 0] > 0.5)) > 0.93


def test_ragged_traces_with_their_own_offsets_are_one_fit_and_decode_one_by_one(dot):
    clean, rng = dot("telegraph", (1, 2), 900, count=40)
    clean = [trace[: rng.integers(5, 900)] for trace in clean]
    fit = fit_pooled([x + rng.normal(0, 0.1) + rng.normal(0, 0.2, len(x)) for x in clean], DT_S)
    assert warning_codes(fit.estimate) == []
    assert "offsets between the traces" in text_of(fit.estimate, "treatment")
    assert_pooled_near(fit.estimate, gamma_in=1, gamma_out=2)
    decoded = [np.concatenate(list(fit.probabilities(number))).argmax(axis=1) for number in range(len(clean))]
    assert list(map(len, decoded)) == list(map(len, clean))
    assert np.mean(np.concatenate(decoded) == (np.concatenate(clean) < 0.5)) > 0.99


def test_a_drive_shows_in_traces_that_are_each_too_short_for_it(dot):
    clean, rng = dot("driven", (5.2, 3, 3), 400, count=100)
    estimate = fit_pooled(list(READ["analogue"](clean, rng)), DT_S).estimate
    assert (estimate.system, warning_codes(estimate)) == ("driven", [])
    assert_pooled_near(estimate, omega=5.2, gamma_up=3, gamma_down=3)


@pytest.mark.finds("unequal_traces")
def test_short_shots_of_a_slow_and_a_fast_dot_are_warned_of_when_pooled(dot):
    def pooled_warnings(one_mhz, other_mhz):
        one, rng = dot("telegraph", (one_mhz, one_mhz), 40, count=150)
        other, _ = dot("telegraph", (other_mhz, other_mhz), 40, count=150, seed=9)
        shots = np.stack([one, other], axis=1).reshape(-1, 40)  # They alternate, so the rates do not drift.
        return warning_codes(fit_pooled(list(shots + rng.normal(0, 0.15, shots.shape)), DT_S).estimate)

    assert pooled_warnings(2, 20) == ["unequal_traces"]
    assert pooled_warnings(10, 10) == []


def test_shots_of_noise_alone_give_no_rates():
    rng = np.random.default_rng(0)
    for shots in (rng.normal(size=(300, 10)), rng.random((300, 10)) < 0.3, rng.poisson(2, (300, 10))):
        assert fit_pooled(list(shots), DT_S).estimate.parameters == {}
