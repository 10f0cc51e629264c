"""With no settings, the fit finds the hidden states of a level."""

import numpy as np
import pytest
from fit.shared import DT_S, assert_near
from support import note_codes, warning_codes

from qdot_lightning.fit import fit_trace
from qdot_lightning.fit.levels.hidden_states import _with_dwells
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.rate_matrices import scheme


@pytest.mark.finds("hidden_states")
@pytest.mark.parametrize("truth", [(4, 5, 0.5, 0.2), (25, 20, 1.5, 0.05)], ids=["slow", "within the blocks"])
def test_bursts_give_a_hidden_state_and_the_rate_of_all_their_jumps(dot, truth):
    fill, leave, block, unblock = truth
    clean, rng = dot("blockade", truth, 50_000)
    trace = clean + rng.normal(0, 0.2, len(clean))
    estimate = fit_trace(trace, DT_S).estimate
    assert (estimate.system, warning_codes(estimate)) == ("telegraph", [])
    assert "hidden_states" in note_codes(estimate)
    expected = {"gamma_in": fill, "gamma_out": leave / (1 + block / unblock), "rate_0_1a": fill}
    expected |= {"rate_1a_0": leave, "rate_1a_1b": block, "rate_1b_1a": unblock}
    assert list(estimate.parameters) == list(expected)
    for name, mhz in expected.items():
        assert_near(estimate.parameters[name], mhz, widest=3.5)
    forced = fit_trace(trace, DT_S, system="telegraph").estimate
    assert "dwell_shape" in warning_codes(forced)
    assert forced.parameters["gamma_in"].value == pytest.approx(fill * 1e6, rel=0.3)


def test_a_gateway_and_its_traps_have_the_dwells_of_the_mixture_that_they_are_built_from():
    model = Model.of(
        scheme((1, 2)),
        {"theta": (0.1, 0.2, 0.01, 0.02), "baseline": 0, "level_offsets": 1, "white_variance": 0.1},
    )
    weights, rates, times = np.array([0.6, 0.3, 0.1]), np.array([0.3, 0.04, 0.002]), np.geomspace(1, 2000, 9)
    survival = _with_dwells(model, 1, weights, rates).survival(1, times)
    assert survival == pytest.approx(np.exp(-times[:, None] * rates) @ weights, rel=0.01)
