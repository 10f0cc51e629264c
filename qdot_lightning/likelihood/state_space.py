"""This module joins all parts of a detector into one state-space form, for each branch of the dot.

Let h be the m hidden values of the response and of the coloured noises. A sample on branch b then obeys

    (sample, next h) = step·h + Normal(mean[b], covariance[b]).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qdot_lightning.likelihood.branches import Branches
from qdot_lightning.likelihood.counts import Counter
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.detector.linear import Linear

# A detector without spikes has them with the probability 0, and with an rms that does not matter.
_NO_SPIKES = np.array([[0.0, 1.0]])


class StateSpace(NamedTuple):
    """A `StateSpace` holds the detectors of n candidates. If n is 1, all candidates share that detector.

    Attributes:
        step: This matrix, (n, 1 + m, m), takes h to the sample and the next h.
        mean: Each branch adds this mean, (n, branches, 1 + m).
        covariance: Each branch adds this covariance, (n, branches, 1 + m, 1 + m).
        start_mean: This is the mean of h for a trace that starts at each level, (n, levels, m).
        start_covariance: This is the covariance of h at the start, (n, m, m).
        spikes: These are the probability of a spike in a sample and its rms, (n, 2).
        relock: Each spike adds this share of its square to the variance of each hidden value, (m,). If that value
            is a baseline, a run of spikes is in the end taken for a step of it. Without this, a filter that had
            lost the levels would never find them again.
        counter: If the samples are counts, its probabilities replace the Gaussian density.

    If the samples choose among sets, as in `Chain`, then `mean`, `covariance` and `start_mean` hold either all the sets
    along their second axis, or one that serves for all.
    """

    step: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    start_mean: np.ndarray
    start_covariance: np.ndarray
    spikes: np.ndarray
    relock: np.ndarray
    counter: Counter | None = None

    def in_sets_of(self, n_sets: int) -> "StateSpace":
        """Take each run of `n_sets` candidates for the sets of one candidate. Only their sensors may differ."""
        n = len(self.step) // n_sets
        mean, covariance, start_mean = (
            each.reshape(n, n_sets * each.shape[1], *each.shape[2:])
            for each in (self.mean, self.covariance, self.start_mean)
        )
        step, start_covariance, spikes = (
            each[::n_sets] for each in (self.step, self.start_covariance, self.spikes)
        )
        return StateSpace(step, mean, covariance, start_mean, start_covariance, spikes, self.relock)

    def in_units(self, origin: float, unit: float) -> "StateSpace":
        """Return the form that describes (sample − origin) / unit."""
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
    origin: np.ndarray | None = None,
) -> StateSpace:
    """Build the form of a drawn detector, for samples that are each the mean of `cells` steps of its response.

    An `instant` sample shows the level at its end, and not the mean over its duration. `unsettled` is the probability
    that the response is still following a jump when the trace begins. The response takes in the signal less
    `origin`, (n, 1), which is the signal of level 0 unless given. Sets share one, so that a shift of the sensor from
    one set to the next passes through the response as a jump does.
    """
    n_levels = branches.source[-1] + 1
    signals, sensor_variances = detector.sensor.signals(n_levels), detector.sensor.variances(n_levels, dt_us)
    response = detector.response.form(dt_us, cells) if detector.response else _mean_of(cells)
    forms = [noise.form(dt_us) for noise in detector.noises]
    coloured = [pair for form in forms for pair in form.coloured]
    white = np.zeros_like(sensor_variances) + sum(form.white for form in forms)
    spikes = next((np.column_stack(form.spikes) for form in forms if form.spikes), _NO_SPIKES)
    n, m = len(signals), response.order + sum(process.order for process, _ in coloured)

    step, start_covariance = np.zeros((n, 1 + m, m)), np.zeros((n, m, m))
    mean = np.zeros((n, len(branches.source), 1 + m))
    covariance = np.zeros((*mean.shape, 1 + m))
    start_mean = np.zeros((n, n_levels, m))

    # The response's values come first in h. Taking off the origin keeps them small.
    origin = signals[:, :1] if origin is None else origin
    end, level_offsets = response.order, signals - origin
    mixing, profile, share_covariance = _shares(branches, response.feed.shape[2], instant)
    feed, source_offset = response.feed, level_offsets[:, branches.source]
    change = level_offsets[:, branches.other] - source_offset

    step[:, : 1 + end, :end] = response.step
    inputs, squares = source_offset[..., None] + change[..., None] * profile, change**2
    # A detour changes the signal a second time, on its way to the target.
    if branches.detours.any():
        second_change = (level_offsets[:, branches.target] - source_offset) * branches.detours
        inputs += second_change[..., None] * (_cell_times(feed.shape[2]) ** 2 + 1 / (12 * feed.shape[2] ** 2))
        squares += second_change * (second_change - change)
    mean[..., : 1 + end] = inputs @ feed.mT
    mean[..., 0] += origin
    # The response passes on two kinds of noise: the unknown time of a jump within the sample, and the sensor's noise.
    from_timing = feed[:, None] @ share_covariance @ feed[:, None].mT
    from_sensor = feed.shape[2] * feed @ feed.mT
    covariance[..., : 1 + end, : 1 + end] = (
        squares[..., None, None] * from_timing
        + (sensor_variances @ mixing)[..., None, None] * from_sensor[:, None]
    )
    covariance[..., 0, 0] += white @ mixing
    if end:
        settled = response.settled
        start_mean[..., :end] = level_offsets[..., None] * settled[:, None]
        full_jump = np.ptp(signals, axis=1)[:, None] * settled
        from_jump = np.reshape(unsettled, (-1, 1, 1)) * full_jump[:, :, None] * full_jump[:, None]
        from_noise = feed.shape[2] * sensor_variances.mean(axis=1)[:, None, None] * response.variance
        start_covariance[:, :end, :end] = from_jump + from_noise

    # Each coloured noise appends its own values to h, and is the same on every branch.
    for process, variance in coloured:
        begin, end = end, end + process.order
        rows = np.r_[0, 1 + begin : 1 + end]
        step[:, rows, begin:end] = process.step
        covariance[:, :, rows[:, None], rows] += (process.feed @ process.feed.mT)[:, None]
        start_covariance[:, begin:end, begin:end] = variance
    return StateSpace(step, mean, covariance, start_mean, start_covariance, spikes, np.zeros(m))


@lru_cache
def _mean_of(cells: int) -> Linear:
    """Return the response of a detector with no memory, whose sample is just the mean of its cells."""
    return Linear(np.zeros((1, 1, 0)), np.full((1, 1, cells), 1 / cells))


@lru_cache
def _shares(branches: Branches, cells: int, instant: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how the time of a sample is shared among the levels on each branch.

    The first result, (levels, branches), is each level's mean share of the sample. The second, (branches, cells), is
    the mean share of the `other` level in each cell. The third, (branches, cells, cells), is the covariance of those
    shares.
    """
    profiles, covariances = _shapes(cells, instant)
    kind = branches.visits + 2 * branches.moves + branches.detours
    levels, share = np.eye(branches.source[-1] + 1), profiles.mean(axis=1)[kind]
    mixing = levels[:, branches.source] * (1 - share) + levels[:, branches.other] * share
    return mixing, profiles[kind], covariances[kind]


def _shapes(cells: int, instant: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean, (4, cells), and the covariance, (4, cells, cells), of the other level's share of each cell.

    The four rows are for a stay, a visit, a move and a detour.
    """
    profiles, covariances = np.zeros((4, cells)), np.zeros((4, cells, cells))
    if instant:
        profiles[2] = 1
        return profiles, covariances
    # A visit is taken to lie anywhere within the sample.
    profiles[1], covariances[1] = 1 / 3, np.eye(cells) * cells / 18
    moved = profiles[2] = _cell_times(cells)
    covariances[2] = np.minimum.outer(moved, moved) - np.outer(moved, moved) - np.eye(cells) / (6 * cells)
    profiles[3], covariances[3] = 2 * moved * (1 - moved) - 1 / (6 * cells**2), covariances[1]
    return profiles, covariances


def _cell_times(cells: int) -> np.ndarray:
    """Return the time of the middle of each cell, as a share of the sample."""
    return (np.arange(cells) + 0.5) / cells
