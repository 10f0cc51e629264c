"""The exact posterior as a label.

A trace's true parameters, and even its true jump times, tell more than the trace does, and to a network the surplus is
noise. The Bayes filter's answer has none. It is worked out only for the candidates that the true jumps favour, and the
network is judged only among those, so the choice cannot bias it.
"""

from functools import cached_property

import numpy as np

from qdot_lightning.data.sources import Labelled, Truth, has_joint_classes, relative
from qdot_lightning.likelihood.grid import BayesFilter
from qdot_lightning.physics.simulator import Simulator


def obstacle(simulator: Simulator) -> str | None:
    """Why the filter cannot teach, if so."""
    if not has_joint_classes(simulator.prior):
        return "the prior is continuous, or too large a grid"
    if left_out := simulator.detector.left_out():
        return f"the Bayes filter leaves out {left_out[0]}"
    return None


def is_cheap(simulator: Simulator) -> bool:
    """In white noise the filter costs less than a learning step does. Behind a response it costs five times more."""
    return obstacle(simulator) is None and simulator.detector.white_part() == simulator.detector


class Teacher:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    @cached_property
    def _filter(self) -> BayesFilter:
        """Built in the worker that uses it."""
        simulator = self._simulator
        return BayesFilter(simulator.system, simulator.prior, simulator.detector, simulator.dt_us)

    def __call__(self, drawn: Labelled) -> Truth:
        """The numbers of some candidates for each trace, and their log-likelihoods, both (n, candidates)."""
        ranked = np.argsort(-drawn.truth["jump_log_likelihood"], axis=1, kind="stable")
        favoured = ranked[:, : self._filter.group]
        heights = np.array(
            [self._filter.score_some(*pair) for pair in zip(drawn.traces, favoured, strict=True)]
        )
        return {"taught_candidates": favoured.copy(), "taught_log_likelihood": relative(heights)}
