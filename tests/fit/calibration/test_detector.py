"""A calibration recovers the detector behind a trace."""

import json

import numpy as np
import pytest
from fit.shared import DT_S

from qdot_lightning.errors import QdotError
from qdot_lightning.fit import calibrate_trace
from qdot_lightning.physics.detector import Detector

RATES, N_SAMPLES = (0.5, 1.0), 200_000
TRUTH = {
    "shot_noise": False,
    "response": "one_pole",
    "time_constant_us": 0.04,
    "correlated_noise_na": 0.15,
    "correlated_noise_ar": [0.6],
    "drift_na": 0.2,
    "drift_time_us": 40.0,
    "spike_na": 3.0,
    "spike_probability": 1e-3,
    "hum_na": 0.05,
    "hum_hz": 2e5,
}


@pytest.fixture(scope="module")
def trace(simulate):
    return simulate(RATES, N_SAMPLES, **TRUTH)[0]


@pytest.fixture(scope="module")
def calibration(trace):
    return calibrate_trace(trace, DT_S)


def test_the_summary_recovers_the_simulated_detector(calibration):
    summary = json.loads(json.dumps(calibration.summary(), allow_nan=False))
    expected = {
        "empty_level": (5.0, 0.02),
        "occupied_level": (4.0, 0.025),
        "noise_rms": (0.15, 0.05),
        "noise_lag_1_correlation": (0.6, 0.05),
        "response_time_s": (4e-8, 0.2),
        "drift_rms": (0.2, 0.35),
        "drift_time_s": (4e-5, 0.7),
        "spike_rms": (3.0, 0.2),
        "spike_probability_per_sample": (1e-3, 0.3),
        "hum_amplitude": (0.05, 0.15),
        "hum_hz": (2e5, 0.01),
    }
    for name, (value, tolerance) in expected.items():
        assert summary[name] == pytest.approx(value, rel=tolerance), name


def test_a_white_detector_gains_no_disturbances(simulate):
    trace = simulate(RATES, 50_000, shot_noise=False, amplifier_noise_na=0.25)[0]
    config = calibrate_trace(trace, DT_S).detector_config()
    assert set(config) == {"name", "shot_noise", "empty_na", "occupied_na", "amplifier_noise_na"}
    assert config["amplifier_noise_na"] == pytest.approx(0.25, rel=0.02)


def test_integer_counts_reveal_the_digitiser(simulate):
    counts = np.round(8 * simulate(RATES, 20_000)[0]).astype(np.int8)
    assert calibrate_trace(counts, DT_S).detector_config()["digitiser_step_na"] == 1


def typical_changes(trace):
    return [np.median(np.abs(trace[lag:] - trace[:-lag])) for lag in (1, 2, 4, 16)]


def test_the_calibration_reports_subtracted_hum_and_the_noise_under_it(simulate):
    detector = {"shot_noise": False, "amplifier_noise_na": 0.2, "hum_na": 1.5, "hum_hz": 4e6}
    config = calibrate_trace(simulate((0.5, 0.8), 30_000, **detector)[0], DT_S).detector_config()
    for name in ("amplifier_noise_na", "hum_na", "hum_hz"):
        assert config[name] == pytest.approx(detector[name], rel=0.03)


@pytest.mark.parametrize("block_samples", [1, 8])
def test_simulating_the_config_looks_like_the_averaged_trace(simulate, trace, calibration, block_samples):
    averaged = trace.reshape(-1, block_samples).mean(axis=1)
    config = calibration.detector_config(block_samples)
    again = simulate(RATES, len(averaged), seed=1, dt_us=0.01 * block_samples, **config)[0]
    assert typical_changes(again) == pytest.approx(typical_changes(averaged), rel=0.1)


@pytest.fixture(scope="module")
def delft(reference):
    """Return the measured trace and its calibration."""
    trace = np.load(reference / "measured/delft-filtered.npy")
    return trace, calibrate_trace(trace, 127.99787e-9)


@pytest.mark.parametrize("block_samples", [20, 40])
def test_the_delft_detector_survives_the_round_trip(simulate, delft, block_samples):
    trace, calibration = delft
    dt_s = calibration.estimate.dt_s
    averaged = trace[: len(trace) // block_samples * block_samples].reshape(-1, block_samples).mean(axis=1)
    rates = [parameter.value / 1e6 for parameter in calibration.estimate.parameters.values()]
    again = simulate(
        rates, len(averaged), dt_us=dt_s * 1e6 * block_samples, **calibration.detector_config(block_samples)
    )[0]
    assert typical_changes(again) == pytest.approx(typical_changes(averaged), rel=0.1)
    assert np.quantile(again, (0.05, 0.5, 0.95)) == pytest.approx(
        np.quantile(averaged, (0.05, 0.5, 0.95)), abs=3e-3
    )


@pytest.mark.parametrize("spread", [0.2, 5.0])
def test_a_spread_gives_valid_ranges_around_the_measured_values(calibration, spread):
    measured = calibration.detector_config(4)
    ranged = Detector.from_config(json.loads(json.dumps(calibration.detector_config(4, spread)))).to_config()
    for name in ("empty_na", "occupied_na", "time_constant_us", "drift_na", "spike_probability"):
        low, high = ranged[name]
        assert low < measured[name] < high, name


def test_noise_alone_cannot_be_calibrated():
    with pytest.raises(QdotError, match="no two levels"):
        calibrate_trace(np.random.default_rng(0).standard_normal(2000), DT_S)


def test_averaging_over_whole_dwells_is_refused(calibration):
    with pytest.raises(QdotError, match="average fewer"):
        calibration.detector_config(5000)
