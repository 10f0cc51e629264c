"""The charge sensor and its amplifier chain: from the charge to a recorded current."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.physics import disturbances, responses
from qdot_lightning.physics.jumps import Paths
from qdot_lightning.physics.randomness import Purpose, Streams

ELECTRON_CHARGE_NA_US = 1.602176634e-4
Span = float | Sequence[float]  # a number, or [low, high] to draw from for each trace

# A field's place here picks its random number, so new ones go at the end.
_SPANS = (
    "empty_na",
    "occupied_na",
    "sensor_noise_na",
    "time_constant_us",
    "amplifier_noise_na",
    "correlated_noise_na",
    "pink_noise_na",
    "drift_na",
    "drift_time_us",
    "hum_na",
    "hum_hz",
    "spike_na",
    "spike_probability",
    "digitiser_step_na",
    "recorded_noise_gain",
)
_SEQUENCES = ("impulse_response", "correlated_noise_ar", "recorded_noise")
_RESPONSE_VARIANTS = 32  # a range of time constants is drawn from so many designed filters


@dataclass(frozen=True)
class Detector:
    """Levels and sensor noise, then the response, then all that is added after it. See docs/simulator.md.

    The defaults are the paper's Markovian detector.
    """

    name: str = "markovian"
    empty_na: Span = 5.0
    occupied_na: Span = 4.0
    shot_noise: bool = True
    sensor_noise_na: Span = 0.0  # white, rms a sample, before the response
    response: str = "none"
    time_constant_us: Span = 0.1  # 1/(2π × the −3 dB frequency)
    order: int = 4  # of a Bessel or Butterworth response
    impulse_response: Sequence[float] | None = None  # for response=measured, one value a sample
    amplifier_noise_na: Span = 0.0  # white, rms a sample, after the response
    correlated_noise_na: Span = 0.0  # rms of x[t] = Σ ar[k]·x[t−1−k] + white noise
    correlated_noise_ar: Sequence[float] | None = None
    pink_noise_na: Span = 0.0  # 1/f noise, rms in each decade of frequency
    drift_na: Span = 0.0  # rms of an Ornstein-Uhlenbeck baseline
    drift_time_us: Span = 1000.0  # and its correlation time
    hum_na: Span = 0.0  # amplitude
    hum_hz: Span = 50.0
    spike_na: Span = 0.0  # rms height of one-sample spikes
    spike_probability: Span = 0.0  # a sample
    digitiser_step_na: Span = 0.0
    recorded_noise: Sequence[float] | None = None  # a recording with no jumps, one value a sample
    recorded_noise_gain: Span = 1.0

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Detector":
        checks.known_keys("detector", config, [field.name for field in fields(cls)])
        return cls(**config)

    def __post_init__(self) -> None:
        for name in _SPANS:
            self.bounds(name)
        for name in _SEQUENCES:
            self._check_sequence(name)
        checks.one_of("detector.response", self.response, responses.SHAPES)
        checks.whole("detector.order", self.order, at_most=10)
        checks.flag("detector.shot_noise", self.shot_noise)
        empty, occupied = self.bounds("empty_na"), self.bounds("occupied_na")
        if max(empty[0], occupied[0]) <= min(empty[1], occupied[1]):
            raise QdotError(
                "detector.empty_na and detector.occupied_na must differ, and not overlap as ranges"
            )
        if self.shot_noise and min(empty[0], occupied[0]) <= 0:
            raise QdotError("shot noise needs positive levels; raise them or set detector.shot_noise=false")
        if self.bounds("spike_probability")[1] > 1:
            raise QdotError(f"detector.spike_probability must be at most 1, got {self.spike_probability}")
        if (self.response == "measured") != (self.impulse_response is not None):
            raise QdotError("detector.response=measured and detector.impulse_response go together; give both")
        if self.impulse_response is not None:
            weights = np.asarray(self.impulse_response, dtype=float)
            if abs(weights.sum()) <= 1e-6 * np.abs(weights).sum():
                raise QdotError("detector.impulse_response sums to zero, so it cannot be scaled to unit gain")
        if self._uses("correlated_noise_na"):
            if self.correlated_noise_ar is None:
                raise QdotError(
                    "detector.correlated_noise_na needs detector.correlated_noise_ar, such as [0.9]"
                )
            disturbances.autoregressive_taps(tuple(self.correlated_noise_ar))

    def _check_sequence(self, name: str) -> None:
        values = getattr(self, name)
        if values is None:
            return
        array = np.asarray(values)
        if array.ndim != 1 or not array.size or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise QdotError(f"detector.{name} must be a list of finite numbers")

    def bounds(self, name: str) -> tuple[float, float]:
        """The least and the greatest value of a numeric field."""
        value, key = getattr(self, name), f"detector.{name}"
        pair = value if isinstance(value, list | tuple) else (value, value)
        if len(pair) != 2:
            raise QdotError(f"{key} must be a number or a range [low, high], got {value!r}")
        at_least = None if name in ("empty_na", "occupied_na") else 0
        above = 0 if name.endswith("_us") else None
        low, high = (checks.number(key, end, above=above, at_least=at_least) for end in pair)
        if low > high:
            raise QdotError(f"{key} must be a range [low, high] with low first, got {value!r}")
        return low, high

    @cached_property
    def _span_ends(self) -> np.ndarray:
        return np.array([self.bounds(name) for name in _SPANS])

    def _uses(self, name: str) -> bool:
        return bool(self._span_ends[_SPANS.index(name), 1] > 0)

    @property
    def occupied_is_low(self) -> bool:
        return self.bounds("occupied_na")[0] < self.bounds("empty_na")[0]

    def white_part(self) -> "Detector":
        """The Markovian detector within this one: its middle levels and the noise of the sensor itself."""
        empty, occupied, sensor = (float(np.mean(getattr(self, name))) for name in _SPANS[:3])
        if self.response == "none" or not (self.shot_noise or sensor):
            sensor = float(np.hypot(sensor, np.mean(self.amplifier_noise_na)))
        return Detector(self.name, empty, occupied, self.shot_noise, sensor)

    @property
    def is_markovian(self) -> bool:
        """Whether the Bayes filter's model, fixed levels in white noise, is this detector exactly."""
        extras = (
            "correlated_noise_na",
            "pink_noise_na",
            "drift_na",
            "hum_na",
            "spike_na",
            "digitiser_step_na",
        )
        white = ("empty_na", "occupied_na", "sensor_noise_na", "amplifier_noise_na")
        fixed = all(len(set(self.bounds(name))) == 1 for name in white)
        plain = self.response == "none" and self.recorded_noise is None
        return fixed and plain and not any(map(self._uses, extras))

    def shot_variance_per_na(self, dt_us: float) -> float:
        """The variance of a sample for each nA of current: electron counts have variance equal to the mean."""
        return ELECTRON_CHARGE_NA_US / dt_us if self.shot_noise else 0.0

    def _taps(self, time_constant_us: float, dt_us: float) -> np.ndarray:
        if self.impulse_response is not None:
            return np.asarray(self.impulse_response, dtype=float) / np.sum(self.impulse_response)
        return responses.taps(self.response, time_constant_us / dt_us, self.order)

    def warm_up_samples(self, dt_us: float) -> int:
        """How much of the past the response must see for a trace to have no start-up transient."""
        slowest_us = self.bounds("time_constant_us")[1]
        if self.response == "none":
            return 0
        if slowest_us / dt_us > 1e6 and self.response != "measured":
            raise QdotError(f"detector.time_constant_us={slowest_us:g} is over a million bins; it is in µs")
        if self.response == "one_pole":
            return int(np.ceil(responses.SETTLING * slowest_us / dt_us))
        return len(self._taps(slowest_us, dt_us))

    def record(self, paths: Paths, streams: Streams, dt_us: float, out: np.ndarray) -> None:
        """Fill `out` with traces in nA, from paths that begin `warm_up_samples` earlier."""
        ends = self._span_ends
        values = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * streams.uniform(Purpose.RANGES, len(_SPANS))
        drawn = dict(zip(_SPANS, np.ascontiguousarray(values.T), strict=True))
        warm_up = self.warm_up_samples(dt_us)
        current = np.empty((len(out), out.shape[1] + warm_up), dtype=np.float32) if warm_up else out
        paths.binned(dt_us, drawn["empty_na"], drawn["occupied_na"], current)
        if self.shot_noise or self._uses("sensor_noise_na"):
            variance = drawn["sensor_noise_na"] ** 2
            streams.add_noise(Purpose.SENSOR, current, variance, self.shot_variance_per_na(dt_us))
        if warm_up:
            self._respond(current, drawn["time_constant_us"], dt_us, out)
        if self._uses("amplifier_noise_na"):
            streams.add_noise(Purpose.AMPLIFIER, out, drawn["amplifier_noise_na"] ** 2)
        self._disturb(out, drawn, streams, dt_us)

    def _respond(self, current: np.ndarray, drawn_us: np.ndarray, dt_us: float, out: np.ndarray) -> None:
        if self.response == "one_pole":
            responses.one_pole(current, drawn_us / dt_us, out)
            return
        variants_us = np.linspace(*self.bounds("time_constant_us"), _RESPONSE_VARIANTS)
        nearest = np.abs(drawn_us[:, None] - variants_us).argmin(axis=1)
        for variant in np.unique(nearest):
            rows = nearest == variant
            out[rows] = responses.convolve(
                current[rows], self._taps(float(variants_us[variant]), dt_us), out.shape[1]
            )

    def _disturb(
        self, traces: np.ndarray, drawn: dict[str, np.ndarray], streams: Streams, dt_us: float
    ) -> None:
        n = traces.shape[1]
        shapes = {
            "correlated_noise_na": lambda: disturbances.autoregressive(streams, n, self.correlated_noise_ar),
            "pink_noise_na": lambda: disturbances.pink(streams, n),
            "drift_na": lambda: disturbances.drift(streams, n, drawn["drift_time_us"] / dt_us),
            "hum_na": lambda: disturbances.hum(streams, n, drawn["hum_hz"] * dt_us * 1e-6),
            "spike_na": lambda: disturbances.spikes(streams, n, drawn["spike_probability"]),
        }
        if self.recorded_noise is not None:
            shapes["recorded_noise_gain"] = lambda: disturbances.cuttings(streams, n, self.recorded_noise)
        for name, shape in shapes.items():
            if self._uses(name):
                traces += drawn[name][:, None] * shape()
        if self._uses("digitiser_step_na"):
            step = drawn["digitiser_step_na"][:, None]
            traces[:] = np.round(traces / step) * step
