"""The universal network learns from these traces, which show any dot through any detector.

Time is in samples, and the signal is in units of the step between the two levels. Each trace has a detector of its own,
put together at random. This family of detectors is wider than what `Detector` can describe, and shares only the shapes
of the responses with it, so simulated benchmarks are an independent test. Averaging the samples of one member gives
very nearly another member, which is why one network serves every time scale.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache

import numpy as np
from scipy import fft

from qdot_lightning.data.sources import Labelled, Truth
from qdot_lightning.physics.detector.responses import designed
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.randomness import SPLITS


class Kind(IntEnum):
    """A `Kind` says what a trace shows. Checkpoints hold one output for each kind, in this order."""

    NOTHING = 0  # There is no dot, there is hardly a jump, or the dwells hide within a sample.
    TELEGRAPH = 1
    MORE_LEVELS = 2
    BUNCHED = 3  # Hidden states give dwells on two time scales.
    REGULAR = 4  # A drive leaves too few brief dwells.


# A trace is drawn to be of each kind with these probabilities.
_KIND_PROBABILITIES = (0.11, 0.66, 0.11, 0.06, 0.06)
# A dot whose shorter mean dwell is under this many samples counts as unseen.
_SHORTEST_DWELL_SAMPLES = 1.5
# The network learns rates from a trace only if it has at least this many jumps each way.
_FEWEST_JUMPS = 2
# This many samples are cut off at either end, since filtering by FFT joins the two ends.
_MARGIN_SAMPLES = 256
# A filtered trace gets one of these shapes and filter orders. An entry that is repeated is drawn more often.
_RESPONSES = (
    *(("butterworth", order) for order in (1, 1, 1, 2, 4, 8)),
    *(("bessel", order) for order in (2, 4, 8)),
    *((shape, 1) for shape in ("gaussian", "moving_average")),
)


class UniversalSource:
    """This source gives the universal network's traces.

    Validation and test traces are plain telegraphs with dwells that can be seen, so that they can be scored.
    For each parameter of the prior, `roles` holds 0 if it is the rate in and 1 if it is the rate out.
    """

    def __init__(self, prior: Prior, roles: Sequence[int], dt_us: float, seed: int) -> None:
        self._roles = list(roles)
        self._ends = np.array([values[[0, -1]] for values in prior.candidates]).T
        self._dt_us, self._seed = dt_us, seed

    def size(self, split: str, wanted: int) -> int:
        return wanted

    def draw(self, split: str, indices: np.ndarray, n_samples: int, with_truth: bool = False) -> Labelled:
        rows = []
        for index in indices:
            rng = np.random.default_rng([self._seed, SPLITS.index(split), index])
            row = _trace(rng, n_samples)
            while split != "train" and row[2]["kind"] != Kind.TELEGRAPH:
                row = _trace(rng, n_samples)
            rows.append(row)
        traces, dwells, truths = zip(*rows, strict=True)
        truth = {key: np.array([each[key] for each in truths], dtype=np.float32) for key in truths[0]}
        rates = np.clip(1 / (np.array(dwells).take(self._roles, axis=1) * self._dt_us), *self._ends)
        return Labelled(np.array(traces, dtype=np.float32), rates, truth if with_truth else {})


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def _trace(rng: np.random.Generator, n_samples: int) -> tuple[np.ndarray, np.ndarray, Truth]:
    """Draw one trace, and return its samples, the mean dwells (empty, occupied) in samples, and the truth.

    The truth holds the `kind`; each sample's `occupancy` and `jumps`; how many `dwells` of each level end within the
    trace; and whether the trace is `countable`, which means that it has two levels and enough jumps.
    """
    size = fft.next_fast_len(n_samples + 2 * _MARGIN_SAMPLES, real=True)
    kind = Kind(int(np.searchsorted(np.cumsum(_KIND_PROBABILITIES[:-1]), rng.random())))
    is_usual = rng.random() < 0.8
    short_dwell = 12 * np.exp(1.1 * rng.normal()) if is_usual else _log_uniform(rng, 0.3, n_samples / 4)
    short_dwell = max(short_dwell, 0.3)
    asymmetry = min(np.exp(2 * abs(rng.normal())), _log_uniform(rng, 100, 300))
    scales = rng.permutation([short_dwell, short_dwell * asymmetry])
    times, first, dwells = _jump_times(rng, scales, kind, size)
    occupancy = _occupancy(times, first, size, integrating=rng.random() < 0.75)
    kept = slice(_MARGIN_SAMPLES, _MARGIN_SAMPLES + n_samples)
    inside = np.flatnonzero((times >= kept.start) & (times < kept.stop))
    ended = np.bincount((first + inside) % 2, minlength=2)
    jumps_enough = ended.min() >= _FEWEST_JUMPS

    signal = np.zeros(size) if kind == Kind.NOTHING else -occupancy
    if kind == Kind.MORE_LEVELS:
        other = _fluctuator(rng, _log_uniform(rng, 0.2 * dwells.sum(), size), size)
        # A second fluctuator that always shows gives four levels. One that shows in only one level gives three.
        gate = (np.ones(size), occupancy, 1 - occupancy)[rng.integers(3)]
        rarest = min((other * gate)[kept].mean(), ((1 - other) * gate)[kept].mean())
        if rarest > 0.01 and jumps_enough:
            signal += other * gate * rng.choice([-1, 1]) * min(rng.uniform(0.35, 1.3), 1)
        else:
            kind = Kind.TELEGRAPH
    elif rng.random() < 0.08:  # A faint second fluctuator counts as noise.
        signal += _fluctuator(rng, _log_uniform(rng, 10, size), size) * rng.uniform(-0.15, 0.15)
    if rng.random() < 0.15:  # The sensor slides along its Coulomb peak, so its gain drifts.
        signal = (signal + rng.random()) * np.exp(np.linspace(-1, 1, size) * rng.normal(0, 0.2))

    jumping = jumps_enough and kind not in (Kind.NOTHING, Kind.MORE_LEVELS)
    truth = {
        "kind": kind if jumps_enough and short_dwell >= _SHORTEST_DWELL_SAMPLES else Kind.NOTHING,
        "countable": jumping and short_dwell >= _SHORTEST_DWELL_SAMPLES / 2,
        "dwells": ended,
        "occupancy": _occupancy(times, first, size, integrating=True)[kept],
        "jumps": np.bincount(times[inside].astype(int) - kept.start, minlength=n_samples),
    }
    return _detected(rng, signal, short_dwell, dwells.sum())[kept], dwells, truth


def _jump_times(
    rng: np.random.Generator, scales: np.ndarray, kind: Kind, size: int
) -> tuple[np.ndarray, int, np.ndarray]:
    """Draw jump times that reach past `size` samples, for dwells on these two time `scales`.

    Return the times, the level before the first jump, and each level's mean dwell in samples.
    """
    count = int(size / scales.sum() + 6 * np.sqrt(size / scales.sum())) + 8
    lengths, means, unusual_level = rng.standard_exponential((count, 2)), np.ones(2), rng.integers(2)
    if kind == Kind.BUNCHED:
        share, slower = _log_uniform(rng, 0.04, 0.6), _log_uniform(rng, 5, 100)
        lengths[rng.random(count) < share, unusual_level] *= slower
        means[unusual_level] += share * (slower - 1)
    elif kind == Kind.REGULAR:  # Rejection sampling gives dwells of the density sin²(κt)·exp(−t).
        kappa, tried = _log_uniform(rng, 0.5, 6), rng.standard_exponential(8 * count + 64)
        accepted = tried[rng.random(len(tried)) < np.sin(kappa * tried) ** 2]
        lengths[:, unusual_level] = np.resize(accepted, count) * (1 + 4 * kappa**2) / (3 + 4 * kappa**2)
    means *= scales
    first = int(rng.random() < means[1] / means.sum())
    return np.r_[np.cumsum((lengths * scales).ravel()[first:]), np.inf], first, means


def _occupancy(times: np.ndarray, first: int, size: int, integrating: bool) -> np.ndarray:
    """Return the share of each sample that is spent occupied or, unless `integrating`, the level at its middle."""
    times = times[times < size]
    signs, bins = 1.0 - 2 * ((first + np.arange(len(times))) % 2), times.astype(int)
    before = times - bins if integrating else np.round(times - bins)
    return float(first) + np.cumsum(np.bincount(bins, signs, size)) - np.bincount(bins, signs * before, size)


def _fluctuator(rng: np.random.Generator, cycle: float, size: int, share: float | None = None) -> np.ndarray:
    """Draw a telegraph signal with a mean `cycle` in samples, which is 1 for a `share` of the time and else 0."""
    share = rng.uniform(0.1, 0.9) if share is None else share
    times, first, _ = _jump_times(rng, cycle * np.array([1 - share, share]), Kind.TELEGRAPH, size)
    return _occupancy(times, first, size, integrating=True)


def _detected(rng: np.random.Generator, signal: np.ndarray, short_dwell: float, cycle: float) -> np.ndarray:
    """Pass the signal through a random detector.

    The detector is no slower than the shorter mean dwell, and its baseline moves by less than the step between the
    levels within one mean `cycle`. Both times are in samples.
    """
    size = len(signal)
    noise = min(0.3 * np.exp(0.8 * rng.normal()), 3) if rng.random() < 0.8 else _log_uniform(rng, 0.005, 0.2)
    # Long dwells get more noise, as in a trace that is sampled faster than it need be.
    noise *= max(1, short_dwell / 12) ** (rng.random() / 2)
    if not signal.any():  # With no step to measure by, slow noise may be of any size beside the fast.
        noise *= _log_uniform(rng, 0.1, 1)
    filtered = rng.random() < 0.6
    # This share of the white noise's power enters before the detector's response.
    noise_before = 1.0 if not filtered else (0.0, 1.0, rng.random())[rng.integers(3)]
    noise_factors = _noise_factors(rng, signal)
    spikes = _spikes(rng, size) * max(1, 2 * noise) if rng.random() < 0.35 else 0.0
    spikes_before = rng.random() < 0.3  # The spikes then pass through the response.
    white = noise * np.sqrt(noise_before) * noise_factors * rng.standard_normal(size, np.float32)
    trace = signal + white + spikes_before * spikes

    spectrum, power = fft.rfft(trace.astype(np.float32)), _coloured_noise(rng, size, short_dwell, cycle)
    if filtered:
        slowest = min(max(short_dwell / 1.5, 0.3), _MARGIN_SAMPLES / 2)
        time_constant = _log_uniform(rng, max(0.15, slowest / 60), slowest)
        spectrum *= _response(rng.integers(len(_RESPONSES)), round(3 * np.log2(time_constant)), size)
        power += noise**2 * max(1 - noise_before, _log_uniform(rng, 1e-4, 0.1))
    spectrum += np.sqrt(power * size / 2) * rng.standard_normal(2 * len(power), np.float32).view(np.complex64)
    trace = fft.irfft(spectrum, size) + (not spikes_before) * spikes

    if rng.random() < 0.2:  # The baseline drifts.
        trace += np.linspace(0, rng.normal() * min(0.05 * size / cycle, 2), size)
    if rng.random() < 0.35:
        trace += _hum(rng, size)
    if rng.random() < 0.05:  # The amplifier clips.
        unclipped = [_log_uniform(rng, 1e-3, 0.1), 1 - _log_uniform(rng, 1e-3, 0.1)]
        trace = np.clip(trace, *np.quantile(trace, unclipped))
    if rng.random() < 0.15:  # The digitiser rounds.
        step = _log_uniform(rng, 0.02, 0.5) if rng.random() < 0.8 else 1.0
        trace = np.round(trace / step + rng.random()) * step
    return trace


def _noise_factors(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
    """Draw a factor on the noise of each sample. It may follow the level, and it may come in bursts."""
    size = len(signal)
    factors = np.exp((rng.random() < 0.4) * rng.normal(0, 0.3) * (signal - signal.mean()))
    if rng.random() < 0.2:
        share = _log_uniform(rng, 0.02, 0.6)
        in_burst = _fluctuator(rng, _log_uniform(rng, 10, 1000) / share, size, share)
        factors *= _log_uniform(rng, 1.5, 8) ** (in_burst - share)
    return factors


def _spikes(rng: np.random.Generator, size: int) -> np.ndarray:
    places = rng.integers(size, size=rng.poisson(size * _log_uniform(rng, 1e-4, 1e-2)))
    amplitudes = rng.normal(size=len(places)) * _log_uniform(rng, 0.5, 10)
    if rng.random() < 0.3:  # All spikes then point the same way.
        amplitudes = np.abs(amplitudes) * rng.choice([-1, 1])
    return np.bincount(places, amplitudes, size)


def _coloured_noise(rng: np.random.Generator, size: int, short_dwell: float, cycle: float) -> np.ndarray:
    """Draw a power spectrum of Ornstein-Uhlenbeck noise, 1/f noise and resonances.

    On its scale, white noise of unit variance has a power of 1.
    """
    frequencies = np.maximum(np.arange(size // 2 + 1, dtype=np.float32), 1) / size
    power = np.zeros_like(frequencies)
    for _ in range(rng.binomial(2, 0.35)):
        time = _log_uniform(rng, 0.5, 3e4)
        rms = min(_log_uniform(rng, 0.02, 0.35) * np.sqrt(max(1, time / cycle)), 3)
        power += rms**2 * 2 * time / (1 + (2 * time * np.sin(np.pi * frequencies)) ** 2)
    if rng.random() < 0.35:
        in_a_decade, slope = _log_uniform(rng, 0.01, 0.2), rng.uniform(0.7, 1.5)
        power += in_a_decade**2 * cycle / (2 * np.log(10)) * (frequencies * cycle) ** -slope
    for _ in range(rng.binomial(2, 0.17)):
        period = _log_uniform(rng, max(2, short_dwell / 8), min(max(8, 30 * short_dwell), 4 * size))
        ratio, quality = frequencies * period, _log_uniform(rng, 0.7, 100)
        shape = ratio ** rng.choice([0, 2]) / ((1 - ratio**2) ** 2 + (ratio / quality) ** 2)
        power += (0.8 * rng.uniform(0.2, 1) ** 2) ** 2 * shape / shape.mean()
    return power


def _hum(rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw a sine of random frequency, at times with its second and third harmonics."""
    angles = (2 * np.pi * _log_uniform(rng, 0.5 / size, 0.5) * np.arange(size)).astype(np.float32)
    overtones = [(harmonic, rng.uniform(0, 0.6)) for harmonic in (2, 3)] if rng.random() < 0.3 else []
    tones = (
        weight * np.sin(harmonic * angles + rng.uniform(0, 2 * np.pi))
        for harmonic, weight in [(1, 1), *overtones]
    )
    return _log_uniform(rng, 0.03, 4) * np.sum(list(tones), axis=0)


@cache
def _response(number: int, thirds_of_octaves: int, size: int) -> np.ndarray:
    """Return the transfer function of `_RESPONSES[number]`, for a time constant of 2^(thirds_of_octaves/3) samples.

    Its delay is taken out, since no trace could reveal it and it would shift the trace against its labels.
    """
    (shape, order), time_constant = _RESPONSES[number], 2 ** (thirds_of_octaves / 3)
    if shape == "moving_average":
        weights = np.ones(1 + round(2 * time_constant))
    else:
        weights = designed(shape, time_constant, order)[:size]
    delay = np.argmax(np.cumsum(weights) >= weights.sum() / 2)
    padded = np.pad(weights / weights.sum(), (0, size - len(weights)))
    return fft.rfft(np.roll(padded, -delay)).astype(np.complex64)
