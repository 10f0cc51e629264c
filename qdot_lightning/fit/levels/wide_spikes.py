"""Wide spikes: runs of samples far outside the bulk of the trace, which would pass for its second level."""

from dataclasses import dataclass, replace

import numpy as np

from qdot_lightning.fit.levels.guess import Guess
from qdot_lightning.fit.samples.blocks import Signal
from qdot_lightning.fit.samples.raw import CHUNK
from qdot_lightning.spans import runs

_FAR = 2.5  # half-widths of the bulk from its middle: five standard deviations, if the bulk is noise
_FEW = 3  # one or two cannot be told from a change of the baseline
_ONE_SIDED = 0.8  # the mean of their signs, when nine in ten lie on one side
_ALIKE = 1 / 3  # the relative scatter of lengths or heights, below which something sets them


@dataclass(frozen=True)
class Excursions:
    """The signal with its excursions and their flanks skipped, and the length and mean height of each."""

    without: Signal
    lengths: np.ndarray
    heights: np.ndarray  # from the middle of the bulk, in the unit of the samples
    middle: float  # of the bulk, in the same unit
    scatter: float  # interquartile range of their samples over the median

    @property
    def may_be_dwells(self) -> bool:
        """Dwells lie on one side and last a random time, whereas the amplifier sets the width of a spike."""
        one_sided = abs(np.sign(self.heights).mean()) > _ONE_SIDED
        return bool(one_sided and self.lengths.std() > _ALIKE * self.lengths.mean())

    @property
    def flat(self) -> bool:
        """Whether they rest at one level."""
        return self.scatter < _ALIKE

    def as_level(self) -> Guess:
        """A start for the fit that takes them for dwells."""
        signal = self.without
        step = float(np.average(self.heights, weights=self.lengths)) / signal.unit
        rates = [len(self.lengths) / len(signal), 1 / float(self.lengths.mean())]
        up, down = rates if step > 0 else rates[::-1]
        low = (self.middle - signal.origin) / signal.unit + min(step, 0)
        noise = float(np.var(signal.at(signal.scattered(2**12)))) / step**2
        moves = np.array([[0, up], [down, 0]])
        return Guess(1, low, abs(step), np.arange(2.0), noise, 0.0, moves, advantage=np.inf, coverage=1.0)


def find_excursions(signal: Signal) -> Excursions | None:
    """None unless there are several. Outliers of one sample are left to the filter, which models them."""
    bulk = signal.in_bulk()
    if bulk is None:
        return None
    places = signal.scattered(2**15)[:-1]
    places = places[np.abs(bulk.at(places)) > _FAR]
    outliers = bulk.at(places)[np.abs(bulk.at(places + 1)) > _FAR]
    if len(outliers) < _FEW:
        return None
    chunks = [_spans(bulk, start, min(start + CHUNK, len(bulk))) for start in range(0, len(bulk), CHUNK)]
    spans, lengths, heights = map(np.concatenate, zip(*chunks, strict=True))
    if len(lengths) < _FEW:
        return None
    low, median, high = np.quantile(np.abs(outliers), (0.25, 0.5, 0.75))
    scatter = float((high - low) / median)
    return Excursions(replace(signal, skipped=spans), lengths, heights * bulk.unit, bulk.origin, scatter)


def _spans(bulk: Signal, start: int, stop: int) -> tuple[np.ndarray, ...]:
    """The runs of samples to skip, and the length and mean of each excursion."""
    values = bulk.means(1, start, stop)
    first, last = runs(np.abs(values) > _FAR).T
    first, last = first[last - first > 1], last[last - first > 1]
    lengths, total = last - first, np.r_[0, np.cumsum(values)]
    heights = (total[last] - total[first]) / lengths
    # The flanks pass through the levels, and the trailing one is the longer after any amplifier.
    opened = np.bincount(np.maximum(first - 1 - lengths // 4, 0), minlength=len(values) + 1)
    closed = np.bincount(np.minimum(last + lengths, len(values)), minlength=len(values) + 1)
    return start + runs(np.cumsum(opened - closed)[:-1] > 0), lengths, heights
