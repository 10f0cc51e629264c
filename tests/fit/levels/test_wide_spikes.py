"""The fit tells wide spikes from the rare dwells of a level."""

import numpy as np
import pytest
from fit.shared import DT_S, values
from support import note_codes, warning_codes

from qdot_lightning.fit import fit_trace

N_SAMPLES = 60_000
TIMES = np.arange(N_SAMPLES)


def spikes(size, width, every):
    return size * ((TIMES + width) % every < width)


@pytest.fixture(scope="module")
def trace(simulate):
    return simulate((0.5, 0.8), N_SAMPLES)[0]


@pytest.fixture(scope="module")
def undisturbed(trace):
    return values(fit_trace(trace, DT_S).estimate)


@pytest.mark.finds("wide_spikes")
@pytest.mark.parametrize(
    "disturbance", [spikes(5, 5, 1900), spikes(-20, 120, 17_000)], ids=["spikes", "dropouts"]
)
def test_wide_spikes_are_not_taken_for_a_level(trace, undisturbed, disturbance):
    estimate = fit_trace(trace + disturbance, DT_S).estimate
    assert warning_codes(estimate) == []
    assert values(estimate) == pytest.approx(undisturbed, rel=0.04)
    assert "wide_spikes" in note_codes(estimate)


def test_rare_short_dwells_are_not_taken_for_spikes(simulate):
    trace = simulate((0.08, 8.0), 40_000, shot_noise=False, amplifier_noise_na=0.1)[0]
    estimate = fit_trace(trace, DT_S).estimate
    assert warning_codes(estimate) == []
    for parameter, truth in zip(estimate.parameters.values(), (0.08e6, 8e6), strict=True):
        assert parameter.low < truth < parameter.high


def test_rare_dwells_beside_a_smaller_telegraph_signal_are_further_levels(simulate):
    rare = simulate((0.08, 8.0), 20_000, shot_noise=False, amplifier_noise_na=0.03)[0]
    small = 0.1 * simulate((0.5, 0.5), 20_000, seed=1, shot_noise=False)[0]
    estimate = fit_trace(rare + small, DT_S).estimate
    assert (warning_codes(estimate)[0], len(estimate.levels)) == ("more_levels", 4)
