"""The detector's low-pass response, on the grid of samples."""

from functools import lru_cache

import numpy as np

from qdot_lightning.physics.jit import kernel

SHAPES = ("none", "one_pole", "gaussian", "bessel", "butterworth", "measured")
SETTLING = 12  # time constants after which one pole has forgotten its start to 6 parts in a million


@lru_cache(maxsize=256)
def taps(shape: str, time_constant_bins: float, order: int) -> np.ndarray:
    """The analogue impulse response integrated over each bin, of unit gain and −3 dB at 1/(2π·τ)."""
    from scipy import signal, special

    if shape == "gaussian":
        sigma = time_constant_bins * np.sqrt(np.log(2))
        reach = int(np.ceil(5 * sigma))
        step = special.ndtr((np.arange(-reach, reach + 2) - 0.5) / sigma)
    else:
        if shape == "bessel":
            analogue = signal.bessel(order, 1.0, analog=True, norm="mag", output="zpk")
        else:
            analogue = signal.butter(order, 1.0, analog=True, output="zpk")
        length = int(np.ceil(SETTLING * time_constant_bins / -analogue[1].real.max())) + 1
        step = signal.step(analogue, T=np.arange(length + 1) / time_constant_bins)[1]
    return np.diff(step) / (step[-1] - step[0])


def convolve(traces: np.ndarray, weights: np.ndarray, n_samples: int) -> np.ndarray:
    """The last `n_samples` of each filtered trace; the samples before them serve as the filter's past."""
    from scipy import signal

    needed = traces[:, traces.shape[1] - n_samples - len(weights) + 1 :]
    weights = weights.astype(np.float32)
    return np.stack([signal.convolve(trace, weights, mode="valid") for trace in needed])


@kernel
def one_pole(traces: np.ndarray, time_constant_bins: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill `out` with the end of y[t] = a·y[t−1] + (1 − a)·x[t], where a = exp(−1/τ) and y[0] = x[0]."""
    n_samples = out.shape[1]
    past = traces.shape[1] - n_samples
    for row in range(len(traces)):
        keep = np.exp(-1 / time_constant_bins[row])
        gain = 1 - keep
        value = np.float64(traces[row, 0])
        for sample in traces[row, :past]:
            value = keep * value + gain * sample
        source, target = traces[row, past:], out[row]
        # Two samples a turn halve the chain of dependent operations, which is what limits the speed.
        for pair in range(n_samples // 2):
            first = gain * source[2 * pair]
            both = keep * first + gain * source[2 * pair + 1]
            target[2 * pair] = keep * value + first
            value = keep * keep * value + both
            target[2 * pair + 1] = value
        if n_samples % 2:
            target[-1] = keep * value + gain * source[-1]
    return out
