"""The optimiser and the profile agree with the closed forms for exponential dwells."""

import numpy as np
import pytest
from scipy.optimize import brentq

from qdot_lightning.fit.model.objective import Objective
from qdot_lightning.fit.model.optimise import Effort, maximise
from qdot_lightning.fit.uncertainty.profile import profile_ends


def test_exponential_dwells_give_their_rate_its_error_and_the_ends_of_its_profile():
    dwells = np.random.default_rng(0).exponential(2.0, 1200)

    def log_likelihoods(log_rates, segments):
        each = log_rates[:, 0] - np.exp(log_rates[:, 0]) * dwells[:, None]
        return np.array([part.sum(axis=0) for part in np.array_split(each, segments)])

    objective = Objective(log_likelihoods, len(dwells), np.array([[-20.0], [20.0]]), np.arange(1), 1)
    best = maximise(objective, np.zeros(1), Effort(1e-8))
    assert np.exp(best.coordinates[0]) == pytest.approx(1 / dwells.mean(), rel=1e-4)
    assert best.errors[0] == pytest.approx(1200**-0.5, rel=0.1)
    exact = [brentq(lambda d: 1200 * (np.expm1(d) - d) - 1.96**2 / 2, 0, side) for side in (-1, 1)]
    assert profile_ends(objective, best, 0, 1.96)[:, 0] - best.coordinates[0] == pytest.approx(
        exact, rel=0.01
    )
