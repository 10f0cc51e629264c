"""This is the textbook hidden Markov model, with one state for each level in white noise, on a baseline that it tracks.

It only proposes levels, and is fitted hundreds of times for that. So the values are put in bins, whose probabilities
are looked up, and all levels advance in one vector. A round then takes a small part of the recursion's time.
"""

import math
from typing import NamedTuple

import numpy as np

from qdot_lightning.likelihood.lanes import CACHE_LINE, blank, view, zero
from qdot_lightning.physics.jit import kernel

_BINS = 256  # So many bins span the levels and their noise. The outermost two hold the outliers.
_CHUNK = 16  # The baseline is corrected after every so many values,
_TRACKING = (1 / 64, 1 / 4)  # by a share of their mean error that lies within these limits.
_GAIN = 2e-4  # The fit ends when a round gains less log-likelihood than 1, and this much for each value.
_OUTLIERS = (1e-5, 0.05)  # The share of outliers lies within these limits.


class QuickHmm(NamedTuple):
    """All levels share one `variance`, and `moves[i, j]` is the probability of going from level i to j in a block.

    The `signals` are those at the start. `blur` is the share of the jumps whose block lies anywhere between its two
    levels, so that no third level is needed to hold it. `tracking` is 0 for a baseline that is known to be steady.
    """

    signals: np.ndarray
    variance: float
    moves: np.ndarray
    blur: float = 0.9
    tracking: float = 0.03
    outliers: float = 1e-3

    @property
    def drift_variance(self) -> float:
        """Return what a random walk gains in a block, if this `tracking` is the best one for it."""
        return self.variance * (self.tracking / _CHUNK) ** 2


class QuickFit(NamedTuple):
    """A fitted model comes with the likeliest `level` and the `baseline` of each value.

    `persistence` is the log-likelihood that it would lose if the values were taken to be independent of each other.
    """

    model: QuickHmm
    log_likelihood: float
    persistence: float
    level: np.ndarray
    baseline: np.ndarray

    @property
    def n_levels(self) -> int:
        return len(self.model.signals)

    @property
    def arrivals(self) -> np.ndarray:
        """Return the index of the value with which each dwell begins."""
        return np.flatnonzero(np.diff(self.level, prepend=-1))


def fit_quick_hmm(values: np.ndarray, start: QuickHmm, rounds: int) -> QuickFit:
    """Fit up to 16 levels by expectation-maximisation, in at most so many `rounds`."""
    n, k = len(values), len(start.signals)
    signals, moves = start.signals.astype(float), start.moves.astype(float)
    numbers = np.array([start.variance, start.blur, start.tracking, start.outliers])
    level, baseline = np.empty(n, dtype=np.int8), np.empty(n)
    work = blank((3, _BINS, k), np.float32, CACHE_LINE), blank((n + 3,), np.float32, CACHE_LINE)
    found = _baum_welch(values, signals, moves, numbers, rounds, *work, level, baseline)
    order = np.argsort(signals)
    model = QuickHmm(signals[order], numbers[0], moves[order][:, order], *numbers[1:])
    return QuickFit(model, *found, np.argsort(order).astype(np.int8)[level], baseline)


@kernel
def _baum_welch(
    values: np.ndarray,
    signals: np.ndarray,
    moves: np.ndarray,
    numbers: np.ndarray,
    rounds: int,
    tables: np.ndarray,
    before: np.ndarray,
    level: np.ndarray,
    baseline: np.ndarray,
) -> tuple[float, float]:
    """Improve the model in place, and return its log-likelihood and its persistence.

    `numbers` holds the variance, the blur, the tracking and the share of outliers, as in `QuickHmm`.
    `tables[0, bin, i, j]` is the probability of going from level i to level j with a value in that bin, `tables[1]` is
    its transpose, and `tables[2]` times it is how often that happened. `before[t]` goes as the levels' probabilities
    before value t, and its last two rows serve the backward pass.
    """
    n, k, log_likelihood = len(values), len(signals), -np.inf
    bins = np.empty(n, dtype=np.uint64)
    scales = np.empty(n + 1, dtype=np.float32)
    sharp = np.empty((k, _BINS))
    below, counts, sums = np.empty((k, _BINS)), np.empty((k, k)), np.empty((3, k))
    for done in range(rounds + 1):
        variance, blur, tracking, outliers = numbers
        width = (signals.max() - signals.min() + 10 * variance**0.5) / (_BINS - 2)
        sigma, low = max(variance**0.5, width), signals.min() - 5 * variance**0.5 - width
        for j in range(k):
            for b in range(_BINS):
                z = (low + (b + 0.5) * width - signals[j]) / sigma
                sharp[j, b] = math.exp(-z * z / 2) * width / (sigma * 2.5066283) if abs(z) < 6 else 0.0
                below[j, b] = math.erf(z / 2**0.5) / 2 if abs(z) < 6 else math.copysign(0.5, z)
        for i in range(k):
            for j in range(k):
                blurred = blur if abs(signals[j] - signals[i]) > width else 0.0
                spread = blurred * width / (signals[j] - signals[i]) if blurred else 0.0
                for b in range(_BINS):
                    inlier = (1 - blurred) * sharp[j, b] + spread * (below[i, b] - below[j, b])
                    chance = moves[i, j] * ((1 - outliers) * inlier + outliers / _BINS)
                    tables[0, b, i, j] = tables[1, b, j, i] = chance
        previous = log_likelihood
        log_likelihood, shift, correlation = _forward(
            values, signals, tables[0], low, width, sigma, tracking, before, scales, bins, baseline
        )
        is_last = done == rounds or not log_likelihood - previous > 1 + _GAIN * n
        _backward(tables[1], before, scales, bins, tables[2], level[: n * is_last])
        if is_last:
            break
        counts[:], sums[:] = 0.0, 0.0
        n_outliers = n_blurred = n_jumps = 0.0
        for i in range(k):
            for j in range(k):
                blurred = blur if abs(signals[j] - signals[i]) > width else 0.0
                for b in range(_BINS):
                    count, weight = tables[2, b, i, j] * tables[0, b, i, j], tables[2, b, i, j] * moves[i, j]
                    at_level = weight * (1 - outliers) * (1 - blurred) * sharp[j, b]
                    outlying = weight * outliers / _BINS
                    error = low + (b + 0.5) * width - signals[j]
                    counts[i, j] += count
                    sums[0, j] += at_level
                    sums[1, j] += at_level * error
                    sums[2, j] += at_level * error**2
                    n_outliers += outlying
                    n_jumps += (count - outlying) * (i != j)
                    n_blurred += (count - outlying - at_level) * (i != j)
        # A tracked baseline takes up any common change of the levels, so only its error at the start can move them all.
        scatter, shift = 0.0, shift - sums[1].sum() / (sums[0].sum() + 1e-6) if tracking else 0.0
        for j in range(k):
            change = sums[1, j] / (sums[0, j] + 1e-6)
            signals[j], scatter = signals[j] + change + shift, scatter + sums[2, j] - change * sums[1, j]
            for i in range(k):
                moves[j, i] = (counts[j, i] + 0.1) / (counts[j].sum() + 0.1 * k)
        numbers[0] = max(scatter / (sums[0].sum() + 1e-6), width**2)
        numbers[1] = (n_blurred + blur) / (n_jumps + 1)
        faster = tracking + (correlation - (_CHUNK / n) ** 0.5) / 8  # Chance alone must not speed it up.
        numbers[2] = min(max(faster, _TRACKING[0]), _TRACKING[1]) if tracking else 0.0
        numbers[3] = min(max(n_outliers / n, _OUTLIERS[0]), _OUTLIERS[1])
    shares, independent = np.bincount(level, minlength=k) / n, 0.0
    for b, count in enumerate(np.bincount(bins.view(np.int64))):
        chance = 0.0
        for i in range(k):
            chance += shares[i] * tables[0, b, i].sum()
        independent += count * math.log(chance)
    return log_likelihood - n * math.log(width), log_likelihood - independent


