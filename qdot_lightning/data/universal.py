"""What the universal network learns from: any dot through any detector, in units of one sample and one step.

Each trace has a detector of its own, put together at random. The family is wider than what `Detector` can describe,
and shares only the responses' shapes with it, so simulated benchmarks are an independent test. Averaging the samples
of a member gives very nearly another member, which is why one network serves every time scale.
"""

from enum import IntEnum
from functools import cache

import numpy as np
from scipy import fft

from qdot_lightning.data.sources import Labelled, Truth
from qdot_lightning.physics.detector.responses import designed
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.randomness import SPLITS


class Kind(IntEnum):
    """What a trace shows. Checkpoints hold one output for each, in this order."""

    NOTHING = 0  # no dot, hardly a jump, or dwells that hide within a sample
    TELEGRAPH = 1
    MORE_LEVELS = 2
    BUNCHED = 3  # hidden states: dwells on two time scales
    REGULAR = 4  # a drive: too few brief dwells


_SHARES = (0.11, 0.66, 0.11, 0.06, 0.06)  # of each kind
_BRIEFEST = 1.5  # samples: a mean dwell below which a dot counts as unseen
_FEWEST_JUMPS = 2  # each way, for a rate to be learnt from the trace
_MARGIN = 256  # samples that are cut off, since filtering by FFT joins the two ends
_RESPONSES = (
    *(("butterworth", order) for order in (1, 1, 1, 2, 4, 8)),
    *(("bessel", order) for order in (2, 4, 8)),
    *((shape, 1) for shape in ("gaussian", "moving_average")),
)


class UniversalSource:
    """Validation and test traces are plain telegraphs with dwells that can be seen, so that they can be scored."""

    def __init__(self, prior: Prior, dt_us: float, seed: int) -> None:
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
        rates = np.clip(1 / (np.array(dwells) * self._dt_us), *self._ends)
        return Labelled(np.array(traces, dtype=np.float32), rates, truth if with_truth else {})


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    """Log-uniform."""
    return low * (high / low) ** rng.random()


def _trace(rng: np.random.Generator, n_samples: int) -> tuple[np.ndarray, np.ndarray, Truth]:
    """The samples, the two mean dwells, and the truth.

    That holds the `kind`; each sample's `occupancy` and `jumps`; how many `dwells` of each level end within the
    trace; and whether it is `countable`, with two levels and enough jumps.
    """
    size = fft.next_fast_len(n_samples + 2 * _MARGIN, real=True)
    kind = Kind(int(np.searchsorted(np.cumsum(_SHARES[:-1]), rng.random())))
    brief = 12 * np.exp(1.1 * rng.normal()) if rng.random() < 0.8 else _between(rng, 0.3, n_samples / 4)
    brief = max(brief, 0.3)
    scales = rng.permutation([brief, brief * min(np.exp(2 * abs(rng.normal())), _between(rng, 100, 300))])
    times, first, dwells = _jump_times(rng, scales, kind, size)
    occupancy = _occupancy(times, first, size, integrating=rng.random() < 0.75)
    kept = slice(_MARGIN, _MARGIN + n_samples)
    inside = np.flatnonzero((times >= kept.start) & (times < kept.stop))
    ended = np.bincount((first + inside) % 2, minlength=2)

    signal = np.zeros(size) if kind == Kind.NOTHING else -occupancy
    if kind == Kind.MORE_LEVELS:
        other = _fluctuator(rng, _between(rng, 0.2 * dwells.sum(), size), size)
        gate = (np.ones(size), occupancy, 1 - occupancy)[rng.integers(3)]  # four levels, or three
        rarest = min((other * gate)[kept].mean(), ((1 - other) * gate)[kept].mean())
        if rarest > 0.01 and ended.min() >= _FEWEST_JUMPS:
            signal += other * gate * rng.choice([-1, 1]) * min(rng.uniform(0.35, 1.3), 1)
        else:
            kind = Kind.TELEGRAPH
    elif rng.random() < 0.08:  # a faint one is noise
        signal += _fluctuator(rng, _between(rng, 10, size), size) * rng.uniform(-0.15, 0.15)
    if rng.random() < 0.15:  # the sensor slides along its peak
        signal = (signal + rng.random()) * np.exp(np.linspace(-1, 1, size) * rng.normal(0, 0.2))

    jumping = kind not in (Kind.NOTHING, Kind.MORE_LEVELS) and ended.min() >= _FEWEST_JUMPS
    truth = {
        "kind": kind if brief >= _BRIEFEST and ended.min() >= _FEWEST_JUMPS else Kind.NOTHING,
        "countable": jumping and brief >= _BRIEFEST / 2,
        "dwells": ended,
        "occupancy": _occupancy(times, first, size, integrating=True)[kept],
        "jumps": np.bincount(times[inside].astype(int) - kept.start, minlength=n_samples),
    }
    return _detected(rng, signal, brief, dwells.sum())[kept], dwells, truth


