"""The user's samples in standard units, averaged in blocks without ever holding a full-precision copy."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qdot_lightning.fit.samples.raw import CHUNK, Readings
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.spans import NO_SPANS, covered

# So little noise hides no jump. Without it, a noiseless trace has no likelihood to speak of, and in a very
# clean one the exact shape of the edges, which the model only approximates, would outweigh the rates.
DITHER = 0.03
BULK = 0.02  # the share of samples on either side that may be outliers


@dataclass(frozen=True)
class Line:
    """A sine that wanders: its amplitude, in the unit of the samples, and its phase at some sample times."""

    times: np.ndarray
    amplitudes: np.ndarray
    phases: np.ndarray

    @property
    def amplitude(self) -> float:
        return float(np.median(self.amplitudes))

    @cached_property
    def frequency(self) -> float:
        """In cycles a sample."""
        return float(np.median(np.diff(self.phases) / np.diff(self.times)) / (2 * np.pi))

    def phase(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.phases)

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.amplitudes) * np.cos(self.phase(times))


class Levelling(NamedTuple):
    """From each of `starts` on, the trace is taken as offset + gain · sample, which keeps its step the same."""

    starts: np.ndarray
    offsets: np.ndarray
    gains: np.ndarray  # at least 1

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        part = np.searchsorted(self.starts, places, side="right") - 1
        return self.offsets[part], self.gains[part]


def block_gain(frequency: float, average: int) -> float:
    """What is left of a sine, of `frequency` cycles a sample, in the means of `average` samples."""
    return float(np.sinc(frequency * average) / np.sinc(frequency))


@dataclass(frozen=True, eq=False)
class Signal:
    """(levelled (readings − lines) − origin) / unit, with white noise of rms `dither` added to each block."""

    readings: Readings
    origin: float
    unit: float
    falls: bool = False  # whether the levels are numbered from the highest signal down
    dither: float = 0.0
    lines: tuple[Line, ...] = ()
    skipped: np.ndarray = field(default_factory=lambda: NO_SPANS)  # runs of samples that count as missing
    levelling: Levelling | None = None
    reach: float = 1e3  # beyond it every outlier is alike, and the filter's arithmetic stays in range

    @classmethod
    def of(cls, readings: Readings, falls: bool = False) -> "Signal":
        """Counts as they are, two outcomes as 0 and 1, and others about within ±1. A constant has no `unit`."""
        some = readings.probe
        if not len(some):
            return cls(readings, 0.0, 0.0)
        if readings.counting:
            origin, unit = (some.min(), np.ptp(some)) if readings.counting == "binary" else (0.0, 1.0)
            return cls(readings, origin, unit, falls)
        origin = float(np.median(some[:: len(some) // 1000 + 1]))
        if readings.is_whole and not readings.wrap:
            some = readings.samples
        return cls(readings, origin, max(float(some.max()) - origin, origin - float(some.min())), falls)

    def __len__(self) -> int:
        return len(self.readings)

    def in_steps(self, low: float, step: float) -> "Signal":
        """With the levels, given in the present units, at 0 and 1."""
        return replace(self, origin=self.origin + low * self.unit, unit=step * self.unit, dither=DITHER)

    def in_bulk(self) -> "Signal | None":
        """With all but the outermost samples within ±1, or None if those are all alike."""
        low, high = np.quantile(self.at(self.scattered(2**12)), (BULK, 1 - BULK)).tolist()
        if not high > low:
            return None
        return replace(
            self, origin=self.origin + (low + high) / 2 * self.unit, unit=(high - low) / 2 * self.unit
        )

    def scattered(self, count: int) -> np.ndarray:
        """At most `count` places all over the trace; an even stride could keep step with a carrier."""
        if len(self) <= count:
            return np.arange(len(self))
        return ((np.arange(count) + np.random.default_rng(0).random(count)) * (len(self) / count)).astype(int)

    def in_file_units(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """What these values, at these samples, are in the unit of the samples. Lines are not put back."""
        offsets, gains = self.levelling.at(places) if self.levelling else (0.0, 1.0)
        return (self.origin + self.unit * values.astype(float) - offsets) / gains

    def at(self, places: np.ndarray) -> np.ndarray:
        """Single samples, without dither. Missing ones are 0."""
        values = self._standard(self.readings.take(places))
        values[covered(self.skipped, places)] = np.nan
        return np.nan_to_num(self._corrected(values, places, 1))

    def means(self, average: int, start: int, stop: int) -> np.ndarray:
        """Blocks `start` to `stop` of `average` samples each, without dither. Missing ones are interpolated."""
        values = np.concatenate([self._means(average, *part)[0] for part in _parts(average, start, stop)])
        missing = np.isnan(values)
        if missing.any() and not missing.all():
            values[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), values[~missing])
        return np.nan_to_num(values, copy=False)

    def blocks(self, average: int, limit: int | None = None, first: int = 0) -> Observed:
        """The means of `limit` whole blocks of `average` samples from block `first` on, or of all."""
        stop = min(len(self) // average, first + (limit or len(self)))
        rng = np.random.default_rng(first)
        return Observed.joined([self._observed(average, *part, rng) for part in _parts(average, first, stop)])

    def _observed(self, average: int, start: int, stop: int, rng: np.random.Generator) -> Observed:
        values, counts, sides = self._means(average, start, stop)
        if self.dither:
            values += self.dither * rng.standard_normal(stop - start, dtype=np.float32)
        known: dict[str, np.ndarray] = {} if sides is None else {"sides": sides}
        if self.readings.grain:
            known["starts"] = np.isin(np.arange(start, stop) * average, self.readings.starts)
        if self.readings.counting:
            known["trials"] = np.full(stop - start, counts, dtype=np.int32)
        elif self.levelling or (average > 1 and np.ndim(counts)):
            gains = self.levelling.at(_centres(average, start, stop))[1] if self.levelling else 1.0
            known["spreads"] = (gains**2 * average / np.maximum(counts, 1)).astype(np.float32)
        return Observed(values.astype(np.float32), **known)

    def _means(self, average: int, start: int, stop: int) -> tuple[np.ndarray, Any, np.ndarray | None]:
        """Each block's mean, how many samples it has, and on which rail all of them lie, if there are rails."""
        samples, sides = self.readings.read(start * average, stop * average), None
        if len(self.skipped):
            samples[covered(self.skipped, np.arange(start * average, stop * average))] = np.nan
        rows, counts = samples.reshape(-1, average), np.int64(average)
        present = None if self.readings.is_whole and not len(self.skipped) else ~np.isnan(rows)
        if present is not None:
            counts = present.sum(axis=1)
        if self.readings.is_clipped:
            low, high = ((rows == rail).sum(axis=1) == counts for rail in self.readings.rails)
            sides = high.astype(np.int8) - low
        rows = self._standard(rows)
        if present is None:
            values = rows @ np.full(average, 1 / average)
        else:
            values = np.where(present, rows, 0).sum(axis=1) / np.where(counts, counts, np.nan)
        if self.lines or self.levelling:
            values = self._corrected(values, _centres(average, start, stop), average)
        return values, counts, sides

    def _standard(self, values: np.ndarray) -> np.ndarray:
        values -= self.origin
        values /= self.unit
        return np.clip(values, -self.reach, self.reach, out=values)

    def _corrected(self, values: np.ndarray, places: np.ndarray, average: int) -> np.ndarray:
        for line in self.lines:
            values -= line.at(places) * (block_gain(line.frequency, average) / self.unit)
        if self.levelling:
            offsets, gains = self.levelling.at(places)
            values = values * gains + (offsets + (gains - 1) * self.origin) / self.unit
        return values


