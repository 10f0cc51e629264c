import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM

from qdot_lightning.fit.levels.quick_hmm import QuickHmm, fit_quick_hmm


def test_the_search_finds_the_hidden_markov_model_that_hmmlearn_does():
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.choice(3, 3000, p=[0.9, 0.07, 0.03])) % 3 + rng.normal(0, 0.3, 3000)
    log_likelihood, found = fit_quick_hmm(
        values, QuickHmm(np.array([0.3, 1.1, 1.8]), 0.2, np.full((3, 3), 0.02)), blurred=False
    )
    peer = GaussianHMM(3, "tied", n_iter=50, init_params="")
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), 0.05 + 0.85 * np.eye(3)
    peer.means_, peer.covars_ = np.arange(3.0)[:, None], [[0.1]]
    peer.fit(values[:, None])
    assert found.signals == pytest.approx(peer.means_[:, 0], abs=0.005)
    assert found.moves == pytest.approx(peer.transmat_, abs=0.003)
    assert log_likelihood == pytest.approx(peer.score(values[:, None]), abs=2)
