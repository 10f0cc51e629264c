import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM

from qdot_lightning.fit.levels.quick_hmm import Plain, improved


def test_the_search_finds_the_hidden_markov_model_that_hmmlearn_does():
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.choice(3, 3000, p=[0.9, 0.07, 0.03])) % 3 + rng.normal(0, 0.3, 3000)
    height, found = improved(
        values, Plain(np.array([0.3, 1.1, 1.8]), 0.2, np.full((3, 3), 0.02)), blurred=False
    )
    peer = GaussianHMM(3, "tied", n_iter=50, init_params="")
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), 0.05 + 0.85 * np.eye(3)
    peer.means_, peer.covars_ = np.arange(3.0)[:, None], [[0.1]]
    peer.fit(values[:, None])
    assert found.signals == pytest.approx(peer.means_[:, 0], abs=0.005)
    assert found.moves == pytest.approx(peer.transmat_, abs=0.003)
    assert height == pytest.approx(peer.score(values[:, None]), abs=2)
