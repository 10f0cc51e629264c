"""The noise between the jumps is split into the parts that the simulator can make.

A *point* is the mean of some samples, as the simulated detector will give it. Slow noise is measured by the
*semivariance*, which is half the mean square of the difference between two points, as a function of their lag.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.fit.checks.misfit import leftover_line
from qdot_lightning.fit.model.trial import Solution
from qdot_lightning.physics.detector.noises import Amplifier, Autoregressive, Drift, Hum, Noise, Pink, Spikes
from qdot_lightning.spans import NO_SPANS

_MAX_POINTS = 2**20  # At most so many points are used, which bounds the memory.
_MIN_POINTS = 30  # It takes so many points to know a variance to a quarter.
_SILENT = 5e-3  # A residual of fewer steps than this is the error of the fitted levels, and not noise.
_OUTLIER = 5.0  # A point that lies so many standard deviations from its level is a spike.
_FEWEST_SPIKES = 3  # It takes so many spikes to give their width.
_LEAST_LEFT = 2e-3  # An autoregression that leaves a smaller share of the variance is fitting its own errors.


class _Points(NamedTuple):
    """These are the points less their decoded levels, with and without the baseline.

    `usable` marks those between the jumps. `outward` is the sign that points away from the other levels.
    """

    with_baseline: np.ndarray
    residual: np.ndarray
    usable: np.ndarray
    outward: np.ndarray


def measure_noise(solution: Solution, point_samples: int, dt_us: float) -> tuple[list[Noise], np.ndarray]:
    """Measure the noise in the means of `point_samples` samples, which lie `dt_us` apart.

    Return its parts, in the unit of the samples, and the autocorrelation of the first and fastest part, from lag 0.
    """
    unit, points = solution.signal.unit, _points(solution, point_samples)
    # A median would be zero where a coarse digitiser makes most residuals equal.
    limit = _OUTLIER * max(np.quantile(np.abs(points.residual[points.usable]), 0.95) / 1.96, _SILENT)
    spike_probability, spike_rms = _spikes((points.residual * points.outward)[points.usable], limit)
    usable = points.usable & (np.abs(points.residual) < limit)
    # Each hum is an amplitude and its periods a point. The sinc undoes what the averaging took away.
    hums = [
        (line.amplitude / unit / float(np.sinc(line.frequency)), line.frequency * point_samples)
        for line in solution.signal.hum
    ]

    gaussian: list[Noise] = [Amplifier(0.0)]
    correlation = np.array([1.0, 0.0])
    if np.std(points.residual[usable]) >= _SILENT:
        frequency, amplitude = leftover_line(solution) or (0.0, 0.0)
        hum = amplitude / float(np.sinc(frequency)), frequency * point_samples / solution.block_samples
        memory_samples = solution.block_samples * max(2, 6 * solution.model.detector["response_delay"])
        n_fast = min(int(np.clip(memory_samples / point_samples, 8, 64)), len(usable) // 8)
        gaussian, correlation = _gaussian_parts(points.with_baseline, usable, n_fast, hum, unit, dt_us)
        hums.append(hum)
    amplitude, frequency = max(hums, default=(0.0, 0.0))
    sudden = Hum(amplitude * unit, frequency / dt_us * 1e6), Spikes(spike_rms * unit, spike_probability)
    return [gaussian[0], *(part for part in (*gaussian[1:], *sudden) if part.strength)], correlation


def _points(solution: Solution, point_samples: int) -> _Points:
    decoding, signal, offsets = solution.decoding, solution.signal, solution.model.level_offsets
    count = len(decoding.blocks) * solution.block_samples // point_samples
    means = replace(signal, skipped=NO_SPANS).means(point_samples, 0, max(1, min(count, _MAX_POINTS)))
    starts = np.arange(len(means)) * point_samples
    first_block, last_block = (
        np.minimum(sample // solution.block_samples, len(decoding.blocks) - 1)
        for sample in (starts, starts + point_samples - 1)
    )
    unsettled_before = np.concatenate([[0], np.cumsum(~decoding.settled)])
    usable = unsettled_before[last_block + 1] == unsettled_before[first_block]
    if not signal.raw.is_complete:
        usable &= ~np.isnan(signal.raw.take(starts))
    if usable.sum() < _MIN_POINTS:
        raise QdotError(
            f"too little of the trace lies between jumps to measure its noise in means of {point_samples} samples; "
            "average fewer, or record for longer"
        )
    own_offsets = offsets[decoding.level[first_block]]
    with_baseline, outward = means - own_offsets, np.where(own_offsets > np.median(offsets), 1, -1)
    return _Points(with_baseline, with_baseline - decoding.baseline[first_block], usable, outward)


def _gaussian_parts(
    values: np.ndarray, usable: np.ndarray, n_fast: int, hum: tuple[float, float], unit: float, dt_us: float
) -> tuple[list[Noise], np.ndarray]:
    """Return the fast noise, the 1/f noise and the drift, and the fast noise's autocorrelation.

    The fast noise has faded by a lag of `n_fast`. `hum` is the amplitude and the frequency of a line in the values.
    """
    slow_lags = np.unique(np.geomspace(n_fast, len(values) // 4, 24).astype(int))
    lags, (amplitude, frequency) = np.concatenate([np.arange(1, n_fast), slow_lags]), hum
    semivariance = np.array([_semivariance(values, usable, lag) for lag in lags])
    semivariance -= (amplitude * np.sinc(frequency)) ** 2 / 2 * (1 - np.cos(2 * np.pi * frequency * lags))
    is_slow = np.isfinite(semivariance) & (lags >= n_fast)
    (variance, pink, drift), drift_time = _slow_parts(lags[is_slow], semivariance[is_slow], usable.sum())
    of_fast = semivariance - _shapes(lags, drift_time)[:, 1:] @ (pink, drift)
    variance = max(variance, np.nan_to_num(of_fast[0]) / 1.9, 1e-30)  # No correlation may fall below −0.9.
    correlation = np.concatenate([[1.0], np.nan_to_num(1 - of_fast[: n_fast - 1] / variance)])
    coefficients = _autoregression(correlation, usable.sum())
    rms, pink_rms, drift_rms = (np.sqrt([variance, pink, drift]) * unit).tolist()
    fastest = Autoregressive(rms, tuple(coefficients.tolist())) if len(coefficients) else Amplifier(rms)
    return [fastest, Pink(pink_rms), Drift(drift_rms, drift_time * dt_us)], correlation


def _semivariance(values: np.ndarray, usable: np.ndarray, lag: int) -> float:
    differences = (values[lag:] - values[:-lag])[usable[lag:] & usable[:-lag]]
    return float(differences @ differences / len(differences) / 2) if len(differences) else np.nan


def _shapes(lags: np.ndarray, drift_time: float) -> np.ndarray:
    """Return the semivariance of fast noise, of 1/f noise and of drift, each of unit strength, as three columns."""
    pink = (np.log(np.pi * lags) + np.euler_gamma) / np.log(10)
    return np.column_stack([np.ones(len(lags)), pink, -np.expm1(-lags / drift_time)])


def _slow_parts(lags: np.ndarray, semivariance: np.ndarray, n_points: int) -> tuple[np.ndarray, float]:
    """Fit the three `_shapes`, each at a price of 4 in χ². Return their variances and the drift's correlation time."""
    from scipy.optimize import nnls  # It is slow to import, and a plain fit never needs it.

    if not len(lags) or semivariance.max() <= 0:
        return np.zeros(3), 1.0
    size = np.maximum(semivariance, semivariance.max() * 1e-3)
    # A slow excess is known only as well as the few independent stretches of its length allow.
    slow_error = (size - size.min()) * np.sqrt(2 * lags / lags[-1]) / 2
    error = np.hypot(size.min() * np.sqrt(2 / n_points) * 2, slow_error)
    fits = []
    for time in np.geomspace(2 * lags[0], 4 * lags[-1], 12):
        for used in ([1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]):
            variances, misfit = nnls(_shapes(lags, time) * used / error[:, None], semivariance / error)
            fits.append((misfit**2 + 4 * sum(used), variances, float(time)))
    return min(fits, key=lambda fit: fit[0])[1:]


