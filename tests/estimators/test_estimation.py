import numpy as np
import pytest
from estimators.survey import METHODS
from support import note_codes, text_of, warning_codes

from qdot_lightning import Estimate, QdotError, System, bayes_filter, estimate, load_checkpoint, simulate
from qdot_lightning.estimators.methods.posterior import Summary, gap_for_overall_rates, summarise
from qdot_lightning.physics.priors import Prior

TRUTH = {"omega": 6.4, "gamma_up": 2, "gamma_down": 4}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def values(found):
    return [parameter.value / 1e6 for parameter in found.parameters.values()]


@each_method
def test_good_traces_rarely_raise_a_warning(method):
    assert np.mean([bool(e.warnings) for e in estimate(simulate(100).traces, dt_s=1e-8, **method)]) < 0.05


FOREIGN = {
    "another detector": lambda: simulate(detector="non_markovian").traces,
    "ten times too slow": lambda: (
        simulate(duration_us=500, parameters={k: v / 10 for k, v in TRUTH.items()}).traces
    ),
    "far too fast": lambda: simulate(parameters={"omega": 30, "gamma_up": 20, "gamma_down": 20}).traces,
    "a sine": lambda: 4.5 + np.sin(np.arange(5000) / 20) / 2,
    "noise": lambda: np.random.default_rng(0).normal(4.5, 0.3, 5000),
    "a constant": lambda: np.full(5000, 4.0),
}


@each_method
@pytest.mark.parametrize("case", FOREIGN)
def test_a_trace_unlike_the_model_never_gets_a_quiet_answer(method, case):
    [found] = estimate(FOREIGN[case](), dt_s=1e-8, **method)
    assert found.warnings


@pytest.mark.parametrize("case", ["noise", "a constant"])
def test_the_network_gives_no_parameters_where_there_are_no_levels(case):
    assert estimate(FOREIGN[case](), dt_s=1e-8, checkpoint="markovian")[0].parameters == {}


@pytest.mark.finds("other_units")
def test_the_filter_gives_no_parameters_for_a_trace_in_other_units():
    [found] = estimate(simulate().traces * 1e-9, dt_s=1e-8, method="bayes")
    assert found.parameters == {}
    assert warning_codes(found) == ["other_units"]
    assert "detector=" in text_of(found, "other_units")


@each_method
def test_occupied_high_reads_a_sensor_of_the_other_polarity(method):
    made = simulate(duration_us=500, parameters=TRUTH, detector={"empty_na": 4, "occupied_na": 5})
    [found] = estimate(made.traces, dt_s=1e-8, occupied="high", **method)
    assert values(found) == pytest.approx(list(TRUTH.values()), abs=0.2)


@each_method
def test_a_finer_time_step_gives_the_same_rates(method):
    [found] = estimate(
        simulate(duration_us=500, parameters=TRUTH, dt_us=0.0025).traces, dt_s=2.5e-9, **method
    )
    assert (values(found), found.warnings) == (pytest.approx(list(TRUTH.values()), abs=0.2), [])


def test_a_slightly_different_time_step_rescales_the_rates():
    trace = simulate().traces
    [nominal], [slow] = (estimate(trace, dt_s=dt_s, checkpoint="markovian") for dt_s in (1e-8, 1.01e-8))
    assert np.array(values(slow)) * 1.01 == pytest.approx(values(nominal))


def test_the_network_reads_counts_on_a_large_offset():
    trace = simulate().traces.astype(float)
    [plain], [counts] = (
        estimate(x, dt_s=1e-8, checkpoint="markovian") for x in (trace, (trace * 1e3 + 2e9).astype(int))
    )
    assert values(counts) == pytest.approx(values(plain), abs=0.02)


def test_the_filter_takes_another_grid_and_detector():
    detector = {"shot_noise": False, "sensor_noise_na": 0.02, "empty_na": 0.1, "occupied_na": 0}
    options = {"system": "telegraph", "detector": detector}
    made = simulate(duration_us=5e5, dt_us=10, parameters={"gamma_in": 2e-3, "gamma_out": 4e-3}, **options)
    grid = dict.fromkeys(made.parameter_names, (1e-3, 2e-3, 4e-3))
    [found] = estimate(made.traces, dt_s=1e-5, method="bayes", grid=grid, **options)
    assert (values(found), found.warnings) == (pytest.approx([2e-3, 4e-3]), [])


@pytest.mark.finds("refused", "reading")
def test_a_short_trace_among_others_is_refused_alone():
    times = np.r_[np.arange(100), 1000 + np.arange(4900)] * 1e-8
    np.savetxt("gap.csv", np.c_[times, simulate().traces[0]], delimiter=",", header="time (s),I", comments="")
    short, long = estimate("gap.csv", checkpoint="markovian")
    assert (short.parameters, len(long.parameters), long.index) == ({}, 3, 1)
    assert warning_codes(short) == ["refused"]
    assert "at least 10.24 µs" in text_of(short, "refused")
    assert "reading" in note_codes(long)


def test_an_array_needs_its_time_step():
    with pytest.raises(QdotError, match="dt_s"):
        estimate(np.zeros(100))