@kernel
def _forward(
    values: np.ndarray,
    signals: np.ndarray,
    table: np.ndarray,
    low: float,
    width: float,
    sigma: float,
    tracking: float,
    before: np.ndarray,
    scales: np.ndarray,
    bins: np.ndarray,
    baseline: np.ndarray,
) -> tuple[float, float, float]:
    """Fill the last four arguments, from an even start.

    Return the log-likelihood of the bins, the error of the baseline at the start, and the correlation between its
    successive errors, which is 0 if it is tracked at the right speed.
    """
    n, k, means = len(values), len(signals), signals.astype(np.float32)
    rows, states = view(table, (_BINS, k), 64), view(before, (n + 1,), 64)
    before[0, :k], scales[0] = 1 / k, 1.0
    log_likelihood = offset = shift = last_error = squares = products = 0.0
    nothing = scales[0] - scales[0]  # This keeps the sums in single precision.
    n_first = min(n, int(_CHUNK / tracking)) if tracking else 0
    for first in range(0, n, _CHUNK):
        product, error = 1.0, 0.0
        for t in range(first, min(first + _CHUNK, n)):
            b = bins[t] = np.uint64(min(max((values[t] - offset - low) / width, 0), _BINS - 1))
            state, total, mean = zero(states), nothing, nothing
            for i in range(k):
                state += rows[b, i] * before[t, i]
            states[t + 1] = state * scales[t]
            for j in range(k):
                total, mean = total + before[t + 1, j], mean + before[t + 1, j] * means[j]
            scales[t + 1], baseline[t], product = np.float32(1) / total, offset, product * total
            # The error is clipped, so that an outlier pulls no harder than noise does.
            error += min(max(values[t] - offset - mean * scales[t + 1], -2.5 * sigma), 2.5 * sigma)
        log_likelihood += math.log(product)
        shift += error / n_first if first < n_first else 0.0
        offset += tracking * error / _CHUNK
        squares, products, last_error = squares + error**2, products + error * last_error, error
    return log_likelihood, shift, products / (squares + 1e-300)


@kernel
def _backward(
    table: np.ndarray,
    before: np.ndarray,
    scales: np.ndarray,
    bins: np.ndarray,
    out: np.ndarray,
    level: np.ndarray,
) -> None:
    """Fill `out` as `_baum_welch` describes, and `level` unless it is empty. `table` is the transposed one."""
    n, k = len(bins), table.shape[1]
    columns = view(table, (_BINS, k), 64)
    counts = view(out, (_BINS, k), 64)
    states = view(before, (n + 3,), 64)
    out[:], before[n + 1] = 0.0, 1.0
    for t in range(n - 1, -1, -1):
        b, earlier, future = bins[t], zero(states), states[n + 1] * (scales[t] * scales[t + 1])
        for i in range(k):
            counts[b, i] += future * before[t, i]
            earlier += columns[b, i] * before[n + 1, i]
        if len(level):
            states[n + 2], best = states[t + 1] * states[n + 1], 0
            for j in range(1, k):
                best = j if before[n + 2, j] > before[n + 2, best] else best
            level[t] = best
        states[n + 1] = earlier * scales[t + 1]
