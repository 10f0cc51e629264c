"""Traces as one even row of samples: several joined end to end, and uneven steps put on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_FEWEST_BLOCKS = 16  # in a typical pooled trace
_FINEST_GRID = 1 / 8  # of the mean step
_PARTS = 8  # into which the steps are sorted, by level and by time
# Jitter averages out. Steps matter if they spread by this share of their mean, or if it differs by so much
# between the levels, or between parts of the trace.
_SPREAD, _BY_LEVEL, _BY_PART = 0.5, 0.02, 0.1
EVENED = "the steps are uneven, so each even step took the sample nearest to it"


@dataclass(frozen=True)
class Layout:
    """`samples` has NaN where there was no reading, and `places` says where each trace's readings went."""

    samples: np.ndarray
    places: Sequence[range | np.ndarray]
    step: float = 1.0  # of the row, in the traces' own mean steps
    grain: int | None = None  # if pooled: a power of two, at multiples of which the traces begin

    @classmethod
    def of(cls, traces: Sequence[np.ndarray], times: Sequence[np.ndarray | None], pooled: bool) -> "Layout":
        """`times` has each sample's time in mean steps, or None for a trace with even steps."""
        step = _grid_step(traces, times)
        if not pooled and step is None:
            return cls(traces[0], [range(len(traces[0]))])
        places: list[range | np.ndarray] = [range(len(trace)) for trace in traces]
        if step:
            stamps = [np.arange(len(x)) if own is None else own for x, own in zip(traces, times, strict=True)]
            places = [np.rint(own / step).astype(np.int64) for own in stamps]
        lengths = np.array([own[-1] + 1 for own in places])
        grain = 2 ** int(np.log2(max(np.median(lengths) / _FEWEST_BLOCKS, 1))) if pooled else 1
        ends = np.cumsum(-(-lengths // grain) * grain)
        samples = np.full(ends[-1], np.nan)
        for number, start in enumerate([0, *ends[:-1].tolist()]):
            own = places[number]
            places[number] = range(start, start + len(own)) if isinstance(own, range) else own + start
            samples[np.asarray(own) + start] = traces[number]
        return cls(samples, places, step or 1.0, grain if pooled else None)

    @property
    def starts(self) -> np.ndarray:
        """Where each trace begins, if they are pooled."""
        return np.array([own[0] for own in self.places] if self.grain else [], dtype=np.int64)

    @property
    def n_readings(self) -> int:
        return sum(map(len, self.places))


def evened(samples: np.ndarray, times: np.ndarray | None) -> np.ndarray | None:
    """For what knows only even steps: the sample nearest to each, or None if there is no need.

    Mere jitter is left alone, since to repeat samples colours the noise.
    """
    if times is None or _grid_step([samples], [times]) is None:
        return None
    return samples[np.searchsorted((times[1:] + times[:-1]) / 2, np.linspace(0, times[-1], len(times)))]


def _grid_step(traces: Sequence[np.ndarray], times: Sequence[np.ndarray | None]) -> float | None:
    """About the shortest step, or None if the steps may as well be taken for even."""
    uneven = [(trace, own) for trace, own in zip(traces, times, strict=True) if own is not None]
    steps = np.concatenate([np.empty(0), *(np.diff(own) for _, own in uneven)])
    if len(steps) < 2 * _PARTS:
        return None
    values = np.concatenate([trace[:-1] for trace, _ in uneven])
    by_value = np.array_split(steps[np.argsort(values, kind="stable")], _PARTS)
    chance = 5 * steps.std() / np.sqrt(len(steps) / _PARTS)
    matters = steps.std() > _SPREAD * steps.mean() or any(
        np.ptp([part.mean() for part in parts]) > max(least * steps.mean(), chance)
        for parts, least in ((by_value, _BY_LEVEL), (np.array_split(steps, _PARTS), _BY_PART))
    )
    return max(float(np.quantile(steps, 0.05)), _FINEST_GRID) if matters else None
