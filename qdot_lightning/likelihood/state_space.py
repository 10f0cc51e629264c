"""A detector in state-space form: all its parts joined, for each branch of the dot.

With x the m hidden values of the response and of the coloured noises, a sample on branch b obeys

    (sample, next x) = step·x + Normal(mean[b], covariance[b]).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.likelihood.branches import Branches
from qdot_lightning.likelihood.counts import Counter
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.linear import Linear

_NO_SPIKES = np.array([[0.0, 1.0]])


class StateSpace(NamedTuple):
    """For n candidates, or one for all."""

    step: np.ndarray  # (n, 1 + m, m)
    mean: np.ndarray  # (n, branches, 1 + m)
    covariance: np.ndarray  # (n, branches, 1 + m, 1 + m)
    start_mean: np.ndarray  # (n, levels, m)
    start_covariance: np.ndarray  # (n, m, m)
    spikes: np.ndarray  # (n, 2): their probability and rms
    # Each spike adds so much of its square to the variance of each hidden value. For a baseline, a run of spikes
    # then ends as a step, where a filter that had lost the levels would never find them again.
    relock: np.ndarray  # (m,)
    counter: Counter | None = None  # whose probabilities then replace the Gaussian density

    def in_units(self, origin: float, unit: float) -> "StateSpace":
        """The same for (sample − origin) / unit."""
        mean = (self.mean - origin * (np.arange(self.mean.shape[2]) == 0)) / unit
        scaled = self.covariance / unit**2, self.start_mean / unit, self.start_covariance / unit**2
        return StateSpace(self.step, mean, *scaled, self.spikes / (1, unit), self.relock)


def state_space(
    detector: Detector,
    branches: Branches,
    dt_us: float,
    *,
    cells: int = 1,
    instant: bool = False,
    unsettled: ArrayLike = 0.0,
) -> StateSpace:
    """The form of a drawn detector, for samples that are means of `cells` steps of its response.

    An `instant` sample shows the level at its end, not the mean over it. `unsettled` is the chance that the
    response is still on an edge when the trace begins.
    """
    n_levels = branches.source[-1] + 1
    signals, sensor = detector.sensor.signals(n_levels), detector.sensor.variances(n_levels, dt_us)
    response = detector.response.form(dt_us, cells) if detector.response else _mean_of(cells)
    forms = [noise.form(dt_us) for noise in detector.noises]
    coloured = [pair for form in forms for pair in form.coloured]
    white = np.zeros_like(sensor) + sum(form.white for form in forms)
    spikes = next((np.column_stack(form.spikes) for form in forms if form.spikes), _NO_SPIKES)
    n, m = len(signals), response.order + sum(process.order for process, _ in coloured)

    step, start_covariance = np.zeros((n, 1 + m, m)), np.zeros((n, m, m))
    mean = np.zeros((n, len(branches.source), 1 + m))
    covariance = np.zeros((*mean.shape, 1 + m))
    start_mean = np.zeros((n, n_levels, m))

    # The response comes first. It is given the signal less that of level 0, which keeps its values small.
    end, heights = response.order, signals - signals[:, :1]
    mixing, profile, spread = _shares(branches, response.feed.shape[2], instant)
    feed, own = response.feed, heights[:, branches.source]
    swing = heights[:, branches.other] - own

    step[:, : 1 + end, :end] = response.step
    inputs, squares = own[..., None] + swing[..., None] * profile, swing**2
    if branches.detours.any():  # which have a second swing
        onward = (heights[:, branches.target] - own) * branches.detours
        inputs += onward[..., None] * (_cell_times(feed.shape[2]) ** 2 + 1 / (12 * feed.shape[2] ** 2))
        squares += onward * (onward - swing)
    mean[..., : 1 + end] = inputs @ feed.mT
    mean[..., 0] += signals[:, :1]
    timing, hiss = feed[:, None] @ spread @ feed[:, None].mT, feed.shape[2] * feed @ feed.mT
    covariance[..., : 1 + end, : 1 + end] = (
        squares[..., None, None] * timing + (sensor @ mixing)[..., None, None] * hiss[:, None]
    )
    covariance[..., 0, 0] += white @ mixing
    if end:
        settled = response.settled
        start_mean[..., :end] = heights[..., None] * settled[:, None]
        edge = np.ptp(signals, axis=1)[:, None] * settled
        start_covariance[:, :end, :end] = np.reshape(unsettled, (-1, 1, 1)) * edge[:, :, None] * edge[:, None]
        start_covariance[:, :end, :end] += (
            feed.shape[2] * sensor.mean(axis=1)[:, None, None] * response.variance
        )

    for process, variance in coloured:
        begin, end = end, end + process.order
        rows = np.r_[0, 1 + begin : 1 + end]
        step[:, rows, begin:end] = process.step
        covariance[:, :, rows[:, None], rows] += (process.feed @ process.feed.mT)[:, None]
        start_covariance[:, begin:end, begin:end] = variance
    return StateSpace(step, mean, covariance, start_mean, start_covariance, spikes, np.zeros(m))


@lru_cache
def _mean_of(cells: int) -> Linear:
    return Linear(np.zeros((1, 1, 0)), np.full((1, 1, cells), 1 / cells))


@lru_cache
def _shares(branches: Branches, cells: int, instant: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each level's mean share of each branch; and cell by cell, the mean and covariance of the other level's."""
    profiles, spreads = _shapes(cells, instant)
    kind = branches.visits + 2 * branches.moves + branches.detours
    levels, share = np.eye(branches.source[-1] + 1), profiles.mean(axis=1)[kind]
    mixing = levels[:, branches.source] * (1 - share) + levels[:, branches.other] * share
    return mixing, profiles[kind], spreads[kind]


def _shapes(cells: int, instant: bool) -> tuple[np.ndarray, np.ndarray]:
    """For a stay, a visit, a move and a detour."""
    profiles, spreads = np.zeros((4, cells)), np.zeros((4, cells, cells))
    if instant:
        profiles[2] = 1
        return profiles, spreads
    profiles[1], spreads[1] = 1 / 3, np.eye(cells) * cells / 18  # anywhere within the sample
    moved = profiles[2] = _cell_times(cells)
    spreads[2] = np.minimum.outer(moved, moved) - np.outer(moved, moved) - np.eye(cells) / (6 * cells)
    profiles[3], spreads[3] = 2 * moved * (1 - moved) - 1 / (6 * cells**2), spreads[1]
    return profiles, spreads


def _cell_times(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells
