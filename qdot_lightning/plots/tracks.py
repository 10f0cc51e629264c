"""A track holds what the page draws of one trace or list of events. A long one is thinned to its extremes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.estimators.batches.stream import Answer
from qdot_lightning.estimators.decoding import NO_LEVEL, pieces
from qdot_lightning.fit.records.measurements import JumpList, Measurement, TimedClicks
from qdot_lightning.fit.records.pipeline import RecordFit
from qdot_lightning.results import swept_text
from qdot_lightning.units import with_unit

KEPT_OF_A_BLOCK = 5  # Thinning keeps at most so many points of each block.


class TrackPoints(NamedTuple):
    """Each point is the sample or the event with its entry of `indices`. Where the `signal` is missing, it is NaN."""

    indices: np.ndarray
    times_s: np.ndarray
    signal: np.ndarray
    levels: np.ndarray

    @classmethod
    def joined(cls, parts: list["TrackPoints"]) -> "TrackPoints":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def thinned(self, block: int) -> "TrackPoints":
        """Keep of each block the first point with its least and its greatest signal and level, and with no signal.

        So no spike, visit to an outer level or gap is lost. Thinning again by a multiple of `block` gives what that
        multiple alone would have given.
        """
        if block == 1:
            return self
        is_first = np.diff(self.indices // block, prepend=-1) > 0
        firsts, blocks = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        marks = [np.isnan(self.signal)]
        for values in (self.signal, self.levels):
            marks += [values == extreme.reduceat(values, firsts)[blocks] for extreme in (np.fmin, np.fmax)]
        kept = np.zeros(len(blocks), bool)
        for marked in map(np.flatnonzero, marks):
            kept[marked[np.diff(blocks[marked], prepend=-1) > 0]] = True
        return TrackPoints(*(each[kept] for each in self))


@dataclass(frozen=True)
class Track:
    """A `Track` has a `name`, points that lie within `span_s`, and the labels of its axes.

    A list of jumps has no `signal_label`, and a trace that was not decoded has no levels. `levels_fall` says that a
    higher level has a lower signal. `step_s` is None unless the points are evenly spaced samples.
    """

    name: str
    points: TrackPoints
    span_s: tuple[float, float]
    signal_label: str | None
    time_label: str = "time"
    n_levels: int = 0
    levels_fall: bool = False
    step_s: float | None = None

    def thinned(self, block: int) -> "Track":
        return self if block == 1 else replace(self, points=self.points.thinned(block), step_s=None)


def lengths(answer: Answer) -> list[int]:
    """Count the points of each trace or list of events that an answer has to show."""
    events = _events(answer)
    return [len(run) for run in events.runs] if events else [len(each.samples) for each in answer.traces]


def track_of(answer: Answer, number: int, block: int) -> Track:
    """Return the track with this `number`, thinned in blocks. A trace has the times and the levels of `--states`."""
    if events := _events(answer):
        return _of_events(answer, events, number).thinned(block)
    trace, estimate, fit = answer.traces[number], answer.estimate, answer.fit
    signals = (fit.estimate.levels or []) if fit and fit.has_levels else []
    has_clicks = estimate.assumed[0] and estimate.assumed[0].has_clicks
    steps = len(trace.samples) if trace.times is None else trace.times[-1] + 1
    return Track(
        _name(answer, number),
        TrackPoints.joined(list(_thinned_pieces(answer, number, block))).thinned(block),
        (trace.start_s, trace.start_s + steps * estimate.dt_s),
        "clicks in a bin" if has_clicks else with_unit("signal", answer.unit),
        n_levels=len(signals),
        levels_fall=bool(signals) and signals[-1] < signals[0],
        step_s=estimate.dt_s if trace.times is None and block == 1 else None,
    )


def _thinned_pieces(answer: Answer, number: int, block: int) -> Iterator[TrackPoints]:
    start = 0
    for piece in pieces(answer, number):
        stop = start + len(piece.states)
        signal = answer.traces[number].samples[start:stop].astype(float)
        signal[np.isinf(signal)] = np.nan
        yield TrackPoints(np.arange(start, stop), piece.times_s, signal, piece.states).thinned(block)
        start = stop


def _events(answer: Answer) -> Measurement | None:
    return answer.fit.measurement if answer.estimate.events and isinstance(answer.fit, RecordFit) else None


def _of_events(answer: Answer, events: Measurement, number: int) -> Track:
    """Return a list of jumps as its levels, or a run of clicks as the delay before each."""
    run, indices = events.runs[number], np.arange(len(events.runs[number]))
    # The fit of several conditions keeps only the runs under the first, so their places in the files are unknown.
    is_all = len(events.runs) >= len(answer.estimate.traces or ())
    name = _name(answer, number) if is_all else f"run {number} under the first of the conditions"
    if isinstance(events, JumpList):
        times_s, signals = (run[:, 0] - run[0, 0]) / 1e6, events.signals
        points = TrackPoints(indices, times_s, np.zeros(len(run)), run[:, 1].astype(np.int8))
        falls = signals[-1] < signals[0]
        return Track(name, points, (0, times_s[-1]), None, "time from the first jump", len(signals), falls)
    assert isinstance(events, TimedClicks)
    points = TrackPoints(
        indices, run / 1e6, np.diff(run, prepend=0) / 1e6, np.full(len(run), NO_LEVEL, np.int8)
    )
    time_label = "time from the first click" if events.at_click else "time"
    return Track(name, points, (0, run[-1] / 1e6), "delay before the click (s)", time_label)


def _name(answer: Answer, number: int) -> str:
    """Name one trace of an answer, with the values of what was swept."""
    own = answer.estimate.traces[number] if answer.estimate.traces else vars(answer.estimate)
    swept = [own["swept"], *(own.get("also_swept") or ())] if own.get("swept") else []
    return f"{own['source']}[{own['index']}]" + (f" at {swept_text(swept)}" if swept else "")
