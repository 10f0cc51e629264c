"""The noise under the jumps, split into the parts that the simulator can make."""

from dataclasses import replace

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.fit.checks.misfit import spectral_line
from qdot_lightning.fit.output.result import Solution
from qdot_lightning.physics.detector.noises import Amplifier, Autoregressive, Drift, Hum, Noise, Pink, Spikes
from qdot_lightning.spans import NO_SPANS

_MAX_POINTS = 2**20  # which bound the memory
_MIN_POINTS = 30  # which give a variance to a quarter
_SILENT = 5e-3  # steps; a smaller residual is the error of the fitted levels, not noise
_OUTLIER = 5.0  # standard deviations
_UNPREDICTABLE = 2e-3  # share of the variance; below it the errors of the measured correlation take over
_FEWEST_SPIKES = 3  # that give a width


def measure_noise(solution: Solution, average: int, dt_us: float) -> tuple[list[Noise], np.ndarray]:
    """The noise after averaging `average` samples into points `dt_us` apart, from the stretches between jumps.

    Gives its parts, in the unit of the samples, and the correlation of the first and fastest one, from lag 0.
    """
    decoding, values, unit = solution.decoding, solution.model.values, solution.signal.unit
    span = len(decoding.blocks) * solution.average // average
    points = replace(solution.signal, skipped=NO_SPANS).means(average, 0, max(1, min(span, _MAX_POINTS)))
    starts = np.arange(len(points)) * average
    first, last = (
        np.minimum(at // solution.average, len(decoding.blocks) - 1) for at in (starts, starts + average - 1)
    )
    unsettled = np.concatenate([[0], np.cumsum(~decoding.settled)])
    usable = unsettled[last + 1] == unsettled[first]
    if not solution.signal.readings.is_whole:
        usable &= ~np.isnan(solution.signal.readings.take(starts))
    if usable.sum() < _MIN_POINTS:
        raise QdotError(
            f"too little of the trace lies between jumps to measure its noise in means of {average} samples; "
            "average fewer, or record for longer"
        )
    heights = solution.model.heights[decoding.level[first]]
    flat = points - heights
    residual = flat - decoding.baseline[first]
    # A median would be zero where a coarse digitiser makes most residuals equal.
    limit = _OUTLIER * max(np.quantile(np.abs(residual[usable]), 0.95) / 1.96, _SILENT)
    outward = (residual * np.where(heights > np.median(solution.model.heights), 1, -1))[usable]
    spike_probability, spike_rms = _spikes(outward, limit)
    usable &= np.abs(residual) < limit

    signal = solution.signal
    hums = [
        (line.amplitude / signal.unit / float(np.sinc(line.frequency)), line.frequency * average)
        for line in signal.lines
    ]

    def with_sudden(*parts: Noise) -> list[Noise]:
        amplitude, cycles = max(hums, default=(0.0, 0.0))
        sudden = Hum(amplitude * unit, cycles / dt_us * 1e6), Spikes(spike_rms * unit, spike_probability)
        return [parts[0], *(part for part in (*parts[1:], *sudden) if part.strength)]

    if np.std(residual[usable]) < _SILENT:
        return with_sudden(Amplifier(0.0)), np.array([1.0, 0.0])

    frequency, hum = spectral_line(solution) or (0.0, 0.0)
    hum, frequency = hum / float(np.sinc(frequency)), frequency * average / solution.average
    reach = int(np.clip(solution.average * max(2, 6 * values["response"]) / average, 8, 64))
    reach = min(reach, len(points) // 8)
    lags = np.concatenate(
        [np.arange(1, reach), np.unique(np.geomspace(reach, len(points) // 4, 24).astype(int))]
    )
    variogram = np.array([_semivariance(flat, usable, lag) for lag in lags])
    variogram -= (hum * np.sinc(frequency)) ** 2 / 2 * (1 - np.cos(2 * np.pi * frequency * lags))
    known = np.isfinite(variogram)
    slow = known & (lags >= reach)
    (variance, pink, drift), drift_time = _slow_parts(lags[slow], variogram[slow], usable.sum())
    fast = variogram - _shapes(lags, drift_time)[:, 1:] @ (pink, drift)
    variance = max(variance, np.nan_to_num(fast[0]) / 1.9, 1e-30)
    correlation = np.concatenate([[1.0], np.nan_to_num(1 - fast[: reach - 1] / variance)])
    ar = _autoregression(correlation, usable.sum())
    rms, pink_rms, drift_rms = (np.sqrt([variance, pink, drift]) * unit).tolist()
    hums.append((hum, frequency))
    fastest = Autoregressive(rms, tuple(ar.tolist())) if len(ar) else Amplifier(rms)
    return with_sudden(fastest, Pink(pink_rms), Drift(drift_rms, drift_time * dt_us)), correlation


def _semivariance(values: np.ndarray, usable: np.ndarray, lag: int) -> float:
    differences = (values[lag:] - values[:-lag])[usable[lag:] & usable[:-lag]]
    return float(differences @ differences / len(differences) / 2) if len(differences) else np.nan


def _shapes(lags: np.ndarray, drift_time: float) -> np.ndarray:
    """The semivariance of fast noise, 1/f noise and drift of unit strength."""
    pink = (np.log(np.pi * lags) + np.euler_gamma) / np.log(10)
    return np.column_stack([np.ones(len(lags)), pink, -np.expm1(-lags / drift_time)])


def _slow_parts(lags: np.ndarray, variogram: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """The variances of the three `_shapes`, and the drift's correlation time."""
    from scipy.optimize import nnls  # slow to import, and a plain fit never needs it

    if not len(lags) or variogram.max() <= 0:
        return np.zeros(3), 1.0
    level = np.maximum(variogram, variogram.max() * 1e-3)
    # A slow excess is known only as well as the few independent stretches of its length allow.
    error = np.hypot(
        level.min() * np.sqrt(2 / count) * 2, (level - level.min()) * np.sqrt(2 * lags / lags[-1]) / 2
    )
    fits = []
    for time in np.geomspace(2 * lags[0], 4 * lags[-1], 12):
        for parts in ([1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]):
            variances, misfit = nnls(_shapes(lags, time) * parts / error[:, None], variogram / error)
            fits.append((misfit**2 + 4 * sum(parts), variances, float(time)))
    return min(fits, key=lambda fit: fit[0])[1:]


def _autoregression(correlation: np.ndarray, count: int) -> np.ndarray:
    """A stationary process by Levinson's recursion, of the order that the Bayesian criterion prefers."""
    ar, left = np.empty(0), 1.0
    best, least = ar, 0.0
    for order in range(1, len(correlation)):
        reflection = (correlation[order] - ar @ correlation[order - 1 : 0 : -1]) / left
        left *= 1 - reflection**2
        if left < _UNPREDICTABLE:
            break
        ar = np.append(ar - reflection * ar[::-1], reflection)
        cost = np.log(left) + order * max(np.log(count) / count, 5e-4)
        if cost < least:
            best, least = ar, cost
    return best


def _spikes(outward: np.ndarray, limit: float) -> tuple[float, float]:
    """Probability and rms of Gaussian spikes, from those that point away from the middle of the levels."""
    from scipy.special import ndtr

    heights = outward[outward > limit]
    if len(heights) < _FEWEST_SPIKES:
        return 0.0, 0.0
    widths = np.geomspace(limit / 2, heights.max(), 100)
    tails = ndtr(-limit / widths)
    best = np.argmin(np.mean(heights**2) / (2 * widths**2) + np.log(widths * tails))
    return min(float(len(heights) / len(outward) / tails[best]), 1.0), float(widths[best])
