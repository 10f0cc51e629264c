from functools import reduce
from operator import add

import numpy as np
import pytest
from scipy.optimize import brentq

from qdot_lightning.fit.model.likelihood import objective_of
from qdot_lightning.fit.model.maximum import fit_model
from qdot_lightning.fit.model.model import Model
from qdot_lightning.fit.model.objective import Objective, Summand
from qdot_lightning.fit.model.optimise import Effort, maximise
from qdot_lightning.fit.uncertainty.profile import profile_end
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.presets import load_system

EXACT = Effort(1e-8)


def wide(count):
    return np.array([[-20.0] * count, [20.0] * count])


def exponential_dwells(dwells, evaluated=None):
    """Return the objective of the logarithm of one rate. The number of rows in each call goes to `evaluated`."""

    def log_likelihoods(rows, segments):
        if evaluated is not None:
            evaluated.append(len(rows))
        each = rows[:, 0] - np.exp(rows[:, 0]) * dwells[:, None]
        return np.array([part.sum(axis=0) for part in np.array_split(each, segments)])

    return Objective((Summand(log_likelihoods, len(dwells)),), wide(1), np.arange(1), 1)


def test_the_sum_of_two_objectives_has_the_maximum_and_the_interval_of_all_their_data():
    dwells = np.random.default_rng(0).exponential(2.0, 1200)
    objective = exponential_dwells(dwells[:200]) + exponential_dwells(dwells[200:])
    best = maximise(objective, np.zeros(1), EXACT)
    assert np.exp(best.coordinates[0]) == pytest.approx(1 / dwells.mean(), rel=1e-4)
    assert best.errors[0] == pytest.approx(1200**-0.5, rel=0.1)
    for z in (-1.96, 1.96):
        exact = brentq(lambda d, z=z: 1200 * (np.expm1(d) - d) - z**2 / 2, 0, z)
        assert profile_end(objective, best, 0, z) - best.coordinates[0] == pytest.approx(exact, rel=0.01)


def test_each_summand_is_evaluated_only_for_the_coordinates_that_it_depends_on():
    rng, evaluated = np.random.default_rng(0), []
    sets = [rng.exponential(1 + number, 400) for number in range(6)]
    summands = [
        exponential_dwells(dwells, evaluated).as_function_of(
            lambda rows, number=number: rows[:, [number]], wide(6), np.array([number]), 6
        )
        for number, dwells in enumerate(sets)
    ]
    start = -np.log([dwells[:50].mean() for dwells in sets])
    best = maximise(reduce(add, summands), start, EXACT.at_most(0))
    assert evaluated == [2] * 6
    best = maximise(reduce(add, summands), best, EXACT)
    assert np.exp(-best.coordinates) == pytest.approx([dwells.mean() for dwells in sets], rel=1e-3)


def test_objectives_with_other_coordinates_do_not_add():
    one = exponential_dwells(np.ones(5))
    with pytest.raises(ValueError, match="same coordinates"):
        one + one.as_function_of(lambda rows: rows[:, :1], wide(2), np.arange(2), 2)


def test_traces_whose_rates_follow_a_law_give_its_unknowns_in_one_fit(dot):
    """The rate in is γ·exp(slope · gate) and the rate out is γ, behind one detector."""
    gates, known = (
        (-1.0, 0.0, 1.0),
        {"theta": 0.02, "baseline": 0.0, "level_offsets": 1.0, "white_variance": 0.1},
    )
    model, summands, alone = Model.of(load_system("telegraph"), known), [], []
    for seed, gate in enumerate(gates):
        clean, rng = dot("telegraph", (3 * np.exp(0.7 * gate), 3), 20_000, signals=(0, 1), seed=seed)
        blocks = Observed.of(clean + rng.normal(0, 0.25, len(clean)))
        alone.append(fit_model(blocks, model))

        def law(rows, gate=gate):
            return np.column_stack([rows[:, 0] + rows[:, 1] * gate, rows[:, 0], rows[:, 2:]])

        summands.append(objective_of(blocks, model).as_function_of(law, model.scales.bounds, model.free, 2))
    best = maximise(reduce(add, summands), np.r_[-4.0, 0.0, model.coordinates[2:]])
    assert np.all(np.abs(best.coordinates[:2] - [np.log(0.03), 0.7]) < 3 * best.errors[:2])
    assert best.errors[0] < 0.6 * min(each.errors[1] for each in alone)
    # Under a law that holds, twice the loss is a χ² with 12 degrees of freedom.
    assert 0 < sum(each.log_likelihood for each in alone) - best.log_likelihood < 17
