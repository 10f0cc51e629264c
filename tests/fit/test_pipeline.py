"""The whole fit finds the rates of a simulated dot, whatever the detector, the units and the length."""

import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from fit.shared import DT_S, NON_MARKOVIAN, errors_in_sigmas, values_mhz, warned
from support import text_of, warning_codes

from qdot_lightning.errors import QdotError
from qdot_lightning.fit import fit_trace

DETECTORS = {
    "noiseless": {"shot_noise": False},
    "faint": {"shot_noise": False, "sensor_noise_na": 1 / 0.35},
    "slow": NON_MARKOVIAN | {"time_constant_us": 0.5},
    "bessel": {"response": "bessel", "time_constant_us": 0.03, "sensor_noise_na": 1.0},
    "correlated": {"correlated_noise_na": 0.3, "correlated_noise_ar": [0.9]},
    "drifting": {"drift_na": 2.0, "drift_time_us": 3000.0, "pink_noise_na": 0.05},
    "spiky": {"spike_na": 4.0, "spike_probability": 0.005},
    "coarse": {"shot_noise": False, "amplifier_noise_na": 0.15, "digitiser_step_na": 0.5},
}


@pytest.mark.parametrize("name", DETECTORS)
def test_telegraph_rates_are_found_without_a_warning_through_any_detector(simulate, name):
    estimate = fit_trace(simulate((0.3, 0.6), 150_000, **DETECTORS[name])[0], DT_S).estimate
    assert (estimate.system, warning_codes(estimate)) == ("telegraph", [])
    assert np.abs(errors_in_sigmas(estimate, (0.3, 0.6))).max() < 3
    assert values_mhz(estimate) == pytest.approx((0.3, 0.6), rel=0.25)


def test_dwells_too_short_to_see_are_allowed_for(simulate):
    trace = simulate((10.0, 20.0), 60_000)[0]
    assert values_mhz(fit_trace(trace, DT_S).estimate) == pytest.approx((10, 20), rel=0.05)


def test_a_digitiser_that_samples_instants_gives_the_rates_of_its_markov_chain():
    rng = np.random.default_rng(0)
    trace = np.cumsum(rng.random(60_000) < 0.1) % 2 + rng.normal(0, 0.1, 60_000)
    rate = -np.log(1 - 2 * 0.1) / 2
    assert values_mhz(fit_trace(trace, 1e-6).estimate) == pytest.approx((rate, rate), rel=0.05)


@pytest.mark.parametrize(
    ("gain", "offset", "dtype"), [(1e-200, 0, float), (1e200, 0, float), (2000, -9000, np.int16)]
)
def test_gain_offset_type_and_time_scale_do_not_matter(simulate, gain, offset, dtype):
    trace = simulate((2.0, 3.0), 10_000)[0]
    changed = fit_trace((gain * trace + offset).astype(dtype), DT_S * 1e7).estimate
    assert values_mhz(changed) * 1e7 == pytest.approx(values_mhz(fit_trace(trace, DT_S).estimate), rel=0.005)


def test_the_occupied_level_decides_which_rate_is_which(simulate):
    trace = simulate((1.0, 4.0), 20_000)[0]
    low, high = (values_mhz(fit_trace(trace, DT_S, occupied=level).estimate) for level in ("low", "high"))
    assert low == pytest.approx((1, 4), rel=0.25)
    assert high == pytest.approx(low[::-1], rel=0.02)


@pytest.mark.finds("treatment")
def test_a_note_gives_the_number_of_cycles(dot):
    clean, rng = dot("telegraph", (0.5, 1), 20_000)
    estimate = fit_trace(clean + rng.normal(0, 0.1, len(clean)), DT_S).estimate
    cycles = float(re.search(r"\d+", text_of(estimate, "treatment"))[0])
    assert cycles == pytest.approx(np.count_nonzero(np.diff(clean > 0.5)) / 2, rel=0.15)


@pytest.mark.finds("too_short")
def test_a_trace_needs_32_samples():
    noise = np.random.default_rng(0).standard_normal(32)
    assert warned(noise[:31]) == ["too_short"]
    assert "too_short" not in warned(noise)


@pytest.mark.slow
def test_a_long_memory_mapped_trace_is_used_whole_without_being_copied(simulate, tmp_path):
    n_samples = 8_000_000
    np.save(tmp_path / "long.npy", (1000 * simulate((0.1, 0.2), n_samples)[0]).astype(np.int16))
    samples = np.load(tmp_path / "long.npy", mmap_mode="r")
    fit_trace(samples[:50_000], DT_S)  # loads the kernels
    tracemalloc.start()
    estimate = fit_trace(samples, DT_S).estimate
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    gamma_in, cycles = estimate.parameters["gamma_in"], n_samples * 0.01 / 15
    assert peak < 4 * n_samples
    assert np.abs(errors_in_sigmas(estimate, (0.1, 0.2))).max() < 3
    assert np.log(gamma_in.high / gamma_in.low) == pytest.approx(3.92 / np.sqrt(cycles), rel=0.15)


@pytest.mark.parametrize("argument", [{"system": "rabi"}, {"occupied": "up"}, {"dt_s": 0.0}])
def test_a_bad_argument_is_named(argument):
    with pytest.raises(QdotError, match=next(iter(argument))):
        fit_trace(np.zeros(100), **{"dt_s": DT_S} | argument)


def test_the_fit_imports_neither_torch_nor_the_slow_parts_of_scipy():
    code = "import sys, qdot_lightning.fit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"torch", "scipy.optimize", "scipy.signal", "scipy.stats"} & set(loaded.split())
