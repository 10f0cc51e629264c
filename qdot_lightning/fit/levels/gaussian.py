"""Correlated noise looks like jumps on short time scales, and drift looks like jumps on long ones.

But both are Gaussian processes, so that is the rival which levels must beat. It is never told the spectrum: it predicts
each value from the earlier ones, as well as any linear filter can.
"""

import numpy as np
from scipy.special import ndtri

from qdot_lightning.physics.jit import kernel

# The prediction takes the last so many values one by one, and the rest as running means with these memories. Sums of
# such exponentials come very close to any smooth filter, so 1/f noise and drift are followed too.
_LAGS = 6
_MEMORIES = 2.0 ** np.array([1, 2, 3, 4, 5, 6, 8, 10, 12])
_VALUES_PER_LAG = 8  # A lag or a memory is used only if there are so many times as many values.
_ROWS = 2**12  # So many values are worked on at a time.


def gaussian_log_likelihood(values: np.ndarray) -> float:
    """Return the log-likelihood under the best linear prediction from the past, less 1 for each coefficient."""
    n, centred = len(values), values - values.mean(dtype=float)
    n_lags = min(_LAGS, n // _VALUES_PER_LAG)
    shares = 1 / _MEMORIES[n >= _VALUES_PER_LAG * _MEMORIES]
    moments = np.zeros((n_lags + len(shares) + 1,) * 2)
    means = np.full(len(shares), centred[:n_lags].mean(dtype=float))
    for first in range(n_lags, n, _ROWS):
        rows = _past_and_present(centred, first, min(first + _ROWS, n), n_lags, shares, means)
        moments += rows.T @ rows / (n - n_lags)
    factor = np.linalg.cholesky(moments + np.diag(1e-10 * np.diag(moments) + 1e-30))
    # The last row of the Cholesky factor gives the variance that is left after using none of the past, one, and so on.
    variances = np.cumsum(factor[-1, ::-1] ** 2)[::-1]
    return float(np.max(-n / 2 * np.log(2 * np.pi * np.e * variances) - np.arange(len(variances))))


def persistence_of_noise(values: np.ndarray) -> float:
    """Return the log-likelihood that noise of any shape gains from its correlations.

    Such noise is a Gaussian process seen through some rising function, and the values' ranks undo that function.
    """
    scores = np.empty(len(values))
    scores[np.argsort(values)] = ndtri((np.arange(len(values)) + 0.5) / len(values))
    return gaussian_log_likelihood(scores) + len(scores) / 2 * float(np.log(2 * np.pi * np.e * scores.var()))


@kernel
def _past_and_present(
    values: np.ndarray, first: int, stop: int, n_lags: int, shares: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Return a row for each value: those just before it, the running `means` of the earlier ones, and itself."""
    rows = np.empty((stop - first, n_lags + len(shares) + 1))
    for t in range(first, stop):
        for lag in range(n_lags):
            rows[t - first, lag] = values[t - 1 - lag]
        for i in range(len(shares)):
            rows[t - first, n_lags + i] = means[i]
            means[i] += shares[i] * (values[t - n_lags] - means[i])
        rows[t - first, -1] = values[t]
    return rows
