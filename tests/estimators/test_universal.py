"""The packaged universal network is tested on traces from the simulator, which it was not trained on."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from support import note_codes, text_of, warning_codes

from qdot_lightning import QdotError, estimate, load_checkpoint, simulate

NETWORK = load_checkpoint("universal")


def telegraph(dwells, n_samples, count=1, **detector):
    """Simulate the two mean dwells in samples of 1 µs, and the paper's step of 3.7σ unless told."""
    detector = {"shot_noise": False, "sensor_noise_na": 0.27} | detector
    rates = {"gamma_in": 1 / dwells[0], "gamma_out": 1 / dwells[1]}
    return simulate(
        count, system="telegraph", parameters=rates, duration_us=n_samples, dt_us=1, detector=detector
    )


def answers(traces, **options):
    return estimate(traces, **{"dt_s": 1e-6, "checkpoint": NETWORK} | options)


def counted(made):
    """Return the rates in 1/s that the first trace's true jumps give."""
    n_samples, share = made.traces.shape[1], made.occupancy[0].mean()
    return np.sum(made.paths.times_us[0] < n_samples) / 2 / (n_samples * np.array([1 - share, share])) * 1e6


def values(found):
    return [parameter.value for parameter in found.parameters.values()]


CASES = {
    "brief dwells": ((4, 6), 8000, {}),
    "rates a hundred times apart": ((800, 8), 100_000, {}),
    "a step of half the noise": ((1500, 800), 200_000, {"sensor_noise_na": 2.0}),
    "very long dwells": ((1e5, 4e4), 3_000_000, {"sensor_noise_na": 2.0}),
    "no noise": ((30, 90), 10_000, {"sensor_noise_na": 0.0}),
    "a steep filter": (
        (300, 150),
        60_000,
        {"response": "butterworth", "time_constant_us": 10, "sensor_noise_na": 1.0},
    ),
    "a detector that is sampled far too fast": (
        (1500, 1500),
        200_000,
        {"response": "bessel", "time_constant_us": 50, "sensor_noise_na": 2.0},
    ),
    "drift and spikes": (
        (40, 80),
        20_000,
        {"drift_na": 1.0, "drift_time_us": 2e4, "spike_na": 3.0, "spike_probability": 1e-3},
    ),
    "hum of three steps": ((40, 80), 20_000, {"hum_na": 3.0, "hum_hz": 9e3}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_rates_are_those_of_the_true_jumps(case):
    dwells, n_samples, detector = CASES[case]
    made = telegraph(dwells, n_samples, **detector)
    [found] = answers(made.traces)
    assert (values(found), warning_codes(found)) == (pytest.approx(counted(made), rel=0.15), [])
    assert [found.rates[0][1], found.rates[1][0]] == list(found.parameters.values())


def test_noise_that_rings_or_comes_in_bursts_is_not_counted():
    ringing = telegraph((40, 80), 100_000, correlated_noise_na=0.3, correlated_noise_ar=[1.936, -0.9604])
    plain, rng = telegraph((40, 80), 100_000), np.random.default_rng(0)
    bursts = (rng.random(500) < 0.1).repeat(200) * rng.normal(size=100_000)
    for made, traces in [(ringing, ringing.traces), (plain, plain.traces + bursts)]:
        assert values(answers(traces)[0]) == pytest.approx(counted(made), rel=0.1)


def test_a_drive_is_told_from_a_detector_that_hides_brief_dwells():
    driven = simulate(10, parameters={"omega": 5, "gamma_up": 4, "gamma_down": 3}, duration_us=400)
    slow = telegraph((40, 80), 100_000, count=5, response="butterworth", time_constant_us=8)
    assert all("may_be_driven" in warning_codes(each) for each in answers(driven.traces))
    assert not any("may_be_driven" in warning_codes(each) for each in answers(slow.traces))


def test_the_intervals_cover_and_narrow_with_the_length():
    made = telegraph(
        (30, 60), 30_000, count=100, response="one_pole", time_constant_us=3, amplifier_noise_na=0.1
    )
    widths = []
    for n_samples in (3000, 30_000):
        ends = np.array(
            [[(p.low, p.high) for p in e.parameters.values()] for e in answers(made.traces[:, :n_samples])]
        )
        assert (
            0.9
            < np.mean((ends[..., 0] < made.parameters * 1e6) & (made.parameters * 1e6 < ends[..., 1]))
            < 0.995
        )
        widths.append(np.log(ends[..., 1] / ends[..., 0]).mean())
    assert 2.2 < widths[0] / widths[1] < 10**0.5


@pytest.mark.finds("treatment", "interval_floor")
def test_the_notes_give_the_cycles_and_say_when_more_length_would_not_help():
    [trace] = telegraph((10, 10), 100_000).traces
    [short], [long] = answers(trace[:2000]), answers(trace)
    assert (note_codes(short), note_codes(long)) == (["treatment"], ["treatment", "interval_floor"])
    assert int(re.search(r"\d+", text_of(long, "treatment"))[0]) == pytest.approx(5000, rel=0.1)


def test_gain_offset_polarity_and_time_step_change_only_what_they_should():
    trace = telegraph((20, 100), 8000).traces[0].astype(float)
    [plain] = answers(trace)
    assert values(answers(1e-15 * trace + 1e-9, dt_s=2.0)[0]) == pytest.approx(
        np.array(values(plain)) / 2e6, rel=1e-3
    )
    assert values(answers(-trace, occupied="high")[0]) == pytest.approx(values(plain), rel=1e-4)


def test_it_never_runs_the_fit_and_jobs_change_nothing(monkeypatch):
    monkeypatch.setattr("qdot_lightning.fit.pipeline._fit", None)
    traces = np.vstack([telegraph((20, 50), 20_000, count=30).traces, simulate(2, duration_us=200).traces])
    assert answers(traces, jobs=1) == answers(traces, jobs=2)


NOISE = np.random.default_rng(0).normal(size=50_000)


@pytest.mark.parametrize(
    "trace", [NOISE, NOISE.cumsum(), NOISE / 9 + np.sin(np.arange(len(NOISE)) / 70), np.full(999, 4.0)],
    ids=["white", "a random walk", "a sine", "a constant"],
)  # fmt: skip
@pytest.mark.finds("no_levels")
def test_a_trace_with_no_jumps_gets_no_rates(trace):
    [found] = answers(trace)
    assert (found.parameters, warning_codes(found)) == ({}, ["no_levels"])


def test_coloured_noise_is_rarely_taken_for_a_dot():
    noise = {"occupied_na": 4.9999, "correlated_noise_na": [0.03, 0.3], "correlated_noise_ar": [0.99]}
    found = answers(telegraph((50, 50), 20_000, count=30, **noise).traces)
    assert all(warning_codes(each) for each in found)
    assert sum(bool(each.parameters) for each in found) <= 1


BLOCKADE = {"gamma_in": 4, "gamma_out": 5, "gamma_block": 0.5, "gamma_unblock": 0.2}
DOUBTFUL = {
    "further_level": lambda: simulate(system="double_dot", duration_us=200).traces,
    "dwell_shape": lambda: simulate(system="blockade", parameters=BLOCKADE, duration_us=500).traces,
    "may_be_driven": lambda: (
        simulate(
            parameters={"omega": 6, "gamma_up": 6, "gamma_down": 3},
            duration_us=300,
            dt_us=0.005,
            detector={"shot_noise": False, "sensor_noise_na": 0.2},
        ).traces
    ),
    "scales_disagree": lambda: sum(telegraph((dwell, dwell), 200_000).traces for dwell in (18, 3000)),
    "few_events": lambda: telegraph((200, 200), 2400).traces,
    "bandwidth": lambda: telegraph((2, 30), 20_000, sensor_noise_na=0.1).traces,
    "faint": lambda: telegraph((20, 20), 4000, sensor_noise_na=0.9).traces,
    "rates_drift": lambda: np.hstack([telegraph((dwell, dwell), 50_000).traces for dwell in (25, 50)]),
}


@pytest.mark.parametrize(
    "code",
    [
        pytest.param("further_level", marks=pytest.mark.finds("further_level")),
        pytest.param("dwell_shape", marks=pytest.mark.finds("dwell_shape")),
        pytest.param("may_be_driven", marks=pytest.mark.finds("may_be_driven")),
        pytest.param("scales_disagree", marks=pytest.mark.finds("scales_disagree")),
        pytest.param("few_events", marks=pytest.mark.finds("few_events")),
        pytest.param("bandwidth", marks=pytest.mark.finds("bandwidth")),
        pytest.param("faint", marks=pytest.mark.finds("faint")),
        pytest.param("rates_drift", marks=pytest.mark.finds("rates_drift")),
    ],
)
def test_what_is_no_plain_telegraph_gets_its_warning(code):
    assert code in warning_codes(answers(DOUBTFUL[code]())[0])


def test_missing_samples_are_mended_and_a_short_trace_is_refused():
    made = telegraph((40, 80), 20_000)
    trace = made.traces[0].copy()
    trace[5000:5100], trace[::301] = np.nan, np.nan
    [found] = answers(trace)
    assert values(found) == pytest.approx(counted(made), rel=0.1)
    assert "missing_samples" in note_codes(found)
    with pytest.raises(QdotError, match=r"has 200 samples and universal\.ckpt needs 256"):
        answers(trace[1:201])
    with pytest.raises(QdotError, match="trained for the telegraph system"):
        answers(trace, system="driven")


@pytest.mark.finds("uneven_steps")
def test_readings_that_take_longer_at_one_level_keep_their_own_times(qdot):
    made = telegraph((120, 240), 60_000)
    kept = np.flatnonzero((made.occupancy[0] < 0.5) | (np.arange(60_000) % 3 == 0))
    np.savetxt(
        "a.csv", np.c_[kept * 1e-6, made.traces[0, kept]], delimiter=",", header="time (s),I", comments=""
    )
    [record] = json.loads(
        qdot("estimate", "a.csv", "--checkpoint", "universal", "--json", "--plot", "a.png")[1]
    )
    assert [p["value"] for p in record["parameters"].values()] == pytest.approx(counted(made), rel=0.12)
    assert "uneven_steps" in [each["code"] for each in record["findings"]]
    assert Path("a.png").exists()


def test_time_stamps_that_only_jitter_change_nothing():
    [trace] = telegraph((30, 60), 20_000, sensor_noise_na=0.8).traces
    times_s = np.cumsum(np.random.default_rng(0).uniform(0.7e-6, 1.3e-6, len(trace)))
    np.savetxt("a.csv", np.c_[times_s, trace], delimiter=",", header="time (s),I", comments="")
    [found] = answers("a.csv", dt_s=None)
    assert values(found) == pytest.approx(values(answers(trace, dt_s=found.dt_s)[0]), rel=1e-4)


measured = pytest.mark.skipif(
    not os.environ.get("QDOT_REFERENCE_DATA"), reason="QDOT_REFERENCE_DATA is not set"
)


@measured
@pytest.mark.parametrize(
    ("name", "dt_s", "reference"),
    [
        ("delft-filtered.npy", 127.99787e-9, [6630, 2290]),
        ("oxford-5198.csv", None, [3.95]),
        ("oxford-5502.csv", None, [3.34]),
    ],
)
def test_measured_traces_give_their_references(name, dt_s, reference):
    """For the Oxford runs, the reference is the rate from high to low, as counted from the owners' states."""
    [found] = answers(Path(os.environ["QDOT_REFERENCE_DATA"], "measured", name), dt_s=dt_s)
    assert values(found)[: len(reference)] == pytest.approx(reference, rel=0.15)


@measured
def test_a_measured_trace_with_nothing_to_find_is_warned_about():
    assert warning_codes(
        answers(Path(os.environ["QDOT_REFERENCE_DATA"], "measured/oxford-5200.csv"), dt_s=None)[0]
    )
