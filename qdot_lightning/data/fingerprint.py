"""A few figures that say what kind of trace this is, whatever the sensor's gain and offset."""

import numpy as np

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


def fingerprint(traces: np.ndarray) -> np.ndarray:
    """(n, len(FEATURES)) for traces of shape (n, samples)."""
    tiny = 1e-12
    z = traces - traces.mean(axis=1, keepdims=True, dtype=np.float64)
    z = (z / np.maximum(z.std(axis=1, keepdims=True), np.finfo(float).tiny)).astype(np.float32)
    n_samples = z.shape[1]

    def mean_square(x: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", x, x) / max(x.shape[1], 1) + tiny

    def change(lag: int) -> np.ndarray:
        return mean_square(z[:, lag:] - z[:, :-lag])

    def block_means(size: int) -> np.ndarray:
        size = max(size, 1)
        return z[:, : n_samples - n_samples % size].reshape(len(z), -1, size).mean(axis=2)

    smooth = block_means(min(8, n_samples // 8))
    squares = smooth * smooth
    columns = [
        np.log(change(1)),
        np.log(change(2) / change(1)),
        np.log(change(12) / change(3)),
        np.log(change(48) / change(12)),
        np.cbrt(mean_square(block_means(n_samples // 8))),
        np.arcsinh((squares * smooth).mean(axis=1) / mean_square(smooth) ** 1.5),
        np.log(mean_square(squares) / mean_square(smooth) ** 2),
        np.log(mean_square(np.diff(z) ** 2) / change(1) ** 2),
    ]
    return np.column_stack(columns).astype(float)
