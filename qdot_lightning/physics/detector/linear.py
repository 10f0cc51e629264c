"""This module has linear filters, as weights for the simulator and in state-space form for the likelihood."""

from typing import NamedTuple

import numpy as np

from qdot_lightning.physics.jit import kernel

# After so many time constants, a single pole has forgotten its start to 6 parts in a million.
SETTLING = 12
# A filter gets at most so many hidden values, since the likelihood's cost grows as the cube of their total number.
_MAX_ORDER = 8
# A hidden value is dropped if its Hankel singular value is below this share of the largest.
_NEGLIGIBLE = 2e-3


class Linear(NamedTuple):
    """A `Linear` holds n filters with m hidden values h, which obey (sample, next h) = step·h + feed·u.

    The time of a sample is cut into equal cells, and u holds the filter's input in each of them. `step` has the shape
    (n, 1 + m, m), and `feed` has the shape (n, 1 + m, cells).
    """

    step: np.ndarray
    feed: np.ndarray

    @property
    def order(self) -> int:
        """Return the number m of hidden values."""
        return self.step.shape[2]

    @property
    def variance(self) -> np.ndarray:
        """Return the stationary covariance of h, (n, m, m), for white input of unit variance in each cell."""
        kept, feed = self.step[:, 1:], self.feed[:, 1:]
        if self.order <= 1:
            return feed @ feed.mT / (1 - kept**2)
        total = feed @ feed.mT
        for _ in range(24):  # Each pass doubles the number of past samples in the sum.
            total, kept = total + kept @ total @ kept.mT, kept @ kept
        return total

    @property
    def settled(self) -> np.ndarray:
        """Return the value, (n, m), at which h settles for a constant input of 1."""
        fed = self.feed[:, 1:].sum(axis=2, keepdims=True)
        return np.linalg.solve(np.eye(self.order) - self.step[:, 1:], fed)[..., 0]

    @property
    def delay(self) -> float:
        """Return the mean delay of the first filter's impulse response, in samples, supposing that its gain is 1."""
        summed = np.linalg.solve(np.eye(self.order) - self.step[0, 1:], self.settled[0])
        return float(self.step[0, 0] @ summed)

    def scaled(self, gain: np.ndarray) -> "Linear":
        return Linear(self.step, self.feed * np.reshape(gain, (-1, 1, 1)))


def relaxing(time_bins: np.ndarray) -> Linear:
    """Return Ornstein-Uhlenbeck processes of unit variance, with these correlation times in samples."""
    rate = 1 / np.reshape(time_bins, (-1, 1, 1))
    one, kick = np.ones_like(rate), np.sqrt(-np.expm1(-2 * rate))
    return Linear(np.hstack([one, np.exp(-rate)]), np.hstack([0 * one, kick]))


def realised(weights: np.ndarray) -> Linear:
    """Return the filter of the lowest order that has nearly the impulse response `weights`, by Kung's method.

    Whatever the past input can add to the future output is a combination of shifted copies of the impulse response. The
    hidden values h are its coordinates in the leading singular vectors of those copies.
    """
    future = np.concatenate([weights[1:], np.zeros(len(weights))])
    length = len(weights)
    shifts = np.unique(np.r_[:_MAX_ORDER, np.geomspace(_MAX_ORDER, length + _MAX_ORDER, 16).astype(int)])
    hankel = np.column_stack([future[shift : shift + length] for shift in shifts[shifts < length]])
    basis, sizes, _ = np.linalg.svd(hankel, full_matrices=False)
    basis = basis[:, : min(np.sum(sizes > _NEGLIGIBLE * max(sizes[0], abs(weights[0]))), _MAX_ORDER)]
    step = np.vstack([basis[0], basis[:-1].T @ basis[1:]])
    return Linear(step[None], np.r_[weights[0], basis.T @ future[:length]][None, :, None])


def convolve(traces: np.ndarray, weights: np.ndarray, n_samples: int) -> np.ndarray:
    """Filter each trace and return its last `n_samples`. The samples before them serve as the filter's past."""
    from scipy import signal

    needed = traces[:, traces.shape[1] - n_samples - len(weights) + 1 :]
    weights = weights.astype(np.float32)
    return np.stack([signal.convolve(trace, weights, mode="valid") for trace in needed])


@kernel
def one_pole(traces: np.ndarray, time_constant_bins: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill `out` with the last samples of y[t] = a·y[t−1] + (1 − a)·u[t], for each row u of `traces`.

    Here a = exp(−1/τ), with each row's time constant τ in samples, and y[0] = u[0].
    """
    n_samples = out.shape[1]
    past = traces.shape[1] - n_samples
    for row in range(len(traces)):
        keep = np.exp(-1 / time_constant_bins[row])
        gain = 1 - keep
        value = np.float64(traces[row, 0])
        for sample in traces[row, :past]:
            value = keep * value + gain * sample
        source, target = traces[row, past:], out[row]
        # Taking two samples in each pass halves the chain of dependent operations, which is what limits the speed.
        for pair in range(n_samples // 2):
            first = gain * source[2 * pair]
            both = keep * first + gain * source[2 * pair + 1]
            target[2 * pair] = keep * value + first
            value = keep * keep * value + both
            target[2 * pair + 1] = value
        if n_samples % 2:
            target[-1] = keep * value + gain * source[-1]
    return out