def _jump_times(
    rng: np.random.Generator, scales: np.ndarray, kind: Kind, size: int
) -> tuple[np.ndarray, int, np.ndarray]:
    """Times that reach past `size`, the level before the first, and each level's mean dwell."""
    count = int(size / scales.sum() + 6 * np.sqrt(size / scales.sum())) + 8
    lengths, means, odd = rng.standard_exponential((count, 2)), np.ones(2), rng.integers(2)
    if kind == Kind.BUNCHED:
        share, slower = _between(rng, 0.04, 0.6), _between(rng, 5, 100)
        lengths[rng.random(count) < share, odd] *= slower
        means[odd] += share * (slower - 1)
    elif kind == Kind.REGULAR:  # the density sin²(κt)·exp(−t), by rejection
        kappa, tried = _between(rng, 0.5, 6), rng.standard_exponential(8 * count + 64)
        accepted = tried[rng.random(len(tried)) < np.sin(kappa * tried) ** 2]
        lengths[:, odd] = np.resize(accepted, count) * (1 + 4 * kappa**2) / (3 + 4 * kappa**2)
    means *= scales
    first = int(rng.random() < means[1] / means.sum())
    return np.r_[np.cumsum((lengths * scales).ravel()[first:]), np.inf], first, means


def _occupancy(times: np.ndarray, first: int, size: int, integrating: bool) -> np.ndarray:
    """The share of each sample spent occupied, or else the level at its middle."""
    times = times[times < size]
    signs, bins = 1.0 - 2 * ((first + np.arange(len(times))) % 2), times.astype(int)
    before = times - bins if integrating else np.round(times - bins)
    return float(first) + np.cumsum(np.bincount(bins, signs, size)) - np.bincount(bins, signs * before, size)


def _fluctuator(rng: np.random.Generator, cycle: float, size: int, share: float | None = None) -> np.ndarray:
    """It is 1 for a `share` of the time, and 0 for the rest."""
    share = rng.uniform(0.1, 0.9) if share is None else share
    times, first, _ = _jump_times(rng, cycle * np.array([1 - share, share]), Kind.TELEGRAPH, size)
    return _occupancy(times, first, size, integrating=True)


def _detected(rng: np.random.Generator, signal: np.ndarray, brief: float, cycle: float) -> np.ndarray:
    """A detector that is no slower than the `brief` dwell, and wanders by less than a step in a `cycle`."""
    size = len(signal)
    noise = min(0.3 * np.exp(0.8 * rng.normal()), 3) if rng.random() < 0.8 else _between(rng, 0.005, 0.2)
    noise *= max(1, brief / 12) ** (rng.random() / 2)  # as in a trace that is sampled faster than it need be
    if not signal.any():  # with no step to measure by, slow noise may be of any size beside the fast
        noise *= _between(rng, 0.1, 1)
    filtered = rng.random() < 0.6
    before = 1.0 if not filtered else (0.0, 1.0, rng.random())[rng.integers(3)]  # share of the noise's power
    loudness = _loudness(rng, signal)
    spikes = _spikes(rng, size) * max(1, 2 * noise) if rng.random() < 0.35 else 0.0
    early = rng.random() < 0.3  # whether they pass through the response
    trace = (
        signal + noise * np.sqrt(before) * loudness * rng.standard_normal(size, np.float32) + early * spikes
    )

    spectrum, power = fft.rfft(trace.astype(np.float32)), _coloured_noise(rng, size, brief, cycle)
    if filtered:
        slowest = min(max(brief / 1.5, 0.3), _MARGIN / 2)
        time_constant = _between(rng, max(0.15, slowest / 60), slowest)
        spectrum *= _response(rng.integers(len(_RESPONSES)), round(3 * np.log2(time_constant)), size)
        power += noise**2 * max(1 - before, _between(rng, 1e-4, 0.1))
    spectrum += np.sqrt(power * size / 2) * rng.standard_normal(2 * len(power), np.float32).view(np.complex64)
    trace = fft.irfft(spectrum, size) + (not early) * spikes

    if rng.random() < 0.2:
        trace += np.linspace(0, rng.normal() * min(0.05 * size / cycle, 2), size)
    if rng.random() < 0.35:
        trace += _hum(rng, size)
    if rng.random() < 0.05:
        trace = np.clip(trace, *np.quantile(trace, [_between(rng, 1e-3, 0.1), 1 - _between(rng, 1e-3, 0.1)]))
    if rng.random() < 0.15:
        step = _between(rng, 0.02, 0.5) if rng.random() < 0.8 else 1.0
        trace = np.round(trace / step + rng.random()) * step
    return trace


