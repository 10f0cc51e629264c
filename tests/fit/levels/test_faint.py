"""Jumps that nobody can see get rates if the whole trace favours them over Gaussian noise."""

import re

import numpy as np
import pytest
from fit.shared import DT_S, assert_all_near
from scipy.signal import lfilter
from support import text_of, warning_codes

from qdot_lightning.fit import fit_trace

TRUTH = {"gamma_in": 4, "gamma_out": 2}
CORNER_HZ = 6e6 / (2 * np.pi)


def corner_hz(text):
    return float(re.search(r"corner at (\S+) Hz", text)[1])


@pytest.mark.parametrize("kept", [0, pytest.param(0.5, marks=pytest.mark.slow)], ids=["white", "filtered"])
def test_a_step_of_a_third_of_the_noise_gets_its_rates(dot, kept):
    clean, rng = dot("telegraph", TRUTH.values(), 600_000)
    estimate = fit_trace(lfilter([1], [1, -kept], clean + rng.normal(0, 3, len(clean))), DT_S).estimate
    assert warning_codes(estimate) == ["faint"]
    assert_all_near(estimate, TRUTH, widest=1.6)


@pytest.mark.slow
def test_the_faint_reference_trace_gets_its_rates(reference):
    estimate = fit_trace(np.load(reference / "levels/faint.npy"), DT_S).estimate
    assert [rate.value for rate in estimate.parameters.values()] == pytest.approx([3.99e6, 1.96e6], rel=0.06)


@pytest.mark.finds("may_be_noise")
def test_a_trace_that_cannot_tell_gives_its_corner_and_rates_only_for_a_given_system(dot):
    clean, rng = dot("telegraph", TRUTH.values(), 100_000)
    trace = clean + rng.normal(0, 4.5, len(clean))
    unasked, asked = (fit_trace(trace, DT_S, system=system).estimate for system in ("auto", "telegraph"))
    assert (unasked.parameters, warning_codes(unasked)) == ({}, ["no_levels"])
    assert "cannot tell" in text_of(unasked, "no_levels")
    assert corner_hz(text_of(unasked, "no_levels")) == pytest.approx(CORNER_HZ, rel=0.35)
    assert warning_codes(asked) == ["may_be_noise", "faint"]
    assert_all_near(asked, TRUTH, widest=8)


@pytest.mark.parametrize(
    "white", ["standard_normal", pytest.param("standard_exponential", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("rms", [0.16, pytest.param(1.0, marks=pytest.mark.slow)])
def test_noise_with_the_spectrum_of_jumps_gets_no_rates_even_if_it_is_skewed(white, rms):
    rng, kept = np.random.default_rng(0), np.exp(-0.06)
    slow = lfilter([rms * np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(300_000))
    estimate = fit_trace(slow + getattr(rng, white)(len(slow)), DT_S).estimate
    assert estimate.parameters == {}
    assert corner_hz(text_of(estimate, "no_levels")) == pytest.approx(CORNER_HZ, rel=0.25)


def test_white_noise_has_no_corner_and_gets_no_rates_even_for_a_given_system():
    estimate = fit_trace(np.random.default_rng(0).standard_normal(50_000), DT_S, system="telegraph").estimate
    assert estimate.parameters == {}
    assert "corner" not in text_of(estimate, "no_levels")
