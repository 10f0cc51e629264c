"""The fit works on the means of blocks of samples, in standard units, without a full-precision copy of the trace."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qdot_lightning.fit.samples.kinds import BINARY
from qdot_lightning.fit.samples.raw import CHUNK, RawSamples
from qdot_lightning.likelihood.observed import Observed
from qdot_lightning.physics.threads import thread_map
from qdot_lightning.progress import THREADS
from qdot_lightning.spans import NO_SPANS, covered

# White noise of this rms, in steps, is added to the blocks, and is too little to hide a jump. Without it, a noiseless
# trace has no likelihood to speak of, and in a very clean one the exact shape of the edges, which the model only
# approximates, would outweigh the rates.
DITHER = 0.03
_SCATTER_SAMPLES = 2**16  # The scatter of the samples within their blocks is measured on about so many.
OUTLIER_SHARE = 0.02  # This share of the samples on either side may be outliers. The rest is the *bulk*.


@dataclass(frozen=True)
class HumLine:
    """A line is a sine whose amplitude and phase change slowly. They are given at some `times`, counted in samples.

    The amplitudes are in the unit of the samples.
    """

    times: np.ndarray
    amplitudes: np.ndarray
    phases: np.ndarray

    @property
    def amplitude(self) -> float:
        return float(np.median(self.amplitudes))

    @cached_property
    def frequency(self) -> float:
        """Return the frequency in periods a sample."""
        return float(np.median(np.diff(self.phases) / np.diff(self.times)) / (2 * np.pi))

    def phase(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.phases)

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.amplitudes) * np.cos(self.phase(times))


class GainCorrection(NamedTuple):
    """From each of `starts` on, a sample is read as offset + gain · sample, which keeps the step the same.

    Every gain is at least 1.
    """

    starts: np.ndarray
    offsets: np.ndarray
    gains: np.ndarray

    def at(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the offset and the gain for the samples at these `indices`."""
        stretch = np.searchsorted(self.starts, indices, side="right") - 1
        return self.offsets[stretch], self.gains[stretch]


def block_gain(frequency: float, block_samples: int) -> float:
    """Return the share of a sine, of `frequency` periods a sample, that is left in the means of blocks."""
    return float(np.sinc(frequency * block_samples) / np.sinc(frequency))


