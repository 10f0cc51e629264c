"""A trace that shows no tunnelling between its levels gives no rates."""

import re

import numpy as np
import pytest
from fit.shared import DT_S, fitted, warned
from scipy.signal import butter, lfilter
from support import text_of, warning_codes

from qdot_lightning.fit import fit_trace

TIMES = np.arange(4000)
WHITE = np.random.default_rng(0).standard_normal(len(TIMES))
HOPELESS = {
    "empty": (np.empty(0), "too_short"),
    "short": (WHITE[:5], "too_short"),
    "constant": (np.full(1000, 7, dtype=np.uint8), "no_levels"),
    "white": (WHITE, "no_levels"),
    "random_walk": (np.cumsum(WHITE), "no_levels"),
    "filtered": (lfilter(*butter(6, 0.05), WHITE), "no_levels"),
    "heavy_tailed": (np.random.default_rng(0).standard_cauchy(4000), "no_levels"),
    "digitiser_flicker": (np.round(0.15 * lfilter([1], [1, -0.95], WHITE)), "no_levels"),
    "sine": (np.sin(TIMES / 30), "no_levels"),
    "ramp": (TIMES, "no_levels"),
    "one_step": ((TIMES > 1500) + 0.1 * WHITE, "few_events"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", HOPELESS)
def test_a_trace_without_tunnelling_gives_a_reason_and_no_rates(name):
    samples, code = HOPELESS[name]
    estimate = fit_trace(samples, DT_S).estimate
    assert estimate.parameters == {}
    assert warning_codes(estimate)[0] == code


@pytest.mark.filterwarnings("error")
def test_a_square_wave_is_subtracted_as_hum_and_its_frequency_is_given():
    estimate = fit_trace(TIMES // 90 % 2 + 0.1 * WHITE, DT_S).estimate
    assert (estimate.parameters, warning_codes(estimate)[0]) == ({}, "no_levels")
    noted_hz = float(re.search(r"(\S+) Hz", text_of(estimate, "no_levels"))[1])
    assert noted_hz == pytest.approx(1 / (180 * DT_S), rel=0.005)


@pytest.mark.finds("periodic")
def test_a_square_wave_of_too_few_periods_to_subtract_is_told_by_its_equal_dwells():
    estimate = fit_trace(TIMES // 700 % 2 + 0.1 * WHITE, DT_S, system="telegraph").estimate
    assert (warning_codes(estimate), estimate.parameters) == (["periodic"], {})
    unequal = np.searchsorted([300, 1500, 1900, 2100, 3500], TIMES) % 2
    assert warned(unequal + 0.1 * WHITE, system="telegraph") == ["few_events"]


@pytest.mark.finds("no_levels")
def test_levels_that_the_trace_lacks_give_no_rates():
    estimate = fitted("double_dot", {"gamma_in": 2, "gamma_out": 3}, 100, made_by="telegraph")
    assert estimate.parameters == {}
    assert warning_codes(estimate)[0] == "no_levels"
    assert "three" in text_of(estimate, "no_levels")
