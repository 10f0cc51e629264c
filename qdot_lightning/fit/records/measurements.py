"""A measurement holds the runs of one kind of record, and all that the fit must know of that kind.

Times are in µs and rates in 1/µs here. Beside θ, a likelihood takes the detector's `own` parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.fit.model.coordinates import Scale
from qdot_lightning.fit.records import statistics
from qdot_lightning.likelihood import clicks, jump_lists
from qdot_lightning.likelihood.events import Events, segment_ends
from qdot_lightning.likelihood.weak import WeakRecursion
from qdot_lightning.physics.back_action import WIDEST_STEP, NoiseUnits, substeps
from qdot_lightning.physics.detector import Detector
from qdot_lightning.physics.priors import Prior
from qdot_lightning.physics.simulator import Simulation, Simulator
from qdot_lightning.physics.stages import durations_s
from qdot_lightning.physics.systems import System

_FEWEST_CHECKED = 64  # A record with fewer samples or events has nothing to compare.
_MOST_SIMULATED = 20  # A bin with more clicks on average is simulated in parts.
_MOST_TURNS = 1000  # No more turns of a pulse sequence are simulated for a check.
# A search tries levels that span so many σ, beside those that the variance suggests.
_STEPS_TRIED = (0.12, 0.3, 0.7)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement(ABC):
    """A `Measurement` holds independent `runs` of a `system`. Each of the `conditions` has a value for each run."""

    system: System
    runs: Sequence[np.ndarray]
    conditions: Mapping[str, np.ndarray] = field(default_factory=dict)

    # The runs hold samples, or else events of this name.
    events: ClassVar[str | None] = None
    # A search begins with so many samples or events, and a check takes no more than the second number.
    sizes: ClassVar[tuple[int, int]]

    @cached_property
    def size(self) -> int:
        return sum(map(len, self.runs))

    @property
    def durations_us(self) -> np.ndarray:
        """Return the length of each stage in the first run."""
        first = {name: own[:1] for name, own in self.conditions.items()}
        return durations_s(self.system.stages, self.system.conditions, first, 1)[0] * 1e6

    def chosen(self, which: np.ndarray) -> Self:
        conditions = {name: own[which] for name, own in self.conditions.items()}
        return replace(self, runs=[self.runs[number] for number in which], conditions=conditions)

    def groups(self) -> list[Self]:
        """Return a measurement for each set of runs that share the conditions which the system needs."""
        if not (needed := [self.conditions[name] for name in self.system.needed_conditions]):
            return [self]
        which = np.unique(np.column_stack(needed), axis=0, return_inverse=True)[1].ravel()
        return [self.chosen(np.flatnonzero(which == group)) for group in range(which.max() + 1)]

    def head(self, size: int) -> Self:
        """Return the measurement with only its first samples or events."""
        if size >= self.size:
            return self
        kept = self.chosen(np.arange(np.searchsorted(np.cumsum([len(run) for run in self.runs]), size) + 1))
        return replace(kept, runs=[run[:size] for run in kept.runs])

    @cached_property
    def total_us(self) -> float:
        return float(sum(map(self.length_us, self.runs)))

    def departure(self, theta: np.ndarray, own: np.ndarray) -> float:
        """Return by how many standard deviations the runs, which share their conditions, differ from simulated ones."""
        turns = max(map(self.length_us, self.runs)) / self.durations_us.sum()
        part = self.head(min(self.sizes[1], int(self.size * _MOST_TURNS / max(turns, 1))))
        if part.size - len(part.runs) < _FEWEST_CHECKED:
            return 0.0
        try:
            simulated = part.replica(theta, own, statistics.n_replicas(part.size, bool(self.events)))
        except QdotError:  # The simulator refuses a model with so many more jumps than the record has.
            return np.inf
        return statistics.departure(part.describe(part), part.describe(simulated), bool(self.events))

    def _simulate(
        self, theta: np.ndarray, keys: dict, copies: int, n_samples: int, dt_us: float
    ) -> Simulation:
        simulator = Simulator(self.system, Prior({}), Detector.from_config(keys), dt_us)
        numbers = range(copies * len(self.runs))
        return simulator.simulate(
            numbers, n_samples, split="check", parameters=theta, durations_us=self.durations_us
        )

    @property
    def own_scales(self) -> list[Scale]:
        """Return the scale of each of the detector's parameters."""
        return []

    @property
    def own_starts(self) -> np.ndarray:
        """Return the rows of the detector's parameters from which a search starts."""
        return np.empty((1, 0))

    @abstractmethod
    def length_us(self, run: np.ndarray) -> float:
        """Return how long one of the runs lasts."""

    @property
    @abstractmethod
    def rates_mhz(self) -> tuple[float, float, float]:
        """Return the slowest and the fastest rate that a search tries, and the fastest that a fit may reach."""

    @property
    @abstractmethod
    def featureless(self) -> float:
        """Return the log-likelihood of the best model with no dynamics."""

    @abstractmethod
    def gains(self, theta: np.ndarray, own: np.ndarray, segments: int) -> np.ndarray:
        """Return the log-likelihood, (segments, rows), of runs that share their conditions, for rows of parameters."""

    @abstractmethod
    def replica(self, theta: np.ndarray, own: np.ndarray, copies: int) -> Self:
        """Simulate so many `copies` of the runs, which share their conditions."""

    @abstractmethod
    def describe(self, other: Self) -> np.ndarray:
        """Return the statistics of each window of the `other` runs, with windows and bins that suit these."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled(Measurement):
    """Each run of a `Sampled` measurement is a trace, with NaN for a missing sample."""

    dt_us: float

    sizes = (2**15, 2**19)

    @cached_property
    def present(self) -> np.ndarray:
        samples = np.concatenate(self.runs)
        return samples[np.isfinite(samples)].astype(float)

    def length_us(self, run: np.ndarray) -> float:
        return len(run) * self.dt_us

    def _like_runs(self, traces: np.ndarray) -> Self:
        """Return simulated `traces`, cut to the lengths of the runs in turn and with the same samples missing."""
        pairs = zip(list(self.runs) * (len(traces) // len(self.runs)), traces, strict=True)
        return replace(self, runs=[np.where(np.isfinite(run), new[: len(run)], np.nan) for run, new in pairs])

    def describe(self, other: Self) -> np.ndarray:
        return statistics.of_samples(other.present, len(self.present), absolute=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Listed(Measurement):
    """Each run of a `Listed` measurement has a row for each event. None follows another within the dead time."""

    dead_time_us: float = 0.0

    sizes = (2000, 2**16)

    @property
    @abstractmethod
    def waits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the times between the events of each run, and the level during each."""

    @property
    def rates_mhz(self) -> tuple[float, float, float]:
        waits = np.sort(self.waits[0] - self.dead_time_us)
        mean = self.total_us / self.size
        brief = max(waits[min(4, len(waits) - 1)], mean / self.size, 1e-6 * mean)
        return 0.1 / mean, max(5 / brief, 10 / mean), max(100 / brief, 1000 / mean)

    def describe(self, other: Self) -> np.ndarray:
        return statistics.of_waits(*other.waits, like=self.waits)


