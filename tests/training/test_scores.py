import numpy as np
import pytest

from qdot_lightning.physics.priors import Prior
from qdot_lightning.training.scores import Scores

PRIOR = Prior({"a": [1, 2], "b": [10, 20, 30]})
SCORES = Scores(
    PRIOR,
    [np.array([[0.75, 0.25], [0.95, 0.05]]), np.array([[0.25, 0.75, 0], [0.05, 0, 0.95]])],
    np.array([[1, 10], [1, 30]]),
)


def test_the_figures_match_a_worked_example():
    metrics = SCORES.metrics()
    assert (metrics["fidelity"], metrics["fidelity_a"], metrics["fidelity_b"]) == (0.75, 1, 0.5)
    assert metrics["fidelity_error"] == pytest.approx(0.25)
    assert metrics["distance_mhz"] == pytest.approx((0.25 + 0.05 + 7.5 + 1) / 4)
    assert metrics["loss"] == pytest.approx(-np.log(0.75 * 0.95 * 0.25 * 0.95) / 4)
    assert metrics["calibration_error"] == pytest.approx((0.25 + 0.05) / 2)


def test_confusion_has_the_truth_in_rows():
    assert SCORES.confusion()["b"].tolist() == [[0, 1, 0], [0, 0, 0], [0, 0, 1]]


def test_paired_errors_vanish_for_the_same_estimator():
    assert set(SCORES.minus(SCORES).values()) == {0}


def test_the_distance_histogram_counts_every_trace():
    histogram = SCORES.distance_histogram()
    assert np.take(histogram["edges_mhz"], np.flatnonzero(histogram["counts"])) == pytest.approx(
        [0.5, 3.8], abs=0.14
    )


@pytest.mark.parametrize(
    ("width", "shift", "coverage"), [(1, 0, 0.95), (0.5, 0, 0.673), (2, 0, 1.0), (1, 0.5, 0.921)]
)
def test_ranks_are_uniform_only_for_the_true_posterior(width, shift, coverage):
    prior, rng = Prior({"a": [np.exp(-8), np.exp(8)], "fixed": [2]}, bins=400), np.random.default_rng(1)
    truth = rng.uniform(-3, 3, 2000)
    centres = truth + 0.2 * (rng.normal(size=2000) + shift)
    p = np.exp(-(((np.log(prior.candidates[0]) - centres[:, None]) / (0.2 * width)) ** 2) / 2)
    scores = Scores(
        prior, [p / p.sum(axis=1, keepdims=True), np.ones((2000, 1))], np.c_[np.exp(truth), np.full(2000, 2)]
    )
    [found] = scores.by_parameter().values()
    assert found["coverage"] == pytest.approx(coverage, abs=0.025)
    assert (found["rank_p_value"] > 0.01) == ((width, shift) == (1, 0))
    assert sum(found["rank_counts"]) == 2000
    assert found["rms_error"] == pytest.approx(0.2 * np.hypot(1, shift), rel=0.15)
