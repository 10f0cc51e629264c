import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

from qdot_lightning.physics.levels import across_gap, reachable, widest_gap


def test_a_state_is_reachable_if_the_shortest_path_to_it_is_finite():
    chain = np.eye(12, k=1, dtype=bool)
    for leads in (chain, *(np.random.default_rng(0).random((20, 6, 6)) < 0.2)):
        np.testing.assert_array_equal(reachable(leads), np.isfinite(shortest_path(leads)))


def test_the_widest_gap_is_found_whether_the_signal_rises_or_falls():
    signals = np.array([0.0, 1.0, 4.0, 4.5])
    assert widest_gap(signals) == widest_gap(-signals) == 2


def test_the_rates_across_a_gap_weigh_each_level_by_its_share_of_its_side():
    occupations, rates = np.array([[0.2, 0.6, 0.2]]), np.array([[[0, 9, 4], [7, 0, 8], [1, 2, 0]]])
    assert across_gap(occupations, rates, 2)[0] == pytest.approx([4 / 4 + 8 * 3 / 4, 1 + 2])
