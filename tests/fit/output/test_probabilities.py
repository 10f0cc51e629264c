"""A fit gives the probability of each level at every sample."""

import tracemalloc

import numpy as np
import pytest
from fit.shared import DT_S

from qdot_lightning.errors import QdotError
from qdot_lightning.fit import fit_trace


def probabilities(fit):
    return np.concatenate(list(fit.probabilities()))


def test_in_white_noise_every_sample_is_decoded_though_the_fit_averages(dot):
    clean, rng = dot("telegraph", (0.3, 0.5), 70_001)  # which is three pieces
    fit = fit_trace(clean + rng.normal(0, 0.1, len(clean)), DT_S)
    level, truth = probabilities(fit).argmax(axis=1), clean < 0.5
    assert fit.solution.block_samples > 8
    assert np.mean(level == truth) > 0.9995
    assert np.count_nonzero(np.diff(level)) == pytest.approx(np.count_nonzero(np.diff(truth)), abs=3)


def test_the_probabilities_come_true_as_often_as_they_say_also_in_a_gap(dot):
    clean, rng = dot("telegraph", (1, 1.5), 200_000)
    trace = np.where(np.arange(len(clean)) % 500 < 60, np.nan, clean + rng.normal(0, 1.2, len(clean)))
    chances = probabilities(fit_trace(trace, DT_S))
    assert chances.sum(axis=1) == pytest.approx(1, abs=1e-4)
    for low in (0.05, 0.35, 0.65):
        near = (low < chances[:, 1]) & (chances[:, 1] < low + 0.3)
        assert np.mean(clean[near] < 0.5) == pytest.approx(chances[near, 1].mean(), abs=0.06)


def test_correlated_noise_is_not_decoded_as_jumps(simulate):
    options = {"response": "bessel", "time_constant_us": 0.08, "shot_noise": False, "sensor_noise_na": 1.0}
    level = probabilities(fit_trace(simulate((0.1, 0.1), 100_000, **options)[0], DT_S)).argmax(axis=1)
    truth = simulate((0.1, 0.1), 100_000, **options | {"sensor_noise_na": 0.0})[0] < 4.5
    assert 0.8 < np.count_nonzero(np.diff(level)) / np.count_nonzero(np.diff(truth)) < 1.05


@pytest.mark.slow
def test_a_long_trace_is_decoded_in_less_memory_than_its_probabilities_take(dot):
    clean, rng = dot("telegraph", (0.002, 0.002), 6_000_000)
    fit = fit_trace(np.rint(1000 * clean + rng.normal(0, 100, len(clean))).astype(np.int16), DT_S)
    tracemalloc.start()
    occupied = sum(piece[:, 1].sum(dtype=float) for piece in fit.probabilities())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * len(clean)
    assert occupied == pytest.approx(np.sum(1 - clean), rel=1e-3)


def test_noise_alone_has_nothing_to_decode():
    with pytest.raises(QdotError, match="nothing to decode"):
        fit_trace(np.random.default_rng(0).normal(size=500), DT_S).probabilities()
