"""The raw samples stay as the user gave them, with a record of which are missing, clipped, wrapped or counts."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qdot_lightning.fit.samples.kinds import GAUSSIAN, SampleKind
from qdot_lightning.spans import NO_SPANS, covered

CHUNK = 2**18  # At most so many samples are held in full precision at a time.
_EXCERPT_PIECES, _PIECE_SAMPLES = 16, 2**12  # So many stretches of so many samples stand in for a long trace.
_COMMON = 0.01  # A value rarer than this share of the commonest is ignored, since rare codes leave gaps.
_SAMPLES_PER_CODE = 8  # With fewer samples than this for each value, the values need not be codes.
_SAME_GAP = 0.1  # The gaps between a digitiser's codes agree to this share of their median,
_MOST_GAPS = 0.7  # and they do so for more than this share of the codes.


@dataclass(frozen=True, eq=False)
class RawSamples:
    """These are the user's samples, which are never copied whole, and how to read them.

    Attributes:
        samples: The row of `JoinedTraces`.
        starts: Where each pooled trace begins.
        alignment: As in `JoinedTraces`.
        finite: Whether no sample is NaN or infinite.
        gaps: The spans of further samples that count as missing.
        rails: The least and the greatest value that the detector can give.
        wrap: A value and a period: a sample below that value has wrapped round, and is too low by the period.
        kind: Whether the samples are analogue, counts or outcomes.
    """

    samples: np.ndarray
    starts: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    alignment: int | None = None
    finite: bool = True
    gaps: np.ndarray = field(default_factory=lambda: NO_SPANS)
    rails: tuple[float, float] = (-np.inf, np.inf)
    wrap: tuple[float, float] | None = None
    kind: SampleKind = GAUSSIAN

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def pooled(self) -> bool:
        return self.alignment is not None

    @property
    def mean_trace_samples(self) -> float | None:
        """Return the mean length of pooled traces, with their padding, or None for a single trace."""
        return len(self) / len(self.starts) if self.pooled else None

    @property
    def is_complete(self) -> bool:
        """Return whether no sample is missing."""
        return self.finite and not len(self.gaps)

    @property
    def is_clipped(self) -> bool:
        return bool(np.isfinite(self.rails).any())

    def read(self, begin: int, end: int) -> np.ndarray:
        """Return a fresh copy of the samples from `begin` to `end`, unwrapped, with NaN for the missing ones."""
        values = self._mended(self.samples[begin:end])
        if len(self.gaps):
            values[covered(self.gaps, np.arange(begin, begin + len(values)))] = np.nan
        return values

    def take(self, indices: np.ndarray) -> np.ndarray:
        """Return the samples at any `indices`, unwrapped, with NaN for the missing ones."""
        return np.where(covered(self.gaps, indices), np.nan, self._mended(self.samples[indices]))

    def _mended(self, samples: np.ndarray) -> np.ndarray:
        values = samples.astype(float)
        if self.wrap:
            values[values < self.wrap[0]] += self.wrap[1]
        return np.clip(values, *self.rails, out=values) if self.is_clipped else values

    @cached_property
    def excerpt(self) -> np.ndarray:
        """Return the finite samples of stretches from all over the trace, or of the whole of a short one."""
        if len(self) <= _EXCERPT_PIECES * _PIECE_SAMPLES:
            values = self.read(0, len(self))
        else:
            firsts = np.linspace(0, len(self) - _PIECE_SAMPLES, _EXCERPT_PIECES).astype(int)
            values = np.concatenate([self.read(first, first + _PIECE_SAMPLES) for first in firsts])
        return values[np.isfinite(values)]

    def allowed_block(self, wanted_samples: float) -> int:
        """Return the longest block, of at most `wanted_samples`, that never holds parts of two pooled traces."""
        block_samples = max(1, int(wanted_samples))
        return min(2 ** int(np.log2(block_samples)), self.alignment) if self.alignment else block_samples

    @cached_property
    def digitiser_step(self) -> float:
        """Return the spacing of the values if they lie on three or more evenly spaced codes, and otherwise 0."""
        some = self.excerpt[:: len(self.excerpt) // 2**14 + 1]
        values, counts = np.unique(some, return_counts=True)
        gaps = np.diff(values[counts > _COMMON * counts.max()])
        if not 2 <= len(gaps) < len(some) / _SAMPLES_PER_CODE:
            return 0.0
        gap = float(np.median(gaps))
        is_even = np.mean(np.abs(gaps / gap - 1) < _SAME_GAP) > _MOST_GAPS
        # A noiseless trace has evenly spaced levels too, but the samples on its edges lie between them.
        share_between = np.mean(np.diff(values) < gap / 2)
        return gap if is_even and share_between < 1 / 2 else 0.0
