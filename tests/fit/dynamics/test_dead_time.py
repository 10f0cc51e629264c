"""The fit tells the dead time of a detector from a drive, or says that it cannot."""

import numpy as np
import pytest
from fit.shared import DT_S, NON_MARKOVIAN, warned
from support import warning_codes

from qdot_lightning.fit import fit_trace


@pytest.mark.slow
def test_the_dead_time_of_a_slow_detector_is_not_taken_for_a_drive(simulate):
    traces = simulate((3.0, 3.0), 20_000, count=6, **NON_MARKOVIAN)
    assert {fit_trace(trace, DT_S).estimate.system for trace in traces} == {"telegraph"}


@pytest.mark.finds("dead_time")
def test_a_detector_that_drops_short_dwells_at_both_levels_is_told_from_a_drive():
    rng = np.random.default_rng(0)
    edges = np.cumsum(rng.gamma(2.5, 20, 600))
    trace = np.searchsorted(edges, np.arange(int(edges[-1]))) % 2
    estimate = fit_trace(trace + rng.normal(0, 0.15, len(trace)), DT_S).estimate
    assert estimate.system == "telegraph"
    assert "dead_time" in warning_codes(estimate)


@pytest.mark.finds("short_dwells_missing")
@pytest.mark.parametrize("seed", [0, 1])
def test_an_overdamped_drive_shows_only_as_a_lack_of_short_dwells(simulate, seed):
    # With γ↑ = 4Ω nothing oscillates. The undriven dot has the same mean dwells.
    assert "short_dwells_missing" in warned(simulate((5, 20, 3), 80_000, seed=seed)[0])
    assert warned(simulate((3, 1.11), 80_000, seed=seed)[0]) == []
