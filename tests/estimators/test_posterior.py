import numpy as np
import pytest

from qdot_lightning.estimators.methods.posterior import central
from qdot_lightning.physics.priors import Prior


def test_a_grid_is_checked_at_its_likeliest_candidate_and_a_range_at_its_median():
    marginals = [np.array([[0.3, 0.25, 0.25, 0.2]])]
    assert central(Prior({"gamma": [1, 2, 3, 4]}), marginals).tolist() == [[1]]
    assert central(Prior({"gamma": [1, 4**4]}, bins=4), marginals)[0] == pytest.approx([8])