def _autoregression(correlation: np.ndarray, n_points: int) -> np.ndarray:
    """Fit a stationary process by Levinson's recursion, of the order that the Bayesian criterion prefers."""
    coefficients, share_left = np.empty(0), 1.0
    best, least_cost = coefficients, 0.0
    for order in range(1, len(correlation)):
        reflection = (correlation[order] - coefficients @ correlation[order - 1 : 0 : -1]) / share_left
        share_left *= 1 - reflection**2
        if share_left < _LEAST_LEFT:
            break
        coefficients = np.append(coefficients - reflection * coefficients[::-1], reflection)
        cost = np.log(share_left) + order * max(np.log(n_points) / n_points, 5e-4)
        if cost < least_cost:
            best, least_cost = coefficients, cost
    return best


def _spikes(outward: np.ndarray, limit: float) -> tuple[float, float]:
    """Return the probability and the rms of Gaussian spikes, from those that point away from the other levels."""
    from scipy.special import ndtr

    sizes = outward[outward > limit]
    if len(sizes) < _FEWEST_SPIKES:
        return 0.0, 0.0
    widths = np.geomspace(limit / 2, sizes.max(), 100)
    tails = ndtr(-limit / widths)
    best = np.argmin(np.mean(sizes**2) / (2 * widths**2) + np.log(widths * tails))
    return min(float(len(sizes) / len(outward) / tails[best]), 1.0), float(widths[best])
