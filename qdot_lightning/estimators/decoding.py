"""Decoding gives the level of every sample and the dwells. It goes piece by piece, so a trace may have any length."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qdot_lightning.estimators.batches.stream import Answer
from qdot_lightning.results import Estimate
from qdot_lightning.tables import Shown, Table

NO_LEVEL = -1
DWELL = np.dtype(
    [
        *(("level", np.int8), ("start_s", float), ("duration_s", float)),
        *(("first_sample", np.int64), ("n_samples", np.int64), ("n_missing", np.int64), ("cut", bool)),
    ]
)
_PIECE = 2**20  # A trace with no levels is given in pieces of so many samples.


@dataclass(frozen=True, eq=False)
class Decoded(Shown):
    """A `Decoded` holds the decoded level of every sample of one trace, and its dwells.

    Attributes:
        source: Its file, or "array".
        index: Its place there, from 0.
        estimate: Its rates. Pooled traces share one.
        states: The likeliest level of each sample, as int8; or −1 if no levels were resolved.
        probabilities: The probability of each level, with the shape (samples, levels).
        dwells: A structured array of `level`, `start_s`, `duration_s`, `first_sample`, `n_samples`, `n_missing`
            and `cut`, which marks a dwell whose true length is unknown.
    """

    source: str
    index: int
    estimate: Estimate
    states: np.ndarray
    probabilities: np.ndarray
    dwells: np.ndarray

    def _table(self) -> Table:
        table, n_levels = self.estimate._table(), self.probabilities.shape[1]
        shares = ", ".join(f"{(self.states == n).mean():.1%} at level {n}" for n in range(n_levels))
        text = f"{len(self.dwells)} dwells, {shares}" if n_levels else "no levels"
        which = f"{self.source}[{self.index}]: " if self.estimate.traces else ""
        return replace(table, rows=[*table.rows, ("decoded", which + text)])


class Piece(NamedTuple):
    """A `Piece` holds consecutive decoded samples, and the dwells that end among them."""

    times_s: np.ndarray
    states: np.ndarray
    probabilities: np.ndarray
    dwells: np.ndarray


def pieces(answer: Answer, number: int) -> Iterator[Piece]:
    """Decode the answer's trace with this `number`, and yield it piece by piece."""
    trace, fit, dt_s = answer.traces[number], answer.fit, answer.estimate.dt_s
    length, start = len(trace.samples), 0

    def seconds(places: np.ndarray) -> np.ndarray:
        if trace.times is None:
            return trace.start_s + places * dt_s
        return trace.start_s + (trace.times[np.minimum(places, length - 1)] + (places == length)) * dt_s

    if fit is None or not fit.has_levels:
        for start in range(0, length, _PIECE):
            places = np.arange(start, min(start + _PIECE, length))
            states, nothing = np.full(len(places), NO_LEVEL, np.int8), np.empty((len(places), 0), np.float32)
            yield Piece(seconds(places), states, nothing, np.empty(0, DWELL))
        return
    finder = _DwellFinder(length)
    for probabilities in fit.probabilities(number):
        stop, states = start + len(probabilities), probabilities.argmax(axis=1).astype(np.int8)
        dwells = finder.ended(states, fit.missing(number, start, stop))
        dwells["start_s"] = seconds(dwells["first_sample"])
        dwells["duration_s"] = seconds(dwells["first_sample"] + dwells["n_samples"]) - dwells["start_s"]
        yield Piece(seconds(np.arange(start, stop)), states, probabilities, dwells)
        start = stop


def decoded(answer: Answer) -> Iterator[Decoded]:
    """Yield each of the answer's traces, decoded and joined into whole arrays."""
    for number, trace in enumerate(answer.traces):
        parts = [piece[1:] for piece in pieces(answer, number)]
        yield Decoded(
            trace.source, trace.index, answer.estimate, *map(np.concatenate, zip(*parts, strict=True))
        )


class _DwellFinder:
    """A `_DwellFinder` finds the dwells in a trace whose levels arrive in pieces.

    A dwell is cut if it holds or touches a missing sample, and the ends of the trace count as missing samples.
    """

    def __init__(self, length: int) -> None:
        self._length, self._seen, self._lost = length, 0, 0
        self._state, self._missing = NO_LEVEL, True  # These describe the last sample seen.
        # The dwell under way, if any, has a column here. It holds the first sample, the level, the number of missing
        # samples before the dwell, and whether the dwell began beside one.
        self._open = np.empty((4, 0), np.int64)

    def ended(self, states: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Return the dwells that end within these next samples, without their times."""
        closing = [True] if self._seen + len(states) == self._length else []
        levels = np.concatenate([[self._state], states, [NO_LEVEL] * len(closing)]).astype(np.int8)
        absent = np.concatenate([[self._missing], missing, np.array(closing, bool)])
        lost = self._lost + np.concatenate([[0], np.cumsum(missing)])
        jumps = np.flatnonzero(np.diff(levels))
        found = [self._seen + jumps, levels[jumps + 1], lost[jumps], absent[jumps] | absent[jumps + 1]]
        edges = np.hstack([self._open, np.array(found)])
        self._seen, self._lost = self._seen + len(states), lost[-1]
        self._state, self._missing, self._open = levels[-1], absent[-1], edges[:, -1:]

        place, level, lost_before, beside_missing = edges
        dwells = np.zeros(len(place) - 1, DWELL)
        dwells["level"], dwells["first_sample"] = level[:-1], place[:-1]
        dwells["n_samples"], dwells["n_missing"] = np.diff(place), np.diff(lost_before)
        dwells["cut"] = beside_missing[:-1] + beside_missing[1:] + dwells["n_missing"] > 0
        return dwells
