"""The textbook hidden Markov model, one state a level in white noise, which the search fits hundreds of times.

It only proposes starts. The recursion would give the same figures, but takes ten times as long for one candidate.
"""

from typing import NamedTuple

import numpy as np

from qdot_lightning.likelihood.recursion import OUTLIER_DENSITY
from qdot_lightning.physics.jit import kernel

_ROUNDS, _GAIN = 30, 0.2  # of expectation-maximisation, and the log-likelihood that makes one worth while
_QUIETEST = 1e-4  # variance, for steps of about 1
_BUSIEST = 0.9  # chance of leaving a level
_NEGLIGIBLE = 30  # an exponent, beyond which only the outlier density is left
_RANGE = 1e200  # of a product, before its logarithm is taken


class Plain(NamedTuple):
    signals: np.ndarray
    variance: float
    moves: np.ndarray  # the probability of going from level i to level j


def improved(values: np.ndarray, start: Plain, blurred: bool) -> tuple[float, Plain]:
    """By expectation-maximisation, with its log-likelihood.

    If `blurred`, a block with a jump lies anywhere between its levels, which then need no third to hold it.
    """
    signals, moves = start.signals.copy(), start.moves.copy()
    height, variance = _rounds(values, signals, start.variance + _QUIETEST, moves, blurred, _ROUNDS)
    return height, Plain(signals, variance, moves)


@kernel
def _rounds(
    values: np.ndarray, signals: np.ndarray, variance: float, moves: np.ndarray, blurred: bool, rounds: int
) -> tuple[float, float]:
    """Changes `signals` and `moves` in place."""
    n, k, height = len(values), len(signals), -np.inf
    densities, before = np.empty((n, k, k)), np.empty((n + 1, k))
    future, following, chances, sums = np.empty(k), np.empty(k), np.empty((k, k)), np.empty((3, k, k))
    for _ in range(rounds):
        for i in range(k):
            leaving = moves[i].sum() - moves[i, i]
            for j in range(k):
                chances[i, j] = moves[i, j] * min(_BUSIEST / leaving, 1.0)
            chances[i, i] = 1 - min(leaving, _BUSIEST)
        _densities(values, signals, variance, blurred, densities)
        previous, height = height, _forward(densities, chances, before)
        if not height - previous > _GAIN:
            break
        sums[:], future[:] = 0.0, 1.0
        for t in range(n - 1, -1, -1):
            total = 0.0
            for i in range(k):
                following[i] = 0.0
                for j in range(k):
                    following[i] += chances[i, j] * densities[t, i, j] * future[j]
                total += before[t, i] * following[i]
            scale = 1 / total
            for i in range(k):
                for j in range(k):
                    weight = before[t, i] * chances[i, j] * densities[t, i, j] * future[j] * scale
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
    return height, variance


@kernel
def _densities(
    values: np.ndarray, signals: np.ndarray, variance: float, blurred: bool, out: np.ndarray
) -> None:
    """Of each value on the way from level i to level j."""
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
def _forward(densities: np.ndarray, chances: np.ndarray, before: np.ndarray) -> float:
    """The log-likelihood, from an even start. `before` receives the levels' probabilities before each value."""
    k, height, product = len(chances), 0.0, 1.0
    before[0] = 1 / k
    for t in range(len(densities)):
        total = 0.0
        for j in range(k):
            value = 0.0
            for i in range(k):
                value += before[t, i] * chances[i, j] * densities[t, i, j]
            before[t + 1, j], total = value, total + value
        scale, product = 1 / total, product * total
        for j in range(k):
            before[t + 1, j] *= scale
        if not 1 / _RANGE < product < _RANGE:
            height, product = height + np.log(product), 1.0
    return height + np.log(product)