def test_intervals_hold_95_percent():
    [grid] = summarise(Prior({"a": [1, 2, 3, 4]}), [np.array([0.02, 0.5, 0.45, 0.03])]).values()
    assert (grid.value, grid.low, grid.high) == pytest.approx((2.49e6, 2e6, 4e6))
    [flat] = summarise(Prior({"a": [1, 100]}, bins=10), [np.full(10, 0.1)]).values()
    assert (flat.low, flat.high) == pytest.approx((100**0.025 * 1e6, 100**0.975 * 1e6))


@each_method
def test_the_rates_between_levels_are_one_over_the_mean_dwells(method):
    [found] = estimate(simulate(duration_us=1000, parameters=TRUTH).traces, dt_s=1e-8, **method)
    leaving = 2 * 6.4**2 / (2 * 6.4**2 + 2**2)
    assert (found.rates[0][0], found.rates[1][1]) == (None, None)
    assert [found.rates[0][1].value, found.rates[1][0].value] == pytest.approx([4e6, leaving * 1e6], rel=0.01)


def test_giving_up_on_candidates_leaves_the_filters_posterior_as_it_is():
    traces, bayes = simulate(3, duration_us=100).traces, bayes_filter()
    found = [
        [p.probabilities for p in e.parameters.values()] for e in estimate(traces, dt_s=1e-8, method="bayes")
    ]
    exact = np.stack(bayes.prior.marginals(bayes.score(traces)), axis=1)
    assert np.array(found) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "share", "code"),
    [
        pytest.param("network", 0.01, "missing_samples", marks=pytest.mark.finds("missing_samples")),
        pytest.param("network", 0.1, "many_missing", marks=pytest.mark.finds("many_missing")),
        ("bayes", 0.3, "missing_samples"),
    ],
)
def test_missing_samples_leave_the_answer_and_are_named(method, share, code):
    trace = simulate(duration_us=500, parameters=TRUTH).traces[0]
    trace[np.random.default_rng(0).random(len(trace)) < share], trace[9000:9300] = np.nan, np.nan
    [found] = estimate(trace, dt_s=1e-8, **METHODS[method])
    assert values(found) == pytest.approx(list(TRUTH.values()), abs=0.3)
    assert code in [each.code for each in found.findings]
    assert len(found.warnings) == (code == "many_missing")


def test_the_network_declines_a_trace_that_is_mostly_missing_and_answers_the_next():
    traces = simulate(2).traces
    traces[0, 100:4000] = np.nan
    broken, whole = estimate(traces, dt_s=1e-8, checkpoint="markovian")
    assert (broken.parameters, broken.findings[-1].code, len(whole.parameters)) == ({}, "many_missing", 3)


def test_a_gpu_gets_a_copy_of_the_network(monkeypatch):
    import torch

    from qdot_lightning.training.checkpoint import Checkpoint

    checkpoint, traces, moved = load_checkpoint("markovian"), simulate(2).traces, []
    expected, on = estimate(traces, dt_s=1e-8, checkpoint=checkpoint), Checkpoint.on
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(Checkpoint, "on", lambda self, device: moved.append(device) or on(self, "cpu"))
    assert estimate(traces, dt_s=1e-8, checkpoint=checkpoint) == expected
    assert moved == ["cuda"]
    assert on(checkpoint, "meta").network.exit.weight.is_meta and not checkpoint.network.exit.weight.is_meta


def test_a_network_for_hidden_states_keeps_the_two_overall_rates():
    states, rates = {"0": 0, "1a": 1, "1b": 1}, {"0_1a": 3, "1a_0": 2, "1a_1b": 1, "1b_1a": 0.5}
    jumps = {f"rate_{name}": dict(zip(("from", "to"), name.split("_"), strict=True)) for name in rates}
    system = System(states=states, jumps=jumps, prior={f"rate_{name}": rate for name, rate in rates.items()})
    summary = Summary(
        system, Prior.of(system), system.parameters, gap_for_overall_rates(system, np.array([5.0, 4.0]))
    )
    [found] = summary(Estimate("network", "telegraph", 1, 1.0, {}), [np.ones((1, 1))] * 4)
    assert list(found.parameters) == ["gamma_in", "gamma_out", *jumps]
    assert values(found)[:2] == pytest.approx([3, 2 / 3])  # a third of the occupied time is spent in 1a


@pytest.mark.finds("more_levels")
def test_a_network_for_three_levels_warns_that_the_overall_rates_cross_one_gap():
    pairs = ("01", "10", "12", "21")
    jumps = {f"rate_{a}_{b}": {"from": a, "to": b} for a, b in pairs}
    system = System(states={"0": 0, "1": 1, "2": 2}, jumps=jumps, prior=dict.fromkeys(jumps, 1))
    gap = gap_for_overall_rates(system, np.array([5.0, 4.8, 4.0]))
    summary = Summary(system, Prior.of(system), system.parameters, gap)
    [found] = summary(Estimate("network", "telegraph", 1, 1.0, {}), [np.ones((1, 1))] * 4)
    assert warning_codes(found) == ["more_levels"]
    assert "levels 1 and 2" in text_of(found, "more_levels")
