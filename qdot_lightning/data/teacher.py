"""The teacher labels a training trace with its exact posterior, which the Bayes filter computes.

A trace's true parameters, and even its true jump times, tell more than the trace does, and to a network the surplus is
noise. The Bayes filter's answer has no such noise. It is worked out only for the candidates that the true jumps favour.
The network is judged only among those, so the choice of candidates cannot bias it.
"""

from functools import cached_property

import numpy as np

from qdot_lightning.data.sources import Labelled, Truth, has_joint_classes, relative_to_best
from qdot_lightning.likelihood.grid import BayesFilter
from qdot_lightning.physics.simulator import Simulator


def obstacle(simulator: Simulator) -> str | None:
    """Return the reason why the Bayes filter cannot label this simulator's traces, or None if it can."""
    if not has_joint_classes(simulator.prior):
        return "the prior is continuous, or too large a grid"
    if simulator.system.stages:
        return "the system has stages"
    if left_out := simulator.detector.left_out(simulator.system):
        return f"the Bayes filter leaves out {left_out[0]}"
    return None


def is_cheap(simulator: Simulator) -> bool:
    """Return whether the Bayes filter can label the traces for less than a learning step costs.

    That is so in white noise. Behind a detector's response, the filter costs five times more. For clicks and for
    back-action, the usual label is then the exact posterior already, or very nearly so.
    """
    is_white = simulator.detector.white_part() == simulator.detector
    return obstacle(simulator) is None and is_white and simulator.system.shows_levels


class Teacher:
    """A `Teacher` scores each trace with the Bayes filter, at the candidates that its true jump times favour."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    @cached_property
    def _filter(self) -> BayesFilter:
        """Build the filter on first use, so that this happens in the worker that needs it."""
        simulator = self._simulator
        return BayesFilter(simulator.system, simulator.prior, simulator.detector, simulator.dt_us)

    def __call__(self, drawn: Labelled) -> Truth:
        """Return the numbers of each trace's favoured candidates and their log-likelihoods, both (n, candidates)."""
        ranked = np.argsort(-drawn.truth["jump_log_likelihood"], axis=1, kind="stable")
        favoured = ranked[:, : self._filter.group]
        scores = [self._filter.score_some(*pair) for pair in zip(drawn.traces, favoured, strict=True)]
        return {
            "taught_candidates": favoured.copy(),
            "taught_log_likelihood": relative_to_best(np.array(scores)),
        }
