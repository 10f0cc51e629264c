import numpy as np
import pytest

import qdot_lightning as qdot
from qdot_lightning.likelihood.events import Events
from qdot_lightning.likelihood.jump_lists import listed_events, listed_recursion, resolved
from qdot_lightning.likelihood.jump_times import JumpLikelihood
from qdot_lightning.physics.presets import load_system
from qdot_lightning.physics.priors import Prior


def test_brief_dwells_go_to_the_dwell_before_them():
    times, levels = np.array([0, 5, 5.5, 9, 9.2, 9.4, 12, 20]), np.array([0, 1, 0, 1, 2, 1, 1, 0])
    assert np.array(resolved(times, levels, 1.0)).tolist() == [[0, 9.4, 20], [0, 1, 0]]


@pytest.mark.parametrize("name", ["detuned", "double_dot", "spin_readout"])
def test_with_no_dead_time_a_list_has_the_likelihood_of_exact_jump_times(name):
    system, made = load_system(name), qdot.simulate(system=name, duration_us=300, seed=3)
    count, theta = np.isfinite(made.paths.times_us).sum(), Prior.of(system).joint_candidates[::37]
    levels = made.paths.levels[0, : count + 1].astype(np.int64)
    events = listed_events(np.r_[0, made.paths.times_us[0, :count], 300], np.append(levels, levels[-1]), 0.0)
    ours = listed_recursion(system.equation, theta, 0.0, 300).advance_through(events, np.array([count + 2]))
    # A steady list begins with a jump, and a steady path anywhere.
    exact = JumpLikelihood(system.equation, theta)(made.paths, 300)
    assert ours == pytest.approx(exact, abs=3 if system.equation.is_steady else 1e-4)
    assert np.ptp(exact) > 100 or not system.equation.is_steady


def test_behind_a_dead_time_the_density_of_a_dwell_has_the_exact_sum_and_mean():
    """Colquhoun and Hawkes give the mean of an apparent dwell of a telegraph in closed form."""
    rate, other, dead = 2.0, 5.0, 0.15
    waits = (np.arange(4000) + 0.5) * 0.005
    events = Events(np.c_[0 * waits, waits].ravel(), np.zeros(8000, int), np.tile([0, 2], 4000))
    recursion = listed_recursion(load_system("telegraph").equation, np.array([[rate, other]]), dead, 20)
    masses = np.exp(recursion.advance_through(events, np.arange(2, 8001, 2))[:, 0]) * 0.005
    mean = (1 / rate + 1 / other) * np.exp(other * dead) - 1 / other
    assert [masses.sum(), masses @ waits + dead] == pytest.approx([1, mean], rel=1e-4)
