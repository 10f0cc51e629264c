"""A `Detector` is a row of parts, which is built from config keys. conf/detector/markovian.yaml has the keys."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any

import numpy as np

from qdot_lightning import checks, targets
from qdot_lightning.errors import QdotError
from qdot_lightning.files import CONF
from qdot_lightning.physics.detector.clicks import ClickCounter
from qdot_lightning.physics.detector.noises import KINDS, Amplifier, Noise
from qdot_lightning.physics.detector.part import Part, ends, read_list, read_parameter
from qdot_lightning.physics.detector.responses import SHAPES, OnePole, Steep
from qdot_lightning.physics.detector.sensor import Sensor
from qdot_lightning.physics.jumps import Paths
from qdot_lightning.physics.randomness import Purpose, Streams
from qdot_lightning.physics.systems import System
from qdot_lightning.plain_yaml import read_mapping

# These keys may be ranges. A key's place here picks its random number, so new ones go at the end.
_RANGE_KEYS = (
    *("empty_na", "occupied_na", "sensor_noise_na", "time_constant_us", "amplifier_noise_na"),
    *("correlated_noise_na", "pink_noise_na", "drift_na", "drift_time_us", "hum_na", "hum_hz"),
    *("spike_na", "spike_probability", "digitiser_step_na", "recorded_noise_gain"),
    *("dark_counts_mhz", "dead_time_us", "jitter_us"),
)
# The two signals may have any sign, and time constants must be positive. The other keys must not be negative.
_BOUNDS = {"empty_na": {}, "occupied_na": {}, "time_constant_us": {"above": 0}, "drift_time_us": {"above": 0}}
_LIST_KEYS = ("levels_na", "impulse_response", "correlated_noise_ar", "recorded_noise")
_MAX_ORDER = 10  # A Bessel or Butterworth filter has at most so many poles.
# An autoregression with more coefficients is refused, since finding its roots would take minutes.
_MAX_AUTOREGRESSION = 1000
# An impulse response whose sum is below this share of the sum of its absolute values sums to zero but for rounding.
_NO_GAIN = 1e-6


@dataclass(frozen=True)
class Detector:
    """A `Detector` passes the `sensor`'s signal through the `response`, and then adds the `noises` in their order.

    `own_parts` holds the config's entries for a user's parts, by name. They are only noted here, as something that the
    likelihood leaves out. `record` does not run them; `data.own_code` does.

    A system with detected jumps has none of the first three, and its clicks pass through the `counter`, if any.
    """

    name: str
    sensor: Sensor
    response: OnePole | Steep | None = None
    noises: tuple[Noise, ...] = ()
    own_parts: Mapping[str, Any] = field(default_factory=dict, hash=False)
    counter: ClickCounter | None = None

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Detector":
        """Build a detector from config keys. Those that are not given are as in the paper's Markovian detector."""
        checks.known_keys("detector", config, [*_defaults(), "parts"])
        keys = _defaults() | dict(config)
        if isinstance(keys["name"], Mapping | list):
            raise QdotError(f"detector.name must be text, got {keys['name']!r:.80}")
        for key in _RANGE_KEYS:
            keys[key] = read_parameter(key, keys[key], **_BOUNDS.get(key, {"at_least": 0}))
        keys |= {key: read_list(key, keys[key]) for key in _LIST_KEYS}
        parts = read_own_parts(keys.get("parts"))
        counter_values = [keys[each.name] for each in fields(ClickCounter)]
        counter = ClickCounter(*counter_values) if any(counter_values) else None
        return cls(str(keys["name"]), _sensor(keys), _response(keys), _noises(keys), parts, counter)

    def to_config(self) -> dict[str, Any]:
        """Return the config keys that give this detector."""
        config: dict[str, Any] = {"name": self.name} | ({"parts": self.own_parts} if self.own_parts else {})
        for part in self.parts:
            config |= part.to_config()
        return {key: value for key, value in config.items() if key != "sensor_noise_na" or value}

    @property
    def parts(self) -> list[Part]:
        return [self.sensor, *filter(None, [self.response]), *self.noises, *filter(None, [self.counter])]

    def require_suits(self, system: System) -> None:
        """Refuse parts that would have no effect on the system's record, and signals for another number of levels."""
        if not system.has_clicks:
            if self.counter:
                raise QdotError(
                    f"dark counts, dead time and jitter are for clicks, and the system {system.name} has no "
                    "detected jump; drop those keys of the detector"
                )
            self.middle().sensor.signals(system.n_levels)
        elif self.response or self.noises or self.sensor != Detector.from_config({}).sensor:
            raise QdotError(
                f"the system {system.name} gives clicks and no current, so the detector {self.name} does not suit "
                "it; set only dark_counts_mhz, dead_time_us and jitter_us"
            )

    def _drawn(self, share: Callable[[str], np.ndarray]) -> "Detector":
        return replace(
            self,
            sensor=self.sensor.drawn(share),
            response=self.response.drawn(share) if self.response else None,
            noises=tuple(noise.drawn(share) for noise in self.noises),
            counter=self.counter.drawn(share) if self.counter else None,
        )

    def drawn(self, streams: Streams) -> "Detector":
        """Return the detector with a value of each parameter for each of the traces."""
        shares = streams.uniform(Purpose.RANGES, len(_RANGE_KEYS))
        return self._drawn(lambda key: shares[:, _RANGE_KEYS.index(key)])

    def middle(self) -> "Detector":
        """Return the detector drawn once, at the middle of each range, which is what the Bayes filter assumes."""
        return self._drawn(lambda key: np.array([0.5]))

    def left_out(self, system: System | None = None, timed: bool = False) -> list[str]:
        """List, in words, what the likelihood lacks of this detector. With `timed`, clicks come with their times."""
        found, parts = [f"detector.parts.{name}" for name in self.own_parts], self.parts
        if system and system.acts_back:
            parts = [part for part in parts if isinstance(part, Sensor | Amplifier)]
            if parts != self.parts:
                found.append("all but white noise, which is a case for a network")
        knows_dead_time = timed and system and not system.stages
        if self.counter and self.counter.dead_time_us and not knows_dead_time:
            found.append("the dead time")
        if self.counter and self.counter.jitter_us:
            found.append("the jitter")
        return [*found, *(what for part in parts for what in part.left_out())]

    @property
    def white_variance(self) -> float:
        """Return the variance of the white noise that comes after the sensor, at the middle of its range."""
        return sum(each.strength.item() ** 2 for each in self.middle().noises if isinstance(each, Amplifier))

    def middle_counter(self) -> ClickCounter:
        """Return the counter at the middle of its ranges, which is a perfect one if the detector has none."""
        return (self.counter or ClickCounter()).drawn(lambda key: np.array([0.5]))

    def white_part(self) -> "Detector":
        """Return the Markovian detector within this one, which is all that the paper's filter knows of it."""
        silent = not (self.sensor.shot_noise or self.sensor.sensor_noise_na)
        white = [noise for noise in self.noises if isinstance(noise, Amplifier)]
        return Detector(self.name, self.sensor, None, tuple(white) if silent or not self.response else ())

    @property
    def occupied_is_low(self) -> bool:
        return self.sensor.falls

    def reversed(self, n_levels: int) -> "Detector":
        """Return the detector with the signals of its levels in the opposite order."""
        signals = self.middle().sensor.signals(n_levels)[0, ::-1]
        return replace(self, sensor=replace(self.sensor, levels_na=tuple(signals.tolist())))

    def warm_up_samples(self, dt_us: float) -> int:
        """Return how many samples the response must see before a trace, so that the trace has no start-up transient."""
        return self.response.warm_up_samples(dt_us) if self.response else 0

    def record(self, paths: Paths, n_levels: int, streams: Streams, dt_us: float, out: np.ndarray) -> None:
        """Fill `out`, (traces, samples), with the current in nA, from paths that begin `warm_up_samples` earlier."""
        drawn = self.drawn(streams)
        sensor, warm_up = drawn.sensor, self.warm_up_samples(dt_us)
        current = np.empty((len(out), out.shape[1] + warm_up), dtype=np.float32) if warm_up else out
        paths.binned(dt_us, sensor.signals(n_levels), current)
        if sensor.shot_noise or self.sensor.sensor_noise_na:
            slope = sensor.shot_variance_per_na(dt_us)
            streams.add_noise(Purpose.SENSOR, current, sensor.sensor_noise_na**2, slope)
        drawn.amplify(current, streams, dt_us, out)

    def amplify(self, current: np.ndarray, streams: Streams, dt_us: float, out: np.ndarray) -> None:
        """Fill `out` with what a drawn detector makes of its sensor's `current`, which includes the warm-up."""
        if self.response:
            self.response.apply(current, dt_us, out)
        elif current is not out:
            out[:] = current
        for noise in self.noises:
            noise.apply(out, streams, dt_us)


