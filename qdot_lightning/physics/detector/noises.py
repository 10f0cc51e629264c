"""These noises are added after the response. Each simulates itself, and gives the likelihood its state-space form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.detector.linear import SETTLING, Linear, convolve, one_pole, realised, relaxing
from qdot_lightning.physics.detector.part import Part, PartParameter
from qdot_lightning.physics.randomness import Purpose, Streams

# Ornstein-Uhlenbeck processes with these correlation times, in samples, add up to 1/f noise within a factor of 1.5.
_PINK_TIMES = 20.0 ** np.arange(4)
# The likelihood takes recorded noise for an autoregression of this order.
_RECORDING_ORDER = 8
# Its variance is first raised by this factor, since a little white noise keeps even a sine or a ramp stationary.
_WITH_WHITE_NOISE = 1.001
# An autoregression with a slower pole is refused. At this one, the impulse response already lasts a million samples.
_SLOWEST_POLE = 1 - 1e-5


class Form(NamedTuple):
    """A `Form` is a noise as the likelihood sees it. Its arrays have a row for each candidate, or one row for all.

    Attributes:
        white: This is the variance of the white noise, with the shape (n, 1) or (n, levels).
        coloured: These filters are fed with white noise of unit variance. Each comes with the covariance of its
            hidden values at the start of a trace.
        spikes: These are the probability of a spike in a sample and its rms, each with the shape (n,).
    """

    white: np.ndarray | float = 0.0
    coloured: tuple[tuple[Linear, np.ndarray], ...] = ()
    spikes: tuple[np.ndarray, np.ndarray] | None = None


def _stationary(*filters: Linear) -> Form:
    """Return the form of coloured noises that start in their stationary state."""
    return Form(coloured=tuple((each, each.variance) for each in filters))


@dataclass(frozen=True)
class Noise(Part, ABC):
    """A `Noise` has its strength as its first field, and is absent if that is zero.

    `apply` and `form` work only on a noise that has been drawn.
    """

    @property
    def strength(self) -> PartParameter:
        return next(iter(self.parameters().values()))

    def with_strength(self, strength: PartParameter) -> Self:
        return replace(self, **{next(iter(self.parameters())): strength})

    @abstractmethod
    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        """Add the noise to `traces`, (traces, samples) in nA, in place."""

    @abstractmethod
    def form(self, dt_us: float) -> Form:
        """Return the noise's state-space form for samples that are `dt_us` apart."""


@dataclass(frozen=True)
class Amplifier(Noise):
    """The amplifier adds white noise, with this rms in each sample."""

    amplifier_noise_na: PartParameter

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        streams.add_noise(Purpose.AMPLIFIER, traces, self.amplifier_noise_na**2)

    def form(self, dt_us: float) -> Form:
        return Form(white=self.amplifier_noise_na.reshape(len(self.amplifier_noise_na), -1) ** 2)


@dataclass(frozen=True)
class Autoregressive(Noise):
    """Autoregressive noise obeys y[t] = Σ ar[k]·y[t−1−k] + white noise, and y has the given rms."""

    correlated_noise_na: PartParameter
    correlated_noise_ar: tuple[float, ...]

    def __post_init__(self) -> None:
        if self.correlated_noise_ar is None:
            raise QdotError("detector.correlated_noise_na needs detector.correlated_noise_ar, such as [0.9]")
        _autoregressive_weights(self.correlated_noise_ar)

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        weights, n = _autoregressive_weights(self.correlated_noise_ar), traces.shape[1]
        kicks = streams.normal(Purpose.CORRELATED, n + len(weights))
        traces += self.correlated_noise_na[:, None] * convolve(kicks, weights, n)

    def form(self, dt_us: float) -> Form:
        unit = realised(_autoregressive_weights(self.correlated_noise_ar))
        return _stationary(unit.scaled(self.correlated_noise_na))


@dataclass(frozen=True)
class Pink(Noise):
    """Pink noise has a 1/f spectrum, with this rms in each decade of frequency."""

    pink_noise_na: PartParameter

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        # The noise is cut from a piece of twice the length, so that its end is not tied to its start.
        n = traces.shape[1]
        spectrum = np.fft.rfft(streams.normal(Purpose.PINK, 2 * n))
        spectrum[:, 0] = 0
        spectrum[:, 1:] *= np.sqrt(n / (np.log(10) * np.arange(1, n + 1)))
        traces += self.pink_noise_na[:, None] * np.fft.irfft(spectrum)[:, :n]

    def form(self, dt_us: float) -> Form:
        each = self.pink_noise_na * np.sqrt(np.log10(_PINK_TIMES[1]))
        return _stationary(*(relaxing(time).scaled(each) for time in _PINK_TIMES))

    def left_out(self) -> list[str]:
        return [*super().left_out(), "the exact spectrum of the 1/f noise"]


