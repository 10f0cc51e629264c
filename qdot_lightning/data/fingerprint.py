"""A fingerprint is a few statistics that say what kind of trace this is, whatever the sensor's gain and offset.

Checkpoints store the statistics, so neither their definitions nor their order may change.
"""

import numpy as np

# These name the statistics of a fingerprint, in the order of its columns.
FEATURES = (
    "sample-to-sample noise",
    "noise correlation",
    "fast switching",
    "slow switching",
    "drift",
    "balance of the levels",
    "separation of the levels",
    "spikes",
)
# This is added to each mean square, so that a constant trace causes no division by zero.
_TINY = 1e-12


def standardise(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scale each of the traces (n, samples) to zero mean and unit variance.

    Return the scaled traces in float32, and the original means and standard deviations, each of shape (n,).
    """
    means = traces.mean(axis=1, dtype=np.float64)
    # Floats keep their own precision for the subtraction, which is exact where the offset is large.
    centred = traces - means[:, None].astype(np.float32 if traces.dtype == np.float32 else np.float64)
    largest = np.maximum(centred.max(axis=1), -centred.min(axis=1))
    centred /= np.where(largest > 0, largest, 1)[:, None]  # Squares of amperes would underflow.
    z = centred.astype(np.float32, copy=False)
    z -= z.mean(axis=1, keepdims=True)
    deviations = np.sqrt(_mean_square(z))
    z *= (1 / deviations).astype(np.float32)[:, None]
    return z, means, deviations * largest


def fingerprint(traces: np.ndarray) -> np.ndarray:
    """Return the statistics, (n, len(FEATURES)), of traces of shape (n, samples)."""
    return standard_fingerprint(standardise(traces)[0])


def standard_fingerprint(z: np.ndarray) -> np.ndarray:
    """Return the statistics, (n, len(FEATURES)), of traces that `standardise` has already scaled."""
    n_samples = z.shape[1]

    def block_means(size: int) -> np.ndarray:
        size = max(size, 1)
        blocks = z[:, : n_samples - n_samples % size].reshape(len(z), -1, size)
        return blocks @ np.full(size, 1 / size, dtype=np.float32)

    steps = np.diff(z)
    change = {lag: _mean_square(z[:, lag:] - z[:, :-lag]) for lag in (2, 3, 12, 48)}
    change[1] = _mean_square(steps)
    smooth = block_means(min(8, n_samples // 8))
    squares, power = smooth * smooth, _mean_square(smooth)
    columns = [
        np.log(change[1]),
        np.log(change[2] / change[1]),
        np.log(change[12] / change[3]),
        np.log(change[48] / change[12]),
        np.cbrt(_mean_square(block_means(n_samples // 8))),
        np.arcsinh((squares * smooth).mean(axis=1) / power**1.5),
        np.log(_mean_square(squares) / power**2),
        np.log(_mean_square(np.square(steps, out=steps)) / change[1] ** 2),
    ]
    return np.column_stack(columns)


def _mean_square(x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", x, x).astype(float) / max(x.shape[1], 1) + _TINY
