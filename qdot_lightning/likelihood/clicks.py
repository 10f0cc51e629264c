"""This module gives the likelihood of clicks, from their times or from their number in each bin.

The generator splits into C, the detected jumps and the dark counts, and W = G − C. A click applies C, and a dead time
after it applies the whole of G. A bin with k clicks applies the coefficient of z^k in exp(W + zC).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.likelihood.events import (
    NOTHING,
    OUTLIER_RATE,
    START,
    EventRecursion,
    Events,
    segment_ends,
)
from qdot_lightning.physics.master_equation import exponential
from qdot_lightning.physics.stages import stage_entries, stage_of_samples
from qdot_lightning.physics.systems import System

# Timed clicks have these kinds of event too. The first begins a record at a click of the steady state.
_START_AT_CLICK, _CLICK = 1, 2
# Counts have these: a missing bin, and a bin with no click, from which the kinds count upwards.
_MISSING, _EMPTY_BIN = 1, 2
MOST_IN_A_BIN = 800.0  # No state may give more clicks in a bin than this.
_OUTLIER_COUNT = 1e-12  # Any count has at least this probability, which lies well above the rounding.
_MOST_TURNS = 10**7  # Each turn of a stage is an event, so more than this many are refused.


class Split(NamedTuple):
    """`waiting` holds W and `clicking` holds C, both (n, stages, D, D). `start` is x at the beginning, (n, D)."""

    waiting: np.ndarray
    clicking: np.ndarray
    start: np.ndarray
    trace: np.ndarray

    @classmethod
    def of(
        cls, system: System, theta: np.ndarray, dark: np.ndarray | float, durations: np.ndarray
    ) -> "Split":
        """Split the generator. θ, the `dark` rate and the stages' `durations` have one unit of time."""
        equation, size = system.equation, len(system.equation.trace)
        both = system.counting.stage_generators(theta)
        waiting, clicking = both[..., :size, :size], both[..., size:, :size]
        start = stage_entries(equation, waiting + clicking, np.broadcast_to(durations, both.shape[:2]))[:, 0]
        dark_counts = np.reshape(dark, (-1, 1, 1, 1)) * np.eye(size)
        return cls(waiting - dark_counts, clicking + dark_counts, start, equation.trace)

    def beginning_in(self, state: np.ndarray) -> np.ndarray:
        """Return the matrices, shaped like `waiting`, that put any x in this `state`, (n, D)."""
        return np.broadcast_to((state[..., None] * self.trace)[:, None], self.waiting.shape)


def timed_recursion(split: Split, dead_time: float, longest: float) -> EventRecursion:
    """Return the recursion for the events of `timed_events`."""
    generator, identity = split.waiting + split.clicking, np.eye(len(split.trace))
    outliers = OUTLIER_RATE * np.abs(split.clicking).max(axis=(1, 2, 3), keepdims=True) + 1e-100
    click = exponential(generator * dead_time) @ (split.clicking + outliers * identity)
    # The record has run for long before its first click, whatever the system's start.
    shift = 1e-13 * np.abs(generator[:, 0]).max(axis=(1, 2), keepdims=True) + 1e-100
    steady = np.linalg.solve(identity - generator[:, 0] / shift, split.start[..., None])
    after = (click[:, 0] @ steady)[..., 0]
    after = after / (after @ split.trace)[:, None]
    kinds = [split.beginning_in(split.start), split.beginning_in(after), click]
    return EventRecursion(split.waiting, np.stack(kinds, axis=2), split.trace, split.start, longest)


def timed_events(
    times: np.ndarray, at_click: bool, dead_time: float, durations: np.ndarray, end: float | None
) -> Events:
    """Return the events of a record with clicks at these `times`, which stops at `end` or else at the last.

    It begins at time 0, in the system's start or else just after a click. `durations` has the length of each stage.
    """
    kinds = np.full(len(times), _CLICK)
    if end is not None:
        times, kinds = np.append(times, end), np.append(kinds, NOTHING)
    modes = np.zeros(len(times), dtype=np.int64)
    if len(durations) > 1:
        if (turns := np.ceil(times[-1] / durations.sum())) * len(durations) > _MOST_TURNS:
            raise QdotError(f"the record holds over {_MOST_TURNS:.0e} stages; check their units, or split it")
        edges = np.cumsum(np.tile(durations, int(turns)))
        edges = edges[edges < times[-1]]
        places = np.searchsorted(times, edges, side="right")
        times, kinds = np.insert(times, places, edges), np.insert(kinds, places, NOTHING)
        modes = (np.cumsum(kinds == NOTHING) - (kinds == NOTHING)) % len(durations)
    waits = np.diff(times, prepend=0.0)
    waits[0 if at_click else 1 :] -= dead_time
    first = _START_AT_CLICK if at_click else START
    return Events(np.append(0.0, waits.clip(0)), np.append(0, modes), np.append(first, kinds))