def _parts(average: int, start: int, stop: int) -> list[tuple[int, int]]:
    size = max(1, CHUNK // average)
    return [(first, min(first + size, stop)) for first in range(start, stop, size)] or [(start, start)]


def _centres(average: int, start: int, stop: int) -> np.ndarray:
    return np.arange(start, stop) * average + (average - 1) / 2


def as_plain(blocks: Observed) -> np.ndarray:
    """For rough work that knows only Gaussian noise: without the missing blocks, and with no value piled up."""
    values = blocks.values.astype(float)
    if len(blocks.sides) or len(blocks.trials):
        rng = np.random.default_rng(0)
        if len(blocks.trials):
            values += rng.uniform(-0.5, 0.5, len(values)) / np.maximum(blocks.trials, 1)
        elif blocks.present.any():
            values += blocks.sides * np.abs(rng.normal(0, np.nanstd(values), len(values)))
    return values[blocks.present]


def running_mean(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of the `width` values around each, or of as many as the ends leave."""
    total = np.concatenate([[0.0], np.cumsum(values, dtype=float)])
    first = np.arange(len(values)) - width // 2
    low, high = np.maximum(first, 0), np.minimum(first + width, len(values))
    return (total[high] - total[low]) / (high - low)


def autocovariance(values: np.ndarray, lags: int) -> np.ndarray:
    """About zero, at lags 0 to `lags`."""
    return np.array([values[lag:] @ values[: len(values) - lag] for lag in range(lags + 1)]) / len(values)
