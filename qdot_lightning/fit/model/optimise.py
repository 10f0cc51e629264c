"""Maximum likelihood by scoring: the scores of short parts of the trace give both slope and information."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.fit.model.likelihood import log_likelihoods
from qdot_lightning.fit.model.model import Model
from qdot_lightning.likelihood.observed import Observed

_DIFFERENCE = 1e-6  # in a coordinate, for its slope: far above rounding and far below any error
_MAX_SEGMENTS = 4096  # of the trace, whose scores give the information to 2%
_MAX_MOVE = 1.5  # in any coordinate, in one step
_RIDGE = 0.05  # information added to each coordinate, so that one the data say nothing about stays put
_UNFINISHED = 0.5  # log-likelihood still promised, and standard errors still to go, by an unconverged fit
_BACKTRACK = np.array([0.6, 0.3, 0.1, 0.02])  # shares of a step that failed
_KEPT = 0.2  # of its promise, which a step must gain or be tried shorter
_SLACK = 1e-3  # by which a step may overshoot a bound, and then be clipped
_MOST_GROWTH = 8  # of the fitted stretch in one go, so that the new maximum is near the old
# A step that promises so little changes no rate by more than 6%, and then lands well within its error.
_SMALL_A_CYCLE = 1 / 500


@dataclass(frozen=True)
class Optimum:
    """A model with its log-likelihood and its scores, (parts of the trace in order, free coordinates)."""

    model: Model
    log_likelihood: float
    free: np.ndarray
    scores: np.ndarray

    @cached_property
    def information(self) -> np.ndarray:
        return self.scores.T @ self.scores + _RIDGE * np.eye(len(self.free))

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the free coordinates, so the error of a rate includes what is unknown about the detector."""
        return np.linalg.inv(self.information)

    def gaps(self, other: "Optimum") -> np.ndarray:
        """How many standard errors each free parameter of the system lies from `other`'s, by the smaller error."""
        gaps = np.abs(self.model.coordinates - other.model.coordinates)[self.free]
        errors = np.sqrt(np.minimum(np.diag(self.covariance), np.diag(other.covariance)))
        return (gaps / errors)[self.free < len(self.model.rates)]

    @cached_property
    def converged(self) -> bool:
        """Whether the next step would leave the system's parameters where they are."""
        move, promise = _move(self, self.model.axes.bounds)
        to_go = np.abs(move[self.free]) / np.sqrt(np.diag(self.covariance))
        return promise < _UNFINISHED or bool(np.all(to_go[self.free < len(self.model.rates)] < _UNFINISHED))


def score(blocks: Observed, model: Model, free: np.ndarray) -> Optimum:
    rows = np.tile(model.coordinates, (len(free) + 1, 1))
    rows[np.arange(len(free)) + 1, free] += _DIFFERENCE
    parts = log_likelihoods(blocks, model, rows, min(-(-len(blocks) // 4), _MAX_SEGMENTS))
    return Optimum(model, float(parts[:, 0].sum()), free, (parts[:, 1:] - parts[:, :1]) / _DIFFERENCE)


def maximise(
    blocks: Observed, model: Model, *, hold: ArrayLike = (), tolerance: float = 0.02, max_steps: int = 40
) -> Optimum:
    """Climb until a step promises less than `tolerance` in log-likelihood. Coordinates in `hold` stay put."""
    free = np.setdiff1d(model.free, hold) if np.size(hold) else model.free
    return climbed(blocks, score(blocks, model, free), tolerance, max_steps)


def climbed(blocks: Observed, best: Optimum, tolerance: float = 0.02, max_steps: int = 40) -> Optimum:
    """The same from a point that has been scored."""
    model, free, bounds = best.model, best.free, best.model.axes.bounds
    for _ in range(max_steps):
        move, promise = _move(best, bounds)
        if not promise > tolerance:
            break
        here = best.model.coordinates
        trial = score(blocks, model.at(np.clip(here + move, *bounds)), free)
        if not trial.log_likelihood > best.log_likelihood + _KEPT * promise:
            rows = np.clip(here + _BACKTRACK[:, None] * move, *bounds)
            heights = np.nan_to_num(log_likelihoods(blocks, model, rows)[0], nan=-np.inf)
            if not trial.log_likelihood > heights.max():
                trial = score(blocks, model.at(rows[heights.argmax()]), free)
        gain = trial.log_likelihood - best.log_likelihood
        if gain > 0:
            best = trial
        if not gain > tolerance / 2:
            break
    return best


def extend(blocks: Observed, model: Model, fitted: int) -> Optimum:
    """From the maximum on the first `fitted` blocks to that on all, in little more than one pass."""
    if len(blocks) > _MOST_GROWTH * fitted:
        model = extend(blocks[: len(blocks) // 4], model, fitted).model
    small = _SMALL_A_CYCLE * len(blocks) / model.cycle
    near = maximise(blocks, model, tolerance=float(np.clip(small, 0.05, 50)), max_steps=10)
    move, promise = _move(near, model.axes.bounds)
    if promise > small:
        return near
    top = model.at(near.model.coordinates + move)
    return Optimum(top, near.log_likelihood + promise, near.free, near.scores - near.scores.mean(axis=0))


def _move(point: Optimum, bounds: np.ndarray) -> tuple[np.ndarray, float]:
    """The scoring step, and the gain that it promises."""
    slope, information = point.scores.sum(axis=0), point.information
    here, (low, high) = point.model.coordinates[point.free], bounds[:, point.free]
    least, most = np.maximum(low - here, -_MAX_MOVE), np.minimum(high - here, _MAX_MOVE)
    # Damping only the coordinates that overshoot lets the well-measured ones take their whole step.
    damping = np.zeros(len(slope))
    for _ in range(12):
        step = np.linalg.solve(information + np.diag(damping), slope)
        over = (step < least - _SLACK) | (step > most + _SLACK)
        if not over.any():
            break
        room = np.maximum(np.where(step < 0, -least, most), 1e-6)
        stiffness = 1 / np.diag(np.linalg.inv(information + np.diag(damping)))
        damping += np.where(over, stiffness * (1.05 * np.abs(step) / room - 1), 0)
    step = np.clip(step, least, most)
    move = np.zeros(len(point.model.coordinates))
    move[point.free] = step
    return move, float(slope @ step - step @ information @ step / 2)
