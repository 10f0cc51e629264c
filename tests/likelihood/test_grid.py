import tracemalloc
from dataclasses import asdict

import numpy as np
import oracles
import pytest
from scipy import stats
from support import simulator

from qdot_lightning import bayes_filter, simulate
from qdot_lightning.likelihood.jump_times import JumpLikelihood
from qdot_lightning.training.scores import Scores


def candidates(bayes):
    return [dict(zip(bayes.prior.names, row, strict=True)) for row in bayes.prior.joint_candidates]


@pytest.mark.parametrize("slowest", [1, 0.01], ids=["float32", "float64"])
def test_likelihood_evidence_and_populations_match_a_density_matrix_oracle(slowest):
    samples = simulate(duration_us=15, parameters={"omega": 10, "gamma_up": 6, "gamma_down": 6}).traces[0]
    bayes = bayes_filter(grid={"omega": [2, 10], "gamma_up": [4, 6], "gamma_down": [slowest, 6]})
    bayes.update(samples)
    found = [oracles.white_noise(samples, asdict(bayes.system), values) for values in candidates(bayes)]
    totals, populations = map(np.array, zip(*found, strict=True))
    posterior = np.exp(totals - np.logaddexp.reduce(totals))
    # The shape of the occupied fraction is right to order rate · dt, which shows most in hopeless candidates.
    assert bayes.log_likelihood == pytest.approx(totals, abs=0.1)
    assert bayes.posterior.ravel() == pytest.approx(posterior, abs=0.005)
    assert bayes.log_evidence == pytest.approx(np.logaddexp.reduce(totals) - np.log(8), abs=0.06)
    assert bayes.populations == pytest.approx(posterior @ populations, abs=2e-3)


def test_behind_the_slow_detector_the_marginals_are_those_of_an_exact_oracle():
    grid = {"omega": [5.2, 6.4, 7.6], "gamma_up": [2, 3, 4], "gamma_down": [3, 4]}
    traces = simulate(6, duration_us=30, parameters=grid, detector="non_markovian").traces
    bayes = bayes_filter(grid=grid, detector="non_markovian")
    exact = oracles.slow_detector(traces, asdict(bayes.system), candidates(bayes))

    def distance(log_likelihood):
        pairs = zip(*map(bayes.prior.marginals, (log_likelihood, exact)), strict=True)
        return np.mean([np.abs(ours - theirs).sum(axis=1) / 2 for ours, theirs in pairs])

    assert bayes.left_out == []
    assert distance(bayes.score(traces)) < 0.03 < 0.15 < distance(bayes_filter(grid=grid).score(traces))
    assert bayes.score(traces).max(axis=1) == pytest.approx(exact.max(axis=1), abs=1.5)


@pytest.mark.parametrize(
    "keys",
    [
        {"response": "bessel", "time_constant_us": 0.08, "amplifier_noise_na": 0.1},
        {"response": "gaussian", "time_constant_us": 0.08},
        {"pink_noise_na": 0.3},
        {"spike_na": 2, "spike_probability": 0.05},
        {"recorded_noise": np.convolve(np.random.default_rng(0).normal(0, 0.3, 9000), np.ones(4))},
    ],
    ids=["bessel", "gaussian", "pink", "spikes", "recorded"],
)
def test_knowing_the_detector_finds_the_rates_that_the_white_noise_filter_misses(keys):
    options = {"system": "telegraph", "grid": dict.fromkeys(("gamma_in", "gamma_out"), (2, 3, 4.5, 7))}
    made = simulate(8, system="telegraph", parameters=options["grid"], detector=keys)
    prior = bayes_filter(**options).prior
    informed, white = (
        Scores(
            prior, prior.marginals(bayes_filter(detector=each, **options).score(made.traces)), made.parameters
        )
        for each in (keys, "markovian")
    )
    assert informed.metrics()["loss"] < min(0.6, white.metrics()["loss"] / 2)


