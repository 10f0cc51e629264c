import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM

from qdot_lightning.fit.levels.quick_hmm import QuickHmm, fit_quick_hmm

START = QuickHmm(np.array([0.3, 1.1, 1.8]), 0.2, 0.02 + 0.94 * np.eye(3), blur=0.0, tracking=0.0)


def three_levels():
    rng = np.random.default_rng(0)
    level = np.cumsum(rng.choice(3, 3000, p=[0.9, 0.07, 0.03])) % 3
    return level, level + rng.normal(0, 0.3, 3000)


def test_the_search_finds_the_hidden_markov_model_that_hmmlearn_does():
    values = three_levels()[1]
    found = fit_quick_hmm(values, START, rounds=50)
    for _ in range(3):  # One fit stops as soon as it is close enough for a proposal.
        found = fit_quick_hmm(values, found.model, rounds=50)
    peer = GaussianHMM(3, "tied", n_iter=50, init_params="")
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), 0.05 + 0.85 * np.eye(3)
    peer.means_, peer.covars_ = np.arange(3.0)[:, None], [[0.1]]
    peer.fit(values[:, None])
    assert found.model.signals == pytest.approx(peer.means_[:, 0], abs=0.005)
    assert found.model.moves == pytest.approx(peer.transmat_, abs=0.004)
    assert found.log_likelihood == pytest.approx(peer.score(values[:, None]), abs=3)
    assert np.mean(found.level == peer.predict_proba(values[:, None]).argmax(axis=1)) > 0.995
    shuffled = GaussianHMM(3, "tied", init_params="")
    shares = np.bincount(found.level) / len(values)
    shuffled.startprob_, shuffled.transmat_ = shares, np.tile(shares, (3, 1))
    shuffled.means_, shuffled.covars_ = peer.means_, peer.covars_[0]
    assert found.persistence == pytest.approx(
        peer.score(values[:, None]) - shuffled.score(values[:, None]), abs=4
    )


def test_a_baseline_that_moves_by_more_than_the_step_is_tracked():
    level, values = three_levels()
    drift = np.linspace(0, 2, len(values))
    found = fit_quick_hmm(values + drift, START._replace(tracking=0.2), rounds=20)
    assert np.mean(found.level == level) > 0.96
    assert np.abs(found.baseline + found.model.signals[0] - drift).max() < 0.25