@dataclass(frozen=True, eq=False, kw_only=True)
class Clicks(Measurement):
    """The one parameter of the detector for `Clicks` is its rate of dark counts, which is fitted unless given."""

    dark_mhz: float | None = None

    @property
    def n_clicks(self) -> float:
        return self.size

    @property
    def own_scales(self) -> list[Scale]:
        rate = self.n_clicks / self.total_us
        ends = (0.0, rate) if self.dark_mhz is None else (self.dark_mhz, self.dark_mhz)
        return [Scale(*ends, shift=rate / np.sqrt(self.n_clicks))]

    @property
    def own_starts(self) -> np.ndarray:
        return np.array([[0.02 * self.n_clicks / self.total_us]])


@dataclass(frozen=True, eq=False, kw_only=True)
class TimedClicks(Listed, Clicks):
    """Each run has the times of its clicks. It began in the system's start, or `at_click`.

    It ends at `end_us` if that is known, and otherwise with its last click.
    """

    at_click: bool = False
    end_us: float | None = None

    events = "clicks"

    def length_us(self, run: np.ndarray) -> float:
        return float(run[-1])

    @cached_property
    def waits(self) -> tuple[np.ndarray, np.ndarray]:
        waits = np.concatenate([np.diff(run) for run in self.runs])
        return waits, np.zeros(len(waits), int)

    @property
    def featureless(self) -> float:
        return self.size * (np.log(self.size / self._events.waits.sum()) - 1)

    @cached_property
    def _events(self) -> Events:
        shared = self.at_click, self.dead_time_us, self.durations_us, self.end_us
        return Events.joined([clicks.timed_events(run, *shared) for run in self.runs])

    def gains(self, theta: np.ndarray, own: np.ndarray, segments: int) -> np.ndarray:
        split, events = clicks.Split.of(self.system, theta, own[:, 0], self.durations_us), self._events
        recursion = clicks.timed_recursion(split, self.dead_time_us, events.waits.max())
        return recursion.advance_through(events, segment_ends(len(events.waits), segments))

    def replica(self, theta: np.ndarray, own: np.ndarray, copies: int) -> Self:
        keys = {"dark_counts_mhz": float(own[0]), "dead_time_us": self.dead_time_us}
        count = max(map(len, self.runs))
        made = self._simulate(theta, keys, copies, 2 * count, max(map(self.length_us, self.runs)) / count)
        pairs = zip(list(self.runs) * copies, made.clicks_us or (), strict=True)
        return replace(self, runs=[new[: len(run)] for run, new in pairs])


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedClicks(Sampled, Clicks):
    """Each run has the number of clicks in each bin."""

    @cached_property
    def n_clicks(self) -> float:
        return float(self.present.sum())

    @cached_property
    def rates_mhz(self) -> tuple[float, float, float]:
        most = max(2.0, self.present.max())
        return 0.1 * min(self.present.mean(), 0.01) / self.dt_us, most / self.dt_us, (most + 10) / self.dt_us

    @property
    def featureless(self) -> float:
        from scipy.stats import poisson

        counts, bins = np.unique(self.present, return_counts=True)
        return float(bins @ poisson.logpmf(counts, self.present.mean()))

    def head(self, size: int) -> Self:
        """Return the first bins, and more of them where clicks are rare, since those set the cost."""
        factor = np.clip(self.size / self.n_clicks / 16, 1, 16) if self.n_clicks else 1
        return super().head(int(size * factor))

    @cached_property
    def _events(self) -> Events:
        return clicks.count_events(self.runs, self.durations_us / self.dt_us)[0]

    def gains(self, theta: np.ndarray, own: np.ndarray, segments: int) -> np.ndarray:
        durations, events = self.durations_us / self.dt_us, self._events
        split = clicks.Split.of(self.system, theta * self.dt_us, own[:, 0] * self.dt_us, durations)
        recursion = clicks.CountRecursion(split, durations, events.waits.max())
        return recursion.advance_through(events, segment_ends(len(events.waits), segments))

    def replica(self, theta: np.ndarray, own: np.ndarray, copies: int) -> Self:
        keys, parts = {"dark_counts_mhz": float(own[0])}, 1 + int(self.present.mean() // _MOST_SIMULATED)
        made = self._simulate(theta, keys, copies, parts * max(map(len, self.runs)), self.dt_us / parts)
        return self._like_runs(made.traces.reshape(len(made.traces), -1, parts).sum(axis=2))


@dataclass(frozen=True, eq=False, kw_only=True)
class JumpList(Listed):
    """Each run has rows of a time and the level from then on, with no dwell briefer than the dead time.

    `signals` has the signal of each level.
    """

    signals: Sequence[float] = ()

    events = "jumps"
    featureless = -np.inf

    def length_us(self, run: np.ndarray) -> float:
        return float(run[-1, 0] - run[0, 0])

    @cached_property
    def waits(self) -> tuple[np.ndarray, np.ndarray]:
        waits = np.concatenate([np.diff(run[:, 0]) for run in self.runs])
        return waits, np.concatenate([run[:-1, 1] for run in self.runs]).astype(int)

    @cached_property
    def _events(self) -> Events:
        columns = ((run[:, 0], run[:, 1].astype(np.int64)) for run in self.runs)
        return Events.joined([jump_lists.listed_events(*each, self.dead_time_us) for each in columns])

    def gains(self, theta: np.ndarray, own: np.ndarray, segments: int) -> np.ndarray:
        equation, events = self.system.equation, self._events
        recursion = jump_lists.listed_recursion(equation, theta, self.dead_time_us, events.waits.max())
        return recursion.advance_through(events, segment_ends(len(events.waits), segments))

    def replica(self, theta: np.ndarray, own: np.ndarray, copies: int) -> Self:
        count, runs = max(map(len, self.runs)), []
        paths = self._simulate(theta, {}, copies, count, max(map(self.length_us, self.runs)) / count).paths
        for run, times, levels in zip(list(self.runs) * copies, paths.times_us, paths.levels, strict=True):
            end = self.length_us(run)
            n_jumps = np.searchsorted(times, end)
            rows = np.r_[0.0, times[:n_jumps], end], np.append(levels[: n_jumps + 1], levels[n_jumps])
            # A run that does not mark its end stops at its last jump.
            stop = None if run[-1, 1] == run[-2, 1] else -1
            seen = jump_lists.resolved(rows[0][:stop], rows[1][:stop], self.dead_time_us)
            runs.append(np.column_stack(seen))
        return replace(self, runs=runs)


@dataclass(frozen=True, eq=False, kw_only=True)
class WeakTraces(Sampled):
    """Each run is the signal of a sensor that acts back, in white noise.

    The samples are `origin` + `unit` · run, where the unit has the sign that makes the levels rise. The detector's
    parameters are the middle of the levels, the noise σ, and each step from a level to the next in units of σ. The
    sensor makes the share `own_share` of the noise's variance.
    """

    origin: float = 0.0
    unit: float = 1.0
    own_share: float = 1.0

    @property
    def rates_mhz(self) -> tuple[float, float, float]:
        return min(3 / self.total_us, 0.01 / self.dt_us), 1.5 / self.dt_us, 100 / self.dt_us

    @property
    def featureless(self) -> float:
        return -len(self.present) * (np.log(2 * np.pi * self.present.var()) + 1) / 2

    @property
    def own_scales(self) -> list[Scale]:
        n_steps = self.system.n_levels - 1
        step = Scale(0.01, 0.999 * WIDEST_STEP * np.sqrt(self.own_share) / n_steps)
        return [Scale(-30, 30, None), Scale(0.01, 2), *[step] * n_steps]

    @cached_property
    def own_starts(self) -> np.ndarray:
        """Return faint levels about the mean, and those that the moments give for two levels in white noise."""
        mean, variance, n_steps = self.present.mean(), self.present.var(), self.system.n_levels - 1
        rows = [(mean, np.sqrt(variance / (1 + span**2 / 4)), span) for span in _STEPS_TRIED]
        z = self.present - mean
        if (second := np.mean(z[1:] * z[:-1])) > variance / 10:
            middle, sigma = np.mean(z[2:] * z[1:-1] * z[:-2]) / second / 2, np.sqrt(variance - second)
            rows = [rows[-1], (mean + middle, sigma, 2 * np.sqrt(middle**2 + second) / sigma)]
        return np.array([[middle, sigma, *[span / n_steps] * n_steps] for middle, sigma, span in rows])

    def sensor(self, own: np.ndarray) -> tuple[NoiseUnits, np.ndarray]:
        """Return the units of the noise, and the position of each level in them."""
        positions = np.append(0, np.cumsum(own[2:]))
        return NoiseUnits(own[0] - own[1] * positions[-1] / 2, own[1]), positions

    def sensed(self, own: np.ndarray) -> np.ndarray:
        """Return the position of each level in units of the sensor's own noise."""
        return self.sensor(own)[1] / np.sqrt(self.own_share)

    def recursion(self, theta: np.ndarray, own: np.ndarray, count: int | None = None) -> WeakRecursion:
        (units, positions), theta = self.sensor(own), theta * self.dt_us
        sensed, durations = self.sensed(own), self.durations_us / self.dt_us
        count = count or substeps(self.system, theta, sensed).item()
        return WeakRecursion(self.system.equation, theta, durations, units, positions, sensed, count)

    def gains(self, theta: np.ndarray, own: np.ndarray, segments: int) -> np.ndarray:
        # All rows have the same number of substeps, or the differences between them would show that of the substeps.
        typical = np.median(np.abs(theta), axis=0) * self.dt_us
        count = substeps(self.system, typical, self.sensed(own[0])).item()
        sensors, which = np.unique(own, axis=0, return_inverse=True)
        gains = np.empty((min(segments, self.size), len(theta)))
        for number, sensor in enumerate(sensors):
            rows = which.ravel() == number
            gains[:, rows] = self.recursion(theta[rows], sensor, count).score(self.runs, segments)
        return gains

    def replica(self, theta: np.ndarray, own: np.ndarray, copies: int) -> Self:
        units, positions = self.sensor(own)
        keys = {
            "levels_na": units.current(positions),
            "shot_noise": False,
            "sensor_noise_na": float(units.sigma * np.sqrt(self.own_share)),
            "amplifier_noise_na": float(units.sigma * np.sqrt(max(1 - self.own_share, 0))),
        }
        made = self._simulate(theta, keys, copies, max(map(len, self.runs)), self.dt_us)
        return self._like_runs(made.traces)
