"""The fit agrees with the owners of measured traces, and with the known rates of the reference data."""

import numpy as np
import pytest
from support import warning_codes

from qdot_lightning.fit import fit_pooled, fit_trace
from qdot_lightning.io.readers import read_traces


def fit_oxford(reference, run):
    times, samples = np.loadtxt(reference / f"measured/oxford-{run}.csv", delimiter=",", skiprows=1).T
    return fit_trace(samples, np.diff(times).mean())


def test_delft_rates_are_within_ten_percent_of_the_reference(reference):
    estimate = fit_trace(np.load(reference / "measured/delft-filtered.npy"), 127.99787e-9).estimate
    assert (estimate.system, warning_codes(estimate)) == ("telegraph", [])
    assert estimate.parameters["gamma_in"].value == pytest.approx(6630, rel=0.1)
    assert estimate.parameters["gamma_out"].value == pytest.approx(2290, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("run", "rate", "error"), [(5198, 4.23, 1.12), (5502, 3.53, 0.97)])
def test_oxford_rates_and_charges_agree_with_the_owners(reference, run, rate, error):
    fit = fit_oxford(reference, run)
    assert fit.estimate.system == "telegraph"
    assert fit.estimate.parameters["gamma_in"].value == pytest.approx(rate, abs=error)
    occupied = np.repeat(fit.solution.decoding.level, fit.solution.block_samples)
    high = np.load(reference / f"measured/oxford-{run}-high.npy").astype(bool)
    assert np.mean(occupied != high[: len(occupied)]) > 0.8


@pytest.mark.slow
def test_the_oxford_run_with_no_contrast_gives_no_rates(reference):
    estimate = fit_oxford(reference, 5200).estimate
    assert estimate.parameters == {}
    assert warning_codes(estimate)[0] == "no_levels"


@pytest.mark.parametrize(
    ("name", "channel"),
    [
        ("keysight.csv", "1"),
        ("keysight.csv", "2"),
        ("qcodes-gate-sweep.dat", None),
        ("rigol-DS1052E.csv", "CH 2"),
        ("rigol-DS1054Z.csv", "CH2"),
        ("rigol-DS1102E.csv", "CH1"),
        ("rohde-schwarz.csv", None),
    ],
)
def test_other_signals_from_instruments_are_warned_of_and_never_called_driven(reference, name, channel):
    samples = read_traces(reference / "instruments" / name, dt_s=1e-6, channel=channel).traces[0]
    estimate = fit_trace(samples, 1e-6).estimate
    assert warning_codes(estimate)
    assert estimate.system == "telegraph"


def rates(estimate):
    return [rate.value for row in estimate.rates for rate in row if rate]


def agreement(fit, truth):
    return np.mean(np.concatenate([piece.argmax(axis=1) for piece in fit.probabilities()]) == truth)


def test_the_oxford_current_has_three_levels_with_the_owners_states(reference):
    file = np.load(reference / "measured/oxford-5502-current.npz")
    fit = fit_trace(file["current"][:30_000], 16.944e-3, occupied="high")
    assert agreement(fit, file["truth"][:30_000]) > 0.97
    assert np.take(rates(fit.estimate), [0, 1, 2, 4]) == pytest.approx([9.93, 9.03, 5.69, 3.02], rel=0.4)


@pytest.mark.slow
def test_an_ion_channel_that_opens_in_bursts_is_not_driven(reference):
    file = np.load(reference / "kinetics/deepchannel-10.npz")
    fit = fit_trace(file["current"], 1e-4, occupied="high")
    assert fit.estimate.system == "telegraph"
    assert agreement(fit, file["truth"]) > 0.999
    assert "bandwidth" in warning_codes(fit.estimate)
    assert rates(fit.estimate) == pytest.approx([103, 1710], rel=0.45)


@pytest.mark.parametrize(
    ("file", "channel", "dt_s", "expected", "tolerance"),
    [
        ("kinetics/kinsoft-1.npy", None, 0.2, (0.15, 0.22), 0.05),
        ("measured/diraq-even.mat", "measured_states", 1, (0.019, 0.025), 0.05),
        ("measured/superconducting-iq.npz", "I,Q", 1, (0.072, 0.63), 0.25),
        ("faults/short_shots.npy", None, 1e-6, (16_200, 8260), 0.05),
    ],
)
def test_pooled_traces_give_the_reference_rates(reference, file, channel, dt_s, expected, tolerance):
    traces = read_traces(reference / file, dt_s=dt_s, channel=channel, shots=True).traces
    estimate = fit_pooled(traces, dt_s, occupied="high").estimate
    assert rates(estimate) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("name", "khz"),
    {
        "lockin_drive": (6.49, 7.18),
        **dict.fromkeys(("dropouts_zeros", "dropouts_held", "int16_wrap", "phase_wrap"), (5.84, 8.74)),
        **dict.fromkeys(("step_changes_half", "tenfold_clipped"), (6.27, 11.2)),
        "photons": (6.28, 5.81),
    }.items(),
)
def test_traces_with_defects_give_their_known_rates(reference, name, khz):
    estimate = fit_trace(np.load(reference / f"faults/{name}.npy"), 1e-6).estimate
    assert estimate.system == "telegraph"
    assert np.divide(rates(estimate), 1000) == pytest.approx(khz, rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n_samples", "n_levels", "right"),
    [
        ("oxford-5189-current", 40_000, 3, 0.95),
        ("deepchannel-six-levels", None, 6, 0.92),
        ("deepchannel-drifting", 50_000, 6, 0.85),
    ],
)
def test_real_levels_are_counted_and_decoded(reference, name, n_samples, n_levels, right):
    file = np.load(reference / f"levels/{name}.npz")
    fit = fit_trace(file["current"][:n_samples], 1e-4, occupied="high")
    assert len(fit.estimate.levels) == n_levels
    assert agreement(fit, file["truth"][:n_samples]) > right
