"""These statistics tell whether a record is like those that a model makes.

A record is cut into windows, and so are simulated ones. The means over the windows are then compared.
"""

import numpy as np

REPLICAS = 64  # At least so many windows are simulated.
ODD = 6.0  # A statistic that lies so many standard deviations from the simulated ones contradicts the model.
_MOST_WINDOWS = 64  # A record is cut into at most so many.
_FEWEST_SAMPLES, _FEWEST_EVENTS = 4096, 64  # A window has at least so many, unless the record is shorter.
_NARROWEST_BAND = 4  # A band of the spectrum has at least so many frequencies,
_BANDS_PER_OCTAVE = 2.5  # and the wider ones are spaced like this.
# Waits are counted between these quantiles of the record's own.
_QUANTILES = np.array([0.005, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])


def _n_windows(size: int, fewest: int) -> int:
    return int(np.clip(size // fewest, 1, _MOST_WINDOWS))


def _windows(values: np.ndarray, like: int, fewest: int) -> np.ndarray:
    """Cut `values` into the windows that suit a record with `like` of them."""
    length = like // _n_windows(like, fewest)
    return values[: len(values) // length * length].reshape(-1, length)


def n_replicas(size: int, are_events: bool) -> int:
    """Return how many records of this size must be simulated to judge one."""
    return -(-REPLICAS // _n_windows(size, _FEWEST_EVENTS if are_events else _FEWEST_SAMPLES))


def spectrum(
    samples: np.ndarray, like: int, per_octave: float = _BANDS_PER_OCTAVE
) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle of each band in cycles a sample, and each window's power there for each sample."""
    windows = _windows(samples, like, _FEWEST_SAMPLES).astype(float)
    power = np.abs(np.fft.rfft(windows - windows.mean(axis=1, keepdims=True))) ** 2 / windows.shape[1]
    top = (power.shape[1] - 1) / _NARROWEST_BAND
    edges = np.unique(np.append(0, np.geomspace(1, top, 2 + int(per_octave * np.log2(top)))).astype(int))
    edges = 1 + _NARROWEST_BAND * edges
    bands = np.add.reduceat(power[:, : edges[-1]], edges[:-1], axis=1) / np.diff(edges)
    return (edges[:-1] + edges[1:] - 1) / 2 / windows.shape[1], bands


def of_samples(samples: np.ndarray, like: int, absolute: bool) -> np.ndarray:
    """Return the shape of each window's spectrum and, if the samples are `absolute`, its mean and spread."""
    windows = _windows(samples, like, _FEWEST_SAMPLES)
    variances = windows.var(axis=1, dtype=float)
    # The cube root of a power is nearly Gaussian.
    shape = np.cbrt(spectrum(samples, like)[1] / (variances[:, None] + 1e-300))
    if not absolute:
        return shape
    return np.column_stack([shape, windows.mean(axis=1, dtype=float), np.sqrt(variances)])


def of_waits(waits: np.ndarray, levels: np.ndarray, like: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return the root of the number of each window's waits at each level, between the quantiles of those `like`."""
    columns = []
    for level in np.unique(like[1]):
        which = np.searchsorted(np.quantile(like[0][like[1] == level], _QUANTILES), waits)
        which = _windows(np.where(levels == level, which, -1), len(like[0]), _FEWEST_EVENTS)
        columns += [np.sqrt((which == each).sum(axis=1) + 3 / 8) for each in range(len(_QUANTILES) + 1)]
    return np.column_stack(columns)


def departure(found: np.ndarray, simulated: np.ndarray, are_events: bool) -> float:
    """Return by how many standard deviations the mean of the oddest statistic lies from that of `simulated` windows."""
    if len(simulated) < 2:
        return np.inf
    # The root of a Poisson number scatters by 1/2, which stands in where a simulation shows too little scatter.
    spreads = np.maximum(simulated.std(axis=0, ddof=1), 0.4 * are_events)
    errors = np.where(spreads > 0, spreads, np.inf) * np.sqrt(1 / len(found) + 1 / len(simulated))
    return float((np.abs(found.mean(axis=0) - simulated.mean(axis=0)) / errors).max())
