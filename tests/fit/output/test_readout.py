"""Pooled shots of a spin readout give each spin and the fidelity."""

import numpy as np
import pytest
from fit.shared import DT_S, starting
from support import warning_codes

from qdot_lightning.fit import fit_pooled


@pytest.mark.finds("relaxation_unseen")
def test_a_readout_gives_each_spin_and_the_fidelity_that_the_true_spins_bear_out(dot):
    up, rng = dot(starting("spin_readout", up=1), (4, 4, 0.4), 128, count=400)
    truth = np.arange(1000) % 5 < 2
    clean = np.zeros((1000, 128))
    clean[truth] = up
    estimate = fit_pooled(list(clean + rng.normal(0, 0.8, clean.shape)), DT_S, system="spin_readout").estimate
    called = np.array([trace["start"]["up"] for trace in estimate.traces]) > 0.4
    fidelity = (called[truth].mean() + 1 - called[~truth].mean()) / 2
    # The eleventh of the spins that relax is not counted against the readout.
    assert estimate.readout["fidelity"] == pytest.approx(fidelity + 0.035, abs=0.03)
    assert 0.7 < estimate.readout["threshold_fidelity"] < estimate.readout["fidelity"]
    assert warning_codes(estimate) == ["relaxation_unseen"]
    for name, mhz in {"gamma_out": 4, "gamma_in": 4, "relaxation": 0.4}.items():
        assert estimate.parameters[name].low < mhz * 1e6 < estimate.parameters[name].high
