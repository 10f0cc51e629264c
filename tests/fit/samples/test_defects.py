"""The fit allows for missing, held, clipped, wrapped and counted samples."""

import numpy as np
import pytest
from fit.shared import DT_S, values, values_mhz
from support import note_codes, text_of, warning_codes

from qdot_lightning.fit import fit_trace

N = 24_000
TIMES = np.arange(N)
LOST = (TIMES + 400) // 150 % 5 == 0


def held(x):
    return x[np.maximum.accumulate(np.where(LOST, 0, TIMES))]


DEFECTS = {
    "packets of NaN": (lambda x, noise: np.where(LOST, np.nan, x + noise), "missing_samples"),
    "scattered NaN": (lambda x, noise: np.where(TIMES % 3 == 1, np.nan, x + noise), "missing_samples"),
    "zeros at a level": (lambda x, noise: np.where(LOST, 0, x + noise), "held_samples"),
    "zeros far off": (lambda x, noise: np.where(LOST, 0, 4 + x + noise), "held_samples"),
    "held": (lambda x, noise: held(x + noise), "held_samples"),
    "held integers": (lambda x, noise: held(np.rint(40 * (x + noise)).astype(np.int16)), "held_samples"),
    "both rails": (lambda x, noise: np.clip(x + 2 * noise, 0.3, 0.7), "clipped"),
    "a level beyond the rail": (lambda x, noise: np.minimum(x + noise / 3, 0.6), "clipped"),
    "noise beyond both rails": (lambda x, noise: np.clip(x + 5 * noise, 0, 1), "clipped"),
    "over-range": (lambda x, noise: np.where(x + noise > 1.1, np.inf, x + noise), "clipped"),
    "int16": (lambda x, noise: (22_000 + 9000 * (x + noise)).astype(int).astype(np.int16), "wrapped"),
    "degrees": (lambda x, noise: (145 + 30 * (x + noise) + 180) % 360 - 180, "wrapped"),
    "photons": (lambda x, noise: np.random.default_rng(0).poisson(0.1 + 1.4 * x), "counts"),
    "outcomes": (lambda x, noise: x + 2 * noise > 0.5, "counts"),
    "step halves": (lambda x, noise: (x - 0.5) * np.where(TIMES > 10_000, 0.5, 1) + noise, "step_changes"),
    "step fades": (lambda x, noise: x * np.linspace(1, 0.45, N) + noise / 2, "step_changes"),
}
# One defect of each kind is the test of its code.
MARKS = {
    "packets of NaN": pytest.mark.finds("missing_samples"),
    "held": pytest.mark.finds("held_samples"),
    "both rails": pytest.mark.finds("clipped"),
    "degrees": pytest.mark.finds("wrapped"),
    "photons": pytest.mark.finds("counts"),
    "step halves": pytest.mark.finds("step_changes"),
}


@pytest.fixture(scope="module")
def parts(dot):
    """Return a noiseless trace, noise for it, and the rates that are fitted to their sum."""
    clean, rng = dot("telegraph", (1.2, 2), N)
    noise = rng.normal(0, 0.15, N)
    return clean, noise, values(fit_trace(clean + noise, DT_S).estimate)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in DEFECTS])
def test_a_trace_with_a_defect_gives_the_rates_of_the_sound_one_and_a_note(parts, name):
    with_defect, code = DEFECTS[name]
    estimate = fit_trace(with_defect(*parts[:2]), DT_S).estimate
    assert warning_codes(estimate) == []
    assert code in note_codes(estimate)
    assert values(estimate) == pytest.approx(parts[2], rel=0.1)


def test_a_sound_trace_gets_no_note_of_a_defect(parts):
    notes = note_codes(fit_trace(parts[0] + parts[1], DT_S).estimate)
    assert not {code for _, code in DEFECTS.values()} & set(notes)


@pytest.mark.finds("held_at_rail")
@pytest.mark.parametrize("rail", [5.0, -4.0])
def test_runs_at_a_far_rail_are_left_out_with_a_warning_that_they_may_be_a_level(parts, rail):
    clean, noise, expected = parts
    # A further level lies beyond the amplifier's range. Runs of zeros, which `DEFECTS` has, get only a note.
    estimate = fit_trace(np.clip(clean + noise + 2 * rail * LOST, -abs(rail), abs(rail)), DT_S).estimate
    assert warning_codes(estimate) == ["held_at_rail"]
    assert f"{LOST.sum()} samples" in text_of(estimate, "held_at_rail")
    assert values(estimate) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("codes_a_step", [1.8, 4, 12])
def test_a_quiet_level_on_one_code_of_a_digitiser_is_not_taken_for_lost_samples(parts, codes_a_step):
    clean, noise, expected = parts
    estimate = fit_trace(np.rint(100 + codes_a_step * (clean + noise * (0.3 + clean))), DT_S).estimate
    assert "held_samples" not in note_codes(estimate)
    assert values(estimate) == pytest.approx(expected, rel=0.1)


def test_missing_samples_widen_the_intervals_by_what_is_lost(parts):
    whole = parts[0] + parts[1]
    cut = np.where(TIMES // 1000 % 4 > 0, np.nan, whole)
    found = [fit_trace(trace, DT_S).estimate.parameters["gamma_in"] for trace in (whole, cut)]
    assert np.divide(*(np.log(rate.high / rate.low) for rate in found)) == pytest.approx(0.5, rel=0.2)


def test_one_overflowed_sample_changes_nothing(simulate):
    trace = simulate((2.0, 3.0), 10_000)[0]
    glitched = np.where(np.arange(len(trace)) == 77, 9.9e37, trace)
    before, after = (values_mhz(fit_trace(samples, DT_S).estimate) for samples in (trace, glitched))
    assert after == pytest.approx(before, rel=0.04)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "samples", [[np.nan] * 99, [np.inf] * 99, [np.nan] * 95 + [0, 1, 2, 3], [1, np.inf] * 50]
)
def test_a_trace_with_next_to_no_finite_samples_gives_a_reason_and_no_rates(samples):
    estimate = fit_trace(np.array(samples), DT_S).estimate
    assert (estimate.parameters, estimate.findings[0].code) == ({}, "no_levels")