def count_events(
    traces: Sequence[np.ndarray], durations: np.ndarray, n_seen: int = 0
) -> tuple[Events, np.ndarray]:
    """Return the events of traces of counts, and the number of events up to each trace's last.

    An event is a bin that has clicks, is missing, or ends a stage or a trace. A single trace may go on from
    `n_seen` earlier bins.
    """
    counts, stops = np.concatenate(traces), np.cumsum([len(each) for each in traces])
    is_event, stages = counts != 0, None
    is_event[stops - 1] = True
    if len(durations) > 1:
        stages = np.concatenate([stage_of_samples(durations, n_seen, len(each)) for each in traces])
        is_event[:-1] |= stages[1:] != stages[:-1]
    bins = np.flatnonzero(is_event)
    found = counts[bins].astype(float)
    if not is_counts(found):
        raise QdotError("a trace of clicks must hold the number in each bin, and this has other values")
    events = Events(
        np.diff(bins, prepend=-1) - 1.0,
        np.zeros(len(bins), np.int64) if stages is None else stages[bins].astype(np.int64),
        np.where(np.isfinite(found), _EMPTY_BIN + found.clip(0, 2**31), _MISSING).astype(np.int64),
    )
    ends = np.searchsorted(bins, stops)
    if n_seen:
        return events, ends
    firsts = np.append(0, ends[:-1])
    begun = (np.insert(each, firsts, value) for each, value in zip(events, (0, 0, START), strict=True))
    return Events(*begun), ends + np.arange(1, len(ends) + 1)


def is_counts(samples: np.ndarray) -> bool:
    """Return whether all samples that are not missing are whole numbers from 0 up."""
    present = samples[np.isfinite(samples)]
    return bool(((present >= 0) & (present == np.rint(present))).all())


class CountRecursion(EventRecursion):
    """A `CountRecursion` takes the number of clicks in each bin. Its times and rates are in bins."""

    def __init__(self, split: Split, durations: np.ndarray, longest: float) -> None:
        self._durations, self._n_seen = durations, 0
        whole = exponential(split.waiting + split.clicking)
        kinds = [split.beginning_in(split.start)[:, :, None], whole[:, :, None], _by_count(split)]
        super().__init__(split.waiting, np.concatenate(kinds, axis=2), split.trace, split.start, longest)

    def advance(self, samples: np.ndarray, threads: int = 1) -> np.ndarray:
        """Take in the next bins of a trace, and return the log-likelihood gained, as (1, n)."""
        events, ends = count_events([samples], self._durations, self._n_seen)
        self._n_seen += len(samples)
        return self.advance_through(events, ends, threads)

    def score(
        self, traces: Sequence[np.ndarray], segments: int | None = None, threads: int = 1
    ) -> np.ndarray:
        """Return the log-likelihood of each whole trace, or of so many segments of them all, as (rows, n)."""
        events, ends = count_events(traces, self._durations)
        return self.advance_through(events, segment_ends(ends[-1], segments) if segments else ends, threads)


def _by_count(split: Split) -> np.ndarray:
    """Return the matrix of a bin for each count, (n, stages, counts, D, D), by a Fourier transform over z."""
    most, size = (split.trace @ split.clicking).max(), len(split.trace)
    if most > MOST_IN_A_BIN:
        raise QdotError(
            f"the rates give up to {most:.3g} clicks a bin; they are in MHz, so lower them or the time step"
        )
    count = 2 * int(most / 2 + 4 * np.sqrt(most) + 4)
    z = np.exp(-2j * np.pi * np.arange(count // 2 + 1) / count)[:, None, None]
    tilted = split.waiting[:, :, None] + z * split.clicking[:, :, None]
    real = exponential(np.block([[tilted.real, -tilted.imag], [tilted.imag, tilted.real]]))
    matrices = np.fft.irfft(real[..., :size, :size] + 1j * real[..., size:, :size], count, axis=2)
    # The last entry serves all counts that are too high for any candidate.
    return np.pad(matrices, [(0, 0), (0, 0), (0, 1), (0, 0), (0, 0)]) + _OUTLIER_COUNT * np.eye(size)
