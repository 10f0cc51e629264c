"""What is added after the response. Each kind simulates itself, and says what it is to the likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.physics.detector.linear import SETTLING, Linear, convolve, one_pole, realised, relaxing
from qdot_lightning.physics.detector.part import Figure, Part
from qdot_lightning.physics.randomness import Purpose, Streams

_PINK_TIMES = 20.0 ** np.arange(4)  # samples; a relaxing process for each is 1/f noise within a factor 1.5
_RECORDING_ORDER = 8
_SLOWEST_POLE = 1 - 1e-5  # its impulse response already lasts a million samples


class Form(NamedTuple):
    """A noise's state-space form. Arrays have a row for each candidate, or one for all."""

    white: np.ndarray | float = 0.0  # variance, (n, 1) or by level
    # Filters fed with unit white noise, each with the covariance of its hidden values at the start.
    coloured: tuple[tuple[Linear, np.ndarray], ...] = ()
    spikes: tuple[np.ndarray, np.ndarray] | None = None  # their probability and rms


def _stationary(*filters: Linear) -> Form:
    return Form(coloured=tuple((each, each.variance) for each in filters))


@dataclass(frozen=True)
class Noise(Part, ABC):
    """The first figure is the strength, and at zero the noise is absent. Methods need drawn figures."""

    @property
    def strength(self) -> Figure:
        return next(iter(self.figures().values()))

    def with_strength(self, strength: Figure) -> Self:
        return replace(self, **{next(iter(self.figures())): strength})

    @abstractmethod
    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        """Change `traces` in place."""

    @abstractmethod
    def form(self, dt_us: float) -> Form: ...


@dataclass(frozen=True)
class Amplifier(Noise):
    """White noise, rms a sample."""

    amplifier_noise_na: Figure

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        streams.add_noise(Purpose.AMPLIFIER, traces, self.amplifier_noise_na**2)

    def form(self, dt_us: float) -> Form:
        return Form(white=self.amplifier_noise_na.reshape(len(self.amplifier_noise_na), -1) ** 2)


@dataclass(frozen=True)
class Autoregressive(Noise):
    """x[t] = Σ ar[k]·x[t−1−k] + white noise, of a given rms."""

    correlated_noise_na: Figure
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
    """1/f noise, rms in each decade of frequency."""

    pink_noise_na: Figure

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        n = traces.shape[1]  # cut from twice the length, so that it does not wrap round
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
    """An Ornstein-Uhlenbeck baseline, by its rms and correlation time. At first it is a random walk."""

    drift_na: Figure
    drift_time_us: Figure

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
    """A sine of random phase, by its amplitude and frequency, averaged over each bin."""

    hum_na: Figure
    hum_hz: Figure

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        cycles = (self.hum_hz * dt_us * 1e-6)[:, None]
        turns = cycles * np.arange(traces.shape[1]) + streams.uniform(Purpose.HUM, 1)
        traces += self.hum_na[:, None] * (np.sinc(cycles) * np.sin(2 * np.pi * turns))

    def form(self, dt_us: float) -> Form:
        """Two quadratures that turn into each other."""
        cycles = self.hum_hz * dt_us * 1e-6
        cos, sin = np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)
        step = np.array([[1 + 0 * cos, 0 * cos], [cos, -sin], [sin, cos]]).transpose(2, 0, 1)
        power = (self.hum_na * np.sinc(cycles)) ** 2 / 2
        return Form(coloured=((Linear(step, np.zeros((1, 3, 1))), power[:, None, None] * np.eye(2)),))


@dataclass(frozen=True)
class Spikes(Noise):
    """One-sample spikes of Gaussian height, by their rms and their chance a sample."""

    spike_na: Figure
    spike_probability: Figure

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        struck = streams.uniform(Purpose.SPIKE_TIMES, traces.shape[1]) < self.spike_probability[:, None]
        traces += self.spike_na[:, None] * (struck * streams.normal(Purpose.SPIKE_HEIGHTS, traces.shape[1]))

    def form(self, dt_us: float) -> Form:
        return Form(spikes=(self.spike_probability, self.spike_na))


@dataclass(frozen=True)
class Recorded(Noise):
    """Stretches of a recording with no jumps, less its mean, from random places."""

    recorded_noise_gain: Figure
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
        """The autoregressive process with the same first correlations, by the Yule-Walker equations."""
        from scipy.linalg import solve_toeplitz

        noise = np.pad(_centred(self.recorded_noise), (0, _RECORDING_ORDER))
        sums = np.array([noise @ np.roll(noise, lag) for lag in range(_RECORDING_ORDER + 1)])
        if not sums[0]:
            return Form()
        sums[0] *= 1.001  # a little white noise keeps even a sine or a ramp stationary
        rms = self.recorded_noise_gain * np.sqrt(sums[0] / len(self.recorded_noise))
        return Autoregressive(rms, tuple(solve_toeplitz(sums[:-1], sums[1:]))).form(dt_us)

    def left_out(self) -> list[str]:
        return [*super().left_out(), "the recorded noise beyond its variance and first correlations"]


@dataclass(frozen=True)
class Digitiser(Noise):
    """Rounding to whole steps."""

    digitiser_step_na: Figure

    def apply(self, traces: np.ndarray, streams: Streams, dt_us: float) -> None:
        step = self.digitiser_step_na[:, None]
        traces[:] = np.round(traces / step) * step

    def form(self, dt_us: float) -> Form:
        return Form(white=self.digitiser_step_na[:, None] ** 2 / 12)

    def left_out(self) -> list[str]:
        return [*super().left_out(), "the digitiser's steps beyond their variance"]


# In the order in which they act.
KINDS: tuple[type[Noise], ...] = (Amplifier, Autoregressive, Pink, Drift, Hum, Spikes, Recorded, Digitiser)


def _centred(recording: tuple[float, ...]) -> np.ndarray:
    noise = np.array(recording)
    return noise - noise.mean()


@lru_cache(maxsize=16)
def _autoregressive_weights(coefficients: tuple[float, ...]) -> np.ndarray:
    """The impulse response of an autoregressive process, scaled so that it turns unit noise into unit noise."""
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
