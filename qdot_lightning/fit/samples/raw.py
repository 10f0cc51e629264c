"""What the samples mean as readings: which are missing, which are clipped, and whether they wrap round or count."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qdot_lightning.spans import NO_SPANS, covered

CHUNK = 2**18  # samples that are held in full precision at a time
_PROBE_PIECES, _PROBE_PIECE = 16, 2**12  # stretches that stand for a long trace, and their samples
_COMMON = 0.01  # of the commonest value's count; rarer codes leave gaps by chance
_SAMPLES_A_CODE = 8  # on average; with fewer, the values need not be codes at all
_SAME_GAP, _MOST_GAPS = 0.1, 0.7  # a digitiser's steps agree so well, and for such a share of the codes


@dataclass(frozen=True, eq=False)
class Readings:
    """The user's samples, which are never copied whole, and how to read them."""

    samples: np.ndarray
    starts: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))  # as in `Layout`
    grain: int | None = None
    finite: bool = True  # whether all the samples are
    gaps: np.ndarray = field(default_factory=lambda: NO_SPANS)  # more that count as missing, as `runs`
    rails: tuple[float, float] = (-np.inf, np.inf)
    wrap: tuple[float, float] | None = None  # a value below this one is too low by this period
    counting: str | None = None  # "binary" or "poisson"

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def is_whole(self) -> bool:
        """Whether no sample is missing."""
        return self.finite and not len(self.gaps)

    @property
    def is_clipped(self) -> bool:
        return bool(np.isfinite(self.rails).any())

    def read(self, begin: int, end: int) -> np.ndarray:
        """A fresh copy of some samples, with NaN for the missing ones."""
        values = self._mended(self.samples[begin:end])
        if len(self.gaps):
            values[covered(self.gaps, np.arange(begin, begin + len(values)))] = np.nan
        return values

    def take(self, places: np.ndarray) -> np.ndarray:
        """The same for any places."""
        return np.where(covered(self.gaps, places), np.nan, self._mended(self.samples[places]))

    def _mended(self, samples: np.ndarray) -> np.ndarray:
        values = samples.astype(float)
        if self.wrap:
            values[values < self.wrap[0]] += self.wrap[1]
        return np.clip(values, *self.rails, out=values) if self.is_clipped else values

    @cached_property
    def probe(self) -> np.ndarray:
        """The finite samples in stretches all over the trace, or in all of a short one."""
        if len(self) <= _PROBE_PIECES * _PROBE_PIECE:
            values = self.read(0, len(self))
        else:
            firsts = np.linspace(0, len(self) - _PROBE_PIECE, _PROBE_PIECES).astype(int)
            values = np.concatenate([self.read(first, first + _PROBE_PIECE) for first in firsts])
        return values[np.isfinite(values)]

    def suited(self, average: float) -> int:
        """The nearest block length, at most this one, that lets no block hold parts of two traces."""
        average = max(1, int(average))
        return min(2 ** int(np.log2(average)), self.grain) if self.grain else average

    @cached_property
    def digitiser_step(self) -> float:
        """The spacing of the samples, if they fill three or more even steps, or 0."""
        some = self.probe[:: len(self.probe) // 2**14 + 1]
        values, counts = np.unique(some, return_counts=True)
        gaps = np.diff(values[counts > _COMMON * counts.max()])
        if not 2 <= len(gaps) < len(some) / _SAMPLES_A_CODE:
            return 0.0
        gap = float(np.median(gaps))
        between = np.mean(np.diff(values) < gap / 2)  # as the edges of a noiseless trace would lie
        is_even = np.mean(np.abs(gaps / gap - 1) < _SAME_GAP) > _MOST_GAPS
        return gap if is_even and between < 1 / 2 else 0.0
