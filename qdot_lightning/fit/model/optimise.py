"""The optimiser maximises any objective by Fisher scoring.

A *score* is the slope of the log-likelihood of one short segment of the data. The scores' sum is the whole slope,
and their outer products add up to the Fisher information. So one pass over the data gives a Newton step.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from qdot_lightning.fit.model.coordinates import nudged
from qdot_lightning.fit.model.objective import Objective

_DIFFERENCE = 1e-6  # A slope is measured over this step, which is far above rounding and far below any error.
_SEGMENT_BLOCKS = 4  # A segment has about so many blocks or more.
_MAX_SEGMENTS = 4096  # The scores of so many segments give the information to 2%.
_MAX_MOVE = 1.5  # No coordinate moves further than this in one step.
_RIDGE = 0.05  # Each coordinate gets this much more information, so that one which the data ignore stays put.
_UNFINISHED = 0.5  # A fit has converged if less than this is left, in log-likelihood or in standard errors.
_KEPT_PROMISE = 0.2  # A step that gains less than this share of what it promised is tried shorter.
_BACKTRACK = np.array([0.6, 0.3, 0.1, 0.02])  # These shares of such a step are tried.
_REMEMBERED = 6  # The slopes at so many earlier points correct the curvature,
_SHORT_STEP = 0.6  # if no coordinate moved further than this between them.
_SLACK = 1e-3  # A step may overshoot a bound by this much, and is then simply clipped.
_SAME = 2.0  # Two maxima within so many standard errors in every parameter are one.


class Effort(NamedTuple):
    """The optimiser stops when a step promises less than `tolerance` in log-likelihood, or after `max_steps`."""

    tolerance: float
    max_steps: int = 40

    def at_most(self, max_steps: int) -> "Effort":
        return self._replace(max_steps=max_steps)


# This effort is for a result, which then lies within a fifth of a standard error of the maximum.
FINAL = Effort(0.02)
PROFILE = Effort(0.03, 12)  # This one is for a point on a profile, which starts close to its maximum.
CLOSE = Effort(0.1)  # This one is for a comparison of models that a few units of log-likelihood decide.
RIVAL = Effort(0.2)  # This one is for a rival that a model must beat by ten or more.
GLANCE = Effort(0.3, 8)  # This one is for seeing whether other blocks or another start show anything new.
ROUGH = Effort(0.5)  # This one is for a detector that only has to describe the noise.


@dataclass(frozen=True)
class Maximum:
    """A maximum is the best point found on an objective, with the scores there.

    `scores` has the shape (segments of the data in order, free coordinates). `bounds`, `free` and `n_reported` are
    those of the objective, which is not kept since it holds the data.
    """

    coordinates: np.ndarray
    log_likelihood: float
    scores: np.ndarray
    bounds: np.ndarray
    free: np.ndarray
    n_reported: int

    @cached_property
    def information(self) -> np.ndarray:
        return self.scores.T @ self.scores + _RIDGE * np.eye(len(self.free))

    @cached_property
    def covariance(self) -> np.ndarray:
        """Return the covariance of all free coordinates, so that a rate's error includes the unknown detector."""
        return np.linalg.inv(self.information)

    @property
    def errors(self) -> np.ndarray:
        """Return the standard error of each free coordinate."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def reported(self) -> np.ndarray:
        """Return the indices of the coordinates that are both free and reported. They lead `free`."""
        return self.free[self.free < self.n_reported]

    def distances(self, other: "Maximum") -> np.ndarray:
        """Return how far each `reported` coordinate lies from the other's, in units of the smaller standard error."""
        distances = np.abs(self.coordinates - other.coordinates)[self.free]
        return (distances / np.minimum(self.errors, other.errors))[: len(self.reported)]

    @cached_property
    def converged(self) -> bool:
        """Return whether the next step would leave the reported parameters where they are."""
        move, promise = self.next_step
        to_go = np.abs(move[self.free]) / self.errors
        return promise < _UNFINISHED or bool(np.all(to_go[: len(self.reported)] < _UNFINISHED))

    @cached_property
    def next_step(self) -> tuple[np.ndarray, float]:
        """Return the scoring step in all coordinates, kept within the bounds, and the gain that it promises."""
        return self.step_for(self.information)

    def step_for(self, information: np.ndarray) -> tuple[np.ndarray, float]:
        """Return what `next_step` does, if the log-likelihood has this curvature."""
        slope = self.scores.sum(axis=0)
        here, (low, high) = self.coordinates[self.free], self.bounds[:, self.free]
        least, most = np.maximum(low - here, -_MAX_MOVE), np.minimum(high - here, _MAX_MOVE)
        # Damping only the coordinates that overshoot lets the well-measured ones take their whole step.
        damping = np.zeros(len(slope))
        for _ in range(12):
            step = np.linalg.solve(information + np.diag(damping), slope)
            overshoots = (step < least - _SLACK) | (step > most + _SLACK)
            if not overshoots.any():
                break
            room = np.maximum(np.where(step < 0, -least, most), 1e-6)
            stiffness = 1 / np.diag(np.linalg.inv(information + np.diag(damping)))
            damping += np.where(overshoots, stiffness * (1.05 * np.abs(step) / room - 1), 0)
        step = np.clip(step, least, most)
        move = np.zeros(len(self.coordinates))
        move[self.free] = step
        return move, float(slope @ step - step @ information @ step / 2)

    def after_next_step(self) -> "Maximum":
        """Take the next step on trust, which saves a pass over the data. That is sound only for a small step."""
        move, promise = self.next_step
        return replace(
            self,
            coordinates=self.coordinates + move,
            log_likelihood=self.log_likelihood + promise,
            scores=self.scores - self.scores.mean(axis=0),
        )