@dataclass(frozen=True)
class Drift(Noise):
    """The baseline drifts as an Ornstein-Uhlenbeck process with this rms and correlation time.

    Over much shorter times it is a random walk.
    """

    drift_na: PartParameter
    drift_time_us: PartParameter

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        time_bins = self.drift_time_us / dt_us
        kicks = streams.normal(Purpose.DRIFT, traces.shape[1] + 1)
        kicks[:, 1:] /= np.sqrt(np.tanh(0.5 / time_bins))[:, None]
        traces += self.drift_na[:, None] * one_pole(kicks, time_bins, np.empty_like(traces))

    def form(self, dt_us: float) -> Form:
        process = relaxing(self.drift_time_us / dt_us).scaled(self.drift_na)
        return Form(coloured=((process, self.drift_na[:, None, None] ** 2),))


@dataclass(frozen=True)
class Hum(Noise):
    """Hum is a sine with this amplitude and frequency and a random phase, averaged over each sample."""

    hum_na: PartParameter
    hum_hz: PartParameter

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        cycles = (self.hum_hz * dt_us * 1e-6)[:, None]
        turns = cycles * np.arange(traces.shape[1]) + streams.uniform(Purpose.HUM, 1)
        traces += self.hum_na[:, None] * (np.sinc(cycles) * np.sin(2 * np.pi * turns))

    def form(self, dt_us: float) -> Form:
        """Return a form whose two hidden values are the sine's quadratures, which rotate into each other."""
        cycles = self.hum_hz * dt_us * 1e-6
        cos, sin = np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)
        step = np.array([[1 + 0 * cos, 0 * cos], [cos, -sin], [sin, cos]]).transpose(2, 0, 1)
        power = (self.hum_na * np.sinc(cycles)) ** 2 / 2
        return Form(coloured=((Linear(step, np.zeros((1, 3, 1))), power[:, None, None] * np.eye(2)),))


@dataclass(frozen=True)
class Spikes(Noise):
    """Spikes last one sample, and have Gaussian amplitudes with this rms and this probability in each sample."""

    spike_na: PartParameter
    spike_probability: PartParameter

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        struck = streams.uniform(Purpose.SPIKE_TIMES, traces.shape[1]) < self.spike_probability[:, None]
        traces += self.spike_na[:, None] * (struck * streams.normal(Purpose.SPIKE_HEIGHTS, traces.shape[1]))

    def form(self, dt_us: float) -> Form:
        return Form(spikes=(self.spike_probability, self.spike_na))


@dataclass(frozen=True)
class Recorded(Noise):
    """Recorded noise is cut at random places from a recording that has no jumps, with its mean subtracted."""

    recorded_noise_gain: PartParameter
    recorded_noise: tuple[float, ...]

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        noise, n = _centred(self.recorded_noise), traces.shape[1]
        if len(noise) < n:
            raise QdotError(
                f"detector.recorded_noise has {len(noise)} samples and a trace needs {n}; "
                "record more or shorten data.duration_us"
            )
        starts = (streams.uniform(Purpose.RECORDING, 1) * (len(noise) - n + 1)).astype(int)
        traces += self.recorded_noise_gain[:, None] * noise[starts + np.arange(n)]

    def form(self, dt_us: float) -> Form:
        """Return the form of the autoregression with the same first correlations, by the Yule-Walker equations."""
        from scipy.linalg import solve_toeplitz

        noise = np.pad(_centred(self.recorded_noise), (0, _RECORDING_ORDER))
        sums = np.array([noise @ np.roll(noise, lag) for lag in range(_RECORDING_ORDER + 1)])
        if not sums[0]:
            return Form()
        sums[0] *= _WITH_WHITE_NOISE
        rms = self.recorded_noise_gain * np.sqrt(sums[0] / len(self.recorded_noise))
        return Autoregressive(rms, tuple(solve_toeplitz(sums[:-1], sums[1:]))).form(dt_us)

    def left_out(self) -> list[str]:
        return [*super().left_out(), "the recorded noise beyond its variance and first correlations"]


@dataclass(frozen=True)
class Digitiser(Noise):
    """The digitiser rounds each sample to a whole number of steps."""

    digitiser_step_na: PartParameter

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        step = self.digitiser_step_na[:, None]
        traces[:] = np.round(traces / step) * step

    def form(self, dt_us: float) -> Form:
        return Form(white=self.digitiser_step_na[:, None] ** 2 / 12)

    def left_out(self) -> list[str]:
        return [*super().left_out(), "the digitiser's steps beyond their variance"]


# These are all the kinds of noise, in the order in which they act.
KINDS: tuple[type[Noise], ...] = (Amplifier, Autoregressive, Pink, Drift, Hum, Spikes, Recorded, Digitiser)


def _centred(recording: tuple[float, ...]) -> np.ndarray:
    noise = np.array(recording)
    return noise - noise.mean()


@lru_cache(maxsize=16)
def _autoregressive_weights(coefficients: tuple[float, ...]) -> np.ndarray:
    """Return the impulse response of an autoregression, scaled so that input of unit variance keeps that variance."""
    from scipy import signal

    denominator = np.r_[1.0, -np.array(coefficients)]
    radius = np.abs(np.roots(denominator)).max(initial=0.1)
    if radius > _SLOWEST_POLE:
        raise QdotError(
            "detector.correlated_noise_ar is not stationary; use detector.drift_na for slow drift"
        )
    length = int(SETTLING / -np.log(radius)) + len(denominator)
    weights = signal.lfilter([1.0], denominator, signal.unit_impulse(length))
    return weights / np.linalg.norm(weights)
