"""This is the textbook hidden Markov model, with one state for each level in white noise.

It only makes initial guesses, and is fitted hundreds of times for them. The recursion would give the same numbers, but
takes ten times as long for one candidate.
"""

from typing import NamedTuple

import numpy as np

from qdot_lightning.likelihood.recursion import OUTLIER_DENSITY
from qdot_lightning.physics.jit import kernel

_ROUNDS = 30  # Expectation-maximisation stops after so many rounds,
_GAIN = 0.2  # or when a round gains less log-likelihood than this.
_QUIETEST = 1e-4  # The variance is at least this, for steps of about 1.
_BUSIEST = 0.9  # A level is left with at most this probability in each block.
_NEGLIGIBLE = 30  # Beyond this exponent a Gaussian counts as zero, and only the density of outliers is left.
_RANGE = (
    1e200  # A product of densities is turned into a logarithm when it is further than this factor from 1.
)


class QuickHmm(NamedTuple):
    """All levels share one variance. `moves[i, j]` is the probability of going from level i to level j in a block."""

    signals: np.ndarray
    variance: float
    moves: np.ndarray


def fit_quick_hmm(values: np.ndarray, start: QuickHmm, blurred: bool) -> tuple[float, QuickHmm]:
    """Fit the model by expectation-maximisation, and return its log-likelihood with it.

    If `blurred`, a block with a jump may lie anywhere between its two levels, so no third level is needed to hold it.
    """
    signals, moves = start.signals.copy(), start.moves.copy()
    log_likelihood, variance = _baum_welch(
        values, signals, start.variance + _QUIETEST, moves, blurred, _ROUNDS
    )
    return log_likelihood, QuickHmm(signals, variance, moves)


@kernel
def _baum_welch(
    values: np.ndarray, signals: np.ndarray, variance: float, moves: np.ndarray, blurred: bool, rounds: int
) -> tuple[float, float]:
    """Improve `signals` and `moves` in place, and return the log-likelihood and the variance."""
    n, k, log_likelihood = len(values), len(signals), -np.inf
    densities, before = np.empty((n, k, k)), np.empty((n + 1, k))
    future, following, transitions = np.empty(k), np.empty(k), np.empty((k, k))
    # For each transition, these are its expected count, and the sums of its values and of their squares.
    sums = np.empty((3, k, k))
    for _ in range(rounds):
        for i in range(k):
            leaving = moves[i].sum() - moves[i, i]
            for j in range(k):
                transitions[i, j] = moves[i, j] * min(_BUSIEST / leaving, 1.0)
            transitions[i, i] = 1 - min(leaving, _BUSIEST)
        _densities(values, signals, variance, blurred, densities)
        previous, log_likelihood = log_likelihood, _forward(densities, transitions, before)
        if not log_likelihood - previous > _GAIN:
            break
        sums[:], future[:] = 0.0, 1.0
        for t in range(n - 1, -1, -1):
            total = 0.0
            for i in range(k):
                following[i] = 0.0
                for j in range(k):
                    following[i] += transitions[i, j] * densities[t, i, j] * future[j]
                total += before[t, i] * following[i]
            scale = 1 / total
            for i in range(k):
                for j in range(k):
                    weight = before[t, i] * transitions[i, j] * densities[t, i, j] * future[j] * scale
                    sums[0, i, j] += weight
                    if i == j or not blurred:
                        sums[1, i, j] += weight * values[t]
                        sums[2, i, j] += weight * values[t] ** 2
            for i in range(k):
                future[i] = following[i] * scale
        scatter, counted = sums[2].sum(), 0.0
        for j in range(k):
            arrived = sums[0, :, j].sum() + 1e-9
            weight = sums[0, j, j] + 1e-9 if blurred else arrived
            signals[j] = sums[1, :, j].sum() / weight
            scatter, counted = scatter - weight * signals[j] ** 2, counted + weight
            for i in range(k):
                moves[j, i] = (sums[0, j, i] + 0.1) / arrived
        variance = max(scatter / counted, _QUIETEST)
    return log_likelihood, variance


@kernel
def _densities(
    values: np.ndarray, signals: np.ndarray, variance: float, blurred: bool, out: np.ndarray
) -> None:
    """Write into `out[t, i, j]` the density of value t on the way from level i to level j."""
    for j in range(len(signals)):
        for i in range(j + 1 if blurred else 1):
            swing = (signals[j] - signals[i]) * blurred
            mean, spread = signals[j] - swing / 2, variance + swing**2 / 12
            peak, steepness = (2 * np.pi * spread) ** -0.5, 0.5 / spread
            for t in range(len(values)):
                exponent = steepness * (values[t] - mean) ** 2
                density = OUTLIER_DENSITY + (peak * np.exp(-exponent) if exponent < _NEGLIGIBLE else 0.0)
                if blurred:
                    out[t, i, j] = out[t, j, i] = density
                else:
                    for source in range(len(signals)):
                        out[t, source, j] = density


@kernel
def _forward(densities: np.ndarray, transitions: np.ndarray, before: np.ndarray) -> float:
    """Return the log-likelihood from an even start. `before` receives the levels' probabilities before each value."""
    k, log_likelihood, product = len(transitions), 0.0, 1.0
    before[0] = 1 / k
    for t in range(len(densities)):
        total = 0.0
        for j in range(k):
            value = 0.0
            for i in range(k):
                value += before[t, i] * transitions[i, j] * densities[t, i, j]
            before[t + 1, j], total = value, total + value
        scale, product = 1 / total, product * total
        for j in range(k):
            before[t + 1, j] *= scale
        if not 1 / _RANGE < product < _RANGE:
            log_likelihood, product = log_likelihood + np.log(product), 1.0
    return log_likelihood + np.log(product)