_AnyMaximum = TypeVar("_AnyMaximum", bound=Maximum)


def distinct_maxima(maxima: Iterable[_AnyMaximum], behind: float) -> list[_AnyMaximum]:
    """Sort the maxima, the best first. Drop those that repeat a better one, or lie so far `behind` the best."""
    best, *others = sorted(maxima, key=lambda each: -np.nan_to_num(each.log_likelihood, nan=-np.inf))
    kept = [best]
    for each in others:
        may_win = each.log_likelihood > best.log_likelihood - behind
        if may_win and all(np.any(each.distances(other) > _SAME) for other in kept):
            kept.append(each)
    return kept


def scored(objective: Objective, coordinates: np.ndarray) -> Maximum:
    """Measure the log-likelihood and the scores at `coordinates`, by finite differences in one pass."""
    segments = min(-(-objective.n_blocks // _SEGMENT_BLOCKS), _MAX_SEGMENTS)
    parts = objective.log_likelihoods(nudged(coordinates, objective.free, _DIFFERENCE), segments)
    total, scores = float(parts[:, 0].sum()), (parts[:, 1:] - parts[:, :1]) / _DIFFERENCE
    return Maximum(coordinates, total, scores, objective.bounds, objective.free, objective.n_reported)


def maximise(
    objective: Objective, start: np.ndarray | Maximum, effort: Effort = FINAL, learning: bool = False
) -> Maximum:
    """Find the maximum nearest to `start`, which is either coordinates or a point that has been scored already.

    With `learning`, the curvature is corrected for how the slope has changed along the way.
    """
    best = start if isinstance(start, Maximum) else scored(objective, start)
    visited = [best]
    for _ in range(effort.max_steps):
        if not best.next_step[1] > effort.tolerance:
            break
        curvature = _curvature(visited[-_REMEMBERED:])
        move, promise = best.step_for(curvature) if len(visited) > 1 else best.next_step
        trial = scored(objective, np.clip(best.coordinates + move, *objective.bounds))
        if not trial.log_likelihood > best.log_likelihood + _KEPT_PROMISE * promise:
            rows = np.clip(best.coordinates + _BACKTRACK[:, None] * move, *objective.bounds)
            shorter = np.nan_to_num(objective.log_likelihoods(rows)[0], nan=-np.inf)
            if not trial.log_likelihood > shorter.max():
                trial = scored(objective, rows[shorter.argmax()])
        gain = trial.log_likelihood - best.log_likelihood
        best = trial if gain > 0 else best
        if not gain > effort.tolerance / 2 and (len(visited) == 1 or best.converged):
            break
        # The corrections are forgotten unless they led somewhere.
        visited = [*visited, best] if learning and gain > effort.tolerance / 2 else [best]
    return best


def _curvature(visited: list[Maximum]) -> np.ndarray:
    """Return the information at the last point, corrected for how the slope changed on the way there (BFGS).

    The information is the curvature only if the model is right. On a measured trace, steps by it alone would zigzag.
    """
    curvature = visited[-1].information
    for before, after in pairwise(visited):
        step = (after.coordinates - before.coordinates)[after.free]
        expected, found = curvature @ step, before.scores.sum(axis=0) - after.scores.sum(axis=0)
        if np.abs(step).max() < _SHORT_STEP and step @ found > _KEPT_PROMISE * (step @ expected):
            curvature = curvature + np.outer(found, found) / (step @ found)
            curvature -= np.outer(expected, expected) / (step @ expected)
    return curvature