def read_own_parts(section: Any) -> dict[str, Any]:
    """Check the section `detector.parts`, and return its entries by name. A null switches an entry off."""
    if section is not None and (not isinstance(section, Mapping) or targets.KEY in section):
        raise QdotError(
            "each of detector.parts needs a name; write +detector.parts.NAME._target_=module.Class"
        )
    return {
        name: targets.entry(f"detector.parts.{name}", part, or_callable=True)
        for name, part in (section or {}).items()
        if part is not None
    }


@cache
def _defaults() -> dict[str, Any]:
    """Return every detector key with its default value."""
    return read_mapping(CONF / "detector" / "markovian.yaml")


def _sensor(keys: dict[str, Any]) -> Sensor:
    noise = checks.flag("detector.shot_noise", keys["shot_noise"]), keys["sensor_noise_na"]
    if signals := keys["levels_na"]:
        if len(set(signals)) < len(signals):
            raise QdotError("detector.levels_na must all differ; states that look alike share one level")
        sensor = Sensor(None, None, signals, *noise)
    else:
        empty, occupied = ends(keys["empty_na"]), ends(keys["occupied_na"])
        if max(empty[0], occupied[0]) <= min(empty[1], occupied[1]):
            raise QdotError(
                "detector.empty_na and detector.occupied_na must differ, and not overlap as ranges"
            )
        sensor, signals = Sensor(keys["empty_na"], keys["occupied_na"], None, *noise), empty + occupied
    if sensor.shot_noise and min(signals) <= 0:
        raise QdotError("shot noise needs positive levels; raise them or set detector.shot_noise=false")
    return sensor