def _loudness(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
    """A factor on the noise of each sample. It may follow the level, and it may come in bursts."""
    size = len(signal)
    loudness = np.exp((rng.random() < 0.4) * rng.normal(0, 0.3) * (signal - signal.mean()))
    if rng.random() < 0.2:
        share = _between(rng, 0.02, 0.6)
        loud = _fluctuator(rng, _between(rng, 10, 1000) / share, size, share)
        loudness *= _between(rng, 1.5, 8) ** (loud - share)
    return loudness


def _spikes(rng: np.random.Generator, size: int) -> np.ndarray:
    places = rng.integers(size, size=rng.poisson(size * _between(rng, 1e-4, 1e-2)))
    heights = rng.normal(size=len(places)) * _between(rng, 0.5, 10)
    return np.bincount(places, np.abs(heights) * rng.choice([-1, 1]) if rng.random() < 0.3 else heights, size)


def _coloured_noise(rng: np.random.Generator, size: int, brief: float, cycle: float) -> np.ndarray:
    """A spectrum, in which white noise of unit variance is 1: relaxing processes, 1/f noise and resonances."""
    frequencies = np.maximum(np.arange(size // 2 + 1, dtype=np.float32), 1) / size
    power = np.zeros_like(frequencies)
    for _ in range(rng.binomial(2, 0.35)):
        time = _between(rng, 0.5, 3e4)
        rms = min(_between(rng, 0.02, 0.35) * np.sqrt(max(1, time / cycle)), 3)
        power += rms**2 * 2 * time / (1 + (2 * time * np.sin(np.pi * frequencies)) ** 2)
    if rng.random() < 0.35:
        in_a_decade, slope = _between(rng, 0.01, 0.2), rng.uniform(0.7, 1.5)
        power += in_a_decade**2 * cycle / (2 * np.log(10)) * (frequencies * cycle) ** -slope
    for _ in range(rng.binomial(2, 0.17)):
        period = _between(rng, max(2, brief / 8), min(max(8, 30 * brief), 4 * size))
        ratio, quality = frequencies * period, _between(rng, 0.7, 100)
        shape = ratio ** rng.choice([0, 2]) / ((1 - ratio**2) ** 2 + (ratio / quality) ** 2)
        power += (0.8 * rng.uniform(0.2, 1) ** 2) ** 2 * shape / shape.mean()
    return power


def _hum(rng: np.random.Generator, size: int) -> np.ndarray:
    """A sine, and at times two of its overtones."""
    angles = (2 * np.pi * _between(rng, 0.5 / size, 0.5) * np.arange(size)).astype(np.float32)
    overtones = [(order, rng.uniform(0, 0.6)) for order in (2, 3)] if rng.random() < 0.3 else []
    tones = (
        weight * np.sin(order * angles + rng.uniform(0, 2 * np.pi)) for order, weight in [(1, 1), *overtones]
    )
    return _between(rng, 0.03, 4) * np.sum(list(tones), axis=0)


@cache
def _response(number: int, thirds_of_octaves: int, size: int) -> np.ndarray:
    """Without its delay, which no trace could tell and which would shift the labels."""
    (shape, order), time_constant = _RESPONSES[number], 2 ** (thirds_of_octaves / 3)
    if shape == "moving_average":
        weights = np.ones(1 + round(2 * time_constant))
    else:
        weights = designed(shape, time_constant, order)[:size]
    delay = np.argmax(np.cumsum(weights) >= weights.sum() / 2)
    padded = np.pad(weights / weights.sum(), (0, size - len(weights)))
    return fft.rfft(np.roll(padded, -delay)).astype(np.complex64)