@dataclass(frozen=True, eq=False)
class Signal:
    """The signal is the trace as the fit sees it: (samples − hum, with the gain corrected, − origin) / unit.

    Attributes:
        raw: The samples and their defects.
        origin: The value that becomes 0, in the unit of the samples.
        unit: The difference that becomes 1. It is 0 for a constant trace.
        falls: Whether the levels are numbered from the highest signal down.
        dither: The rms of the white noise that is added to each block.
        hum: The spectral lines that are subtracted.
        skipped: The spans of samples that count as missing, beyond those of `raw`.
        gain_correction: What keeps the step steady, if it changes along the trace.
        limit: Values are clipped to ± this. Beyond it every outlier is alike, and the arithmetic stays in range.
    """

    raw: RawSamples
    origin: float
    unit: float
    falls: bool = False
    dither: float = 0.0
    hum: tuple[HumLine, ...] = ()
    skipped: np.ndarray = field(default_factory=lambda: NO_SPANS)
    gain_correction: GainCorrection | None = None
    limit: float = 1e3

    @classmethod
    def of(cls, raw: RawSamples, falls: bool = False) -> "Signal":
        """Leave counts as they are, make two outcomes 0 and 1, and scale analogue samples to lie about within ±1."""
        some = raw.excerpt
        if not len(some):
            return cls(raw, 0.0, 0.0)
        if not raw.kind.analogue:
            origin, unit = (some.min(), np.ptp(some)) if raw.kind == BINARY else (0.0, 1.0)
            return cls(raw, origin, unit, falls)
        origin = float(np.median(some[:: len(some) // 1000 + 1]))
        if raw.is_complete and not raw.wrap:
            some = raw.samples
        return cls(raw, origin, max(float(some.max()) - origin, origin - float(some.min())), falls)

    def __len__(self) -> int:
        return len(self.raw)

    def in_steps(self, low: float, step: float) -> "Signal":
        """Rescale so that the present values `low` and `low` + `step` become 0 and 1, and switch the dither on."""
        return replace(self, origin=self.origin + low * self.unit, unit=step * self.unit, dither=DITHER)

    def in_bulk_units(self) -> "Signal | None":
        """Rescale so that all samples but the outliers lie within ±1, or return None if those are all alike."""
        low, high = np.quantile(self.at(self.scattered(2**12)), (OUTLIER_SHARE, 1 - OUTLIER_SHARE)).tolist()
        if not high > low:
            return None
        middle, half_width = (low + high) / 2, (high - low) / 2
        return replace(self, origin=self.origin + middle * self.unit, unit=half_width * self.unit)

    def scattered(self, count: int) -> np.ndarray:
        """Return at most `count` indices all over the trace. An even stride could keep step with a carrier."""
        if len(self) <= count:
            return np.arange(len(self))
        return ((np.arange(count) + np.random.default_rng(0).random(count)) * (len(self) / count)).astype(int)

    def in_file_units(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Convert `values`, which lie at the samples `indices`, to the unit of the file. Hum is not put back."""
        offsets, gains = self.gain_correction.at(indices) if self.gain_correction else (0.0, 1.0)
        return (self.origin + self.unit * values.astype(float) - offsets) / gains

    def from_blocks_to_samples(self, size: int, n_blocks: int, n_exact: int) -> float:
        """Return what takes the log-likelihood of `n_blocks` blocks of this `size` to that of the file's own samples.

        `n_exact` of them are neither missing nor clipped. The scatter within a block is taken for white noise.
        """
        change = -n_exact * np.log(self.unit * np.sqrt(size))
        if correction := self.gain_correction:
            change += np.log(correction.gains) @ np.diff(correction.starts // size, append=n_blocks)
        if size > 1:
            some = self.means(1, 0, min(n_blocks, max(1, _SCATTER_SAMPLES // size)) * size).reshape(-1, size)
            scatter = np.sqrt(2 * np.pi * math.e * (some.var(axis=1, ddof=1).mean() + self.dither**2))
            change -= n_exact * (size - 1) * np.log(scatter * self.unit)
        return float(change)

    def at(self, indices: np.ndarray) -> np.ndarray:
        """Return single samples, without dither. Missing ones are 0."""
        values = self._standardised(self.raw.take(indices))
        values[covered(self.skipped, indices)] = np.nan
        return np.nan_to_num(self._corrected(values, indices, 1))

    def means(self, block_samples: int, start: int, stop: int) -> np.ndarray:
        """Return the means of the blocks from `start` to `stop`, without dither. Missing ones are interpolated."""
        chunks = _chunks(block_samples, start, stop)
        values = np.concatenate([self._means(block_samples, *chunk)[0] for chunk in chunks])
        missing = np.isnan(values)
        if missing.any() and not missing.all():
            values[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), values[~missing])
        return np.nan_to_num(values, copy=False)

    def blocks(self, block_samples: int, count: int | None = None, first: int = 0) -> Observed:
        """Return `count` whole blocks from block `first` on, or all of them, as the likelihood takes them."""
        stop = min(len(self) // block_samples, first + (count or len(self)))
        rng, chunks = np.random.default_rng(first), _chunks(block_samples, first, stop)
        pieces = thread_map(lambda chunk: self._observed(block_samples, *chunk), chunks, THREADS.get())
        for piece in pieces if self.dither else ():
            piece.values[:] += self.dither * rng.standard_normal(len(piece), dtype=np.float32)
        return Observed.joined(pieces)

    def _observed(self, block_samples: int, start: int, stop: int) -> Observed:
        values, counts, sides = self._means(block_samples, start, stop)
        marks: dict[str, np.ndarray] = {} if sides is None else {"sides": sides}
        if self.raw.pooled:
            marks["starts"] = np.isin(np.arange(start, stop) * block_samples, self.raw.starts)
        if not self.raw.kind.analogue:
            marks["trials"] = np.full(stop - start, counts, dtype=np.int32)
        elif self.gain_correction or (block_samples > 1 and np.ndim(counts)):
            # A block is noisier if its gain was raised, or if some of its samples are missing.
            centres = _centres(block_samples, start, stop)
            gains = self.gain_correction.at(centres)[1] if self.gain_correction else 1.0
            marks["spreads"] = (gains**2 * block_samples / np.maximum(counts, 1)).astype(np.float32)
        return Observed(values.astype(np.float32), **marks)

    def _means(self, block_samples: int, start: int, stop: int) -> tuple[np.ndarray, Any, np.ndarray | None]:
        """Return each block's mean, its number of samples, and ±1 if all of them lie on a rail.

        The number is one scalar if no sample is missing, and the third array is None if there are no rails.
        """
        begin, end = start * block_samples, stop * block_samples
        samples, sides = self.raw.read(begin, end), None
        if len(self.skipped):
            samples[covered(self.skipped, np.arange(begin, end))] = np.nan
        rows, counts = samples.reshape(-1, block_samples), np.int64(block_samples)
        present = None if self.raw.is_complete and not len(self.skipped) else ~np.isnan(rows)
        if present is not None:
            counts = present.sum(axis=1)
        if self.raw.is_clipped:
            low, high = ((rows == rail).sum(axis=1) == counts for rail in self.raw.rails)
            sides = high.astype(np.int8) - low
        rows = self._standardised(rows)
        if present is None:
            values = rows @ np.full(block_samples, 1 / block_samples)
        else:
            values = np.where(present, rows, 0).sum(axis=1) / np.where(counts, counts, np.nan)
        if self.hum or self.gain_correction:
            values = self._corrected(values, _centres(block_samples, start, stop), block_samples)
        return values, counts, sides

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        values -= self.origin
        values /= self.unit
        return np.clip(values, -self.limit, self.limit, out=values)

    def _corrected(self, values: np.ndarray, centres: np.ndarray, block_samples: int) -> np.ndarray:
        """Subtract the hum from standardised blocks with these `centres`, and correct their gain."""
        for line in self.hum:
            values -= line.at(centres) * (block_gain(line.frequency, block_samples) / self.unit)
        if self.gain_correction:
            offsets, gains = self.gain_correction.at(centres)
            values = values * gains + (offsets + (gains - 1) * self.origin) / self.unit
        return values


def _chunks(block_samples: int, start: int, stop: int) -> list[tuple[int, int]]:
    size = max(1, CHUNK // block_samples)
    return [(first, min(first + size, stop)) for first in range(start, stop, size)] or [(start, start)]


def _centres(block_samples: int, start: int, stop: int) -> np.ndarray:
    return np.arange(start, stop) * block_samples + (block_samples - 1) / 2


def as_gaussian(blocks: Observed) -> np.ndarray:
    """Prepare blocks for rough work that knows only Gaussian noise.

    Missing blocks are dropped, and counts and clipped values are smeared, so that none pile up at one value.
    """
    values = blocks.values.astype(float)
    if len(blocks.sides) or len(blocks.trials):
        rng = np.random.default_rng(0)
        if len(blocks.trials):
            values += rng.uniform(-0.5, 0.5, len(values)) / np.maximum(blocks.trials, 1)
        elif (changes := np.abs(np.diff(values[blocks.present]))).any():
            values += blocks.sides * np.abs(rng.normal(0, np.median(changes[changes > 0]), len(values)))
    return values[blocks.present]