def _response(keys: dict[str, Any]) -> OnePole | Steep | None:
    shape, weights = checks.one_of("detector.response", keys["response"], SHAPES), keys["impulse_response"]
    order = checks.whole("detector.order", keys["order"], at_most=_MAX_ORDER)
    if (shape == "measured") != (weights is not None):
        raise QdotError("detector.response=measured and detector.impulse_response go together; give both")
    if weights is not None:
        if abs(sum(weights)) <= _NO_GAIN * np.abs(weights).sum():
            raise QdotError("detector.impulse_response sums to zero, so it cannot be scaled to unit gain")
        return Steep(shape, 0.0, order, weights)
    if shape == "one_pole":
        return OnePole(keys["time_constant_us"])
    return None if shape == "none" else Steep(shape, keys["time_constant_us"], order)


def _noises(keys: dict[str, Any]) -> tuple[Noise, ...]:
    """Build each kind of noise from the keys that its fields name, unless its strength is zero."""
    if (probability := ends(keys["spike_probability"])[1]) > 1:
        raise QdotError(f"detector.spike_probability must be at most 1, got {probability}")
    if len(keys["correlated_noise_ar"] or ()) > _MAX_AUTOREGRESSION:
        raise QdotError(f"detector.correlated_noise_ar may have at most {_MAX_AUTOREGRESSION} coefficients")
    if keys["recorded_noise"] is None:
        keys = keys | {"recorded_noise_gain": 0.0}
    parameters = {kind: [keys[each.name] for each in fields(kind)] for kind in KINDS}
    return tuple(kind(*values) for kind, values in parameters.items() if values[0])