@pytest.mark.parametrize(("detector", "duration_us"), [("markovian", 700), ("non_markovian", 100)])
def test_giving_up_on_hopeless_candidates_saves_work_and_changes_no_posterior(detector, duration_us):
    trace = simulate(duration_us=duration_us, detector=detector).traces[0]
    bayes = bayes_filter(detector=detector)
    pruned, seconds = bayes.score_own(trace)
    for ours, whole in zip(
        *map(bayes.prior.marginals, (pruned[None], bayes.score(trace[None]))), strict=True
    ):
        assert ours == pytest.approx(whole, abs=1e-3)
    assert seconds < 0.8 * bayes.seconds(len(trace))


@pytest.mark.parametrize("detector", ["markovian", "non_markovian"])
def test_streaming_threads_and_blocks_change_nothing(detector):
    samples = simulate(duration_us=10, detector=detector).traces[0]
    bayes = bayes_filter(grid={"omega": np.linspace(4, 10, 11)}, detector=detector)
    whole = bayes.score(samples[None])[0]
    for piece in np.array_split(samples, 7):
        bayes.update(piece, threads=3)
    assert bayes.log_likelihood == pytest.approx(whole, abs=1e-3)
    paper = bayes_filter(detector=detector).score(samples[None]).reshape(6, 6, 6)
    assert whole.reshape(11, 6, 6)[::2] == pytest.approx(paper, abs=1e-3)


def test_the_filter_is_calibrated_and_near_the_ceiling_from_exact_jump_times():
    model = simulator()
    made = model.simulate(range(1500), 2000)
    found = (
        bayes_filter().score(made.traces),
        JumpLikelihood(model.system.equation, model.prior.joint_candidates)(made.paths, 20),
    )
    bayes, exact = (Scores(model.prior, model.prior.marginals(each), made.parameters) for each in found)
    for scores in (bayes, exact):
        assert scores.calibration_error < 0.025
        entropy = np.mean([stats.entropy(p, axis=1) for p in scores.probabilities])
        assert scores.metrics()["loss"] == pytest.approx(entropy, abs=0.025)
    assert 0 < bayes.minus(exact)["loss"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("detector", "duration_us"), [("markovian", 1e5), ("non_markovian", 2e4)])
def test_millions_of_samples_with_outliers_stay_finite_in_constant_memory(detector, duration_us):
    truth = {"omega": 5.2, "gamma_up": 3, "gamma_down": 3}
    samples = simulate(duration_us=duration_us, parameters=truth, detector=detector).traces[0]
    samples[::9973], samples[5000:5100] = 1e30, -400
    bayes = bayes_filter(
        grid={"omega": [5, 5.2], "gamma_up": [3, 3.2], "gamma_down": [2.8, 3]}, detector=detector
    )
    bayes.update(samples[:10])
    tracemalloc.start()
    bayes.update(samples[10:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(bayes.log_evidence)
    assert bayes.posterior[1, 0, 1] > 0.999
    assert peak < 0.8 * samples.nbytes


@pytest.mark.parametrize("detector", ["markovian", "non_markovian"])
def test_missing_samples_let_time_pass_and_weigh_nothing(detector):
    samples, grid = simulate(duration_us=5, detector=detector).traces[0], {"omega": [4, 9], "gamma_up": [3]}
    bayes = bayes_filter(grid=grid, detector=detector)
    gapped = [np.r_[samples[:250], np.full(gap, np.nan), np.inf, samples[250:]] for gap in (3000, 6000)]
    long, longer, none = bayes.score([*gapped, samples])
    assert long == pytest.approx(longer, abs=0.05)
    assert np.abs(long - none).max() > 0.1
    if detector == "markovian":  # the dot has forgotten, so the halves count as two traces
        assert long == pytest.approx(bayes.score(samples.reshape(2, -1)).sum(axis=0), abs=0.01)


def test_the_filter_says_what_it_leaves_out_of_a_detector():
    left_out = " | ".join(bayes_filter(detector="realistic").left_out)
    assert all(what in left_out for what in ("range of time_constant_us", "1/f noise", "digitiser"))
