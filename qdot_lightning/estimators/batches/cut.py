"""A recording can be cut to one stretch of each trace, and then into windows. No sample is read for that."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qdot_lightning import checks
from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers import Recording
from qdot_lightning.io.readers.core.recording import Swept
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

# Windows sweep the first of these quantities, and the second if they come from several traces that sweep nothing.
TIME, NUMBER = "time", "trace"
_SHORTEST_WINDOW = 2  # A window has at least so many samples.


@dataclass(frozen=True)
class Cut:
    """A `Cut` keeps the samples from `begin_s` to `end_s` of each trace, in windows of `window_s` if given."""

    begin_s: float = 0.0
    end_s: float = math.inf
    window_s: float | None = None

    @classmethod
    def of(cls, between_s: Any, window_s: Any) -> "Cut":
        """Check the two arguments of `estimate`. An end that is None is that of the trace."""
        window = None if window_s is None else checks.number(option("window_s"), window_s, above=0)
        if between_s is None:
            return cls(window_s=window)
        key = option("between_s")
        if isinstance(between_s, str) or not hasattr(between_s, "__len__") or len(between_s) != 2:
            raise QdotError(
                f"{key} must be two times in seconds, such as (450e-6, 1120e-6); got {between_s!r:.80}"
            )
        first, last = between_s
        begin = 0.0 if first is None else checks.number(key, first, at_least=0)
        end = math.inf if last is None or last == math.inf else checks.number(key, last)
        if end <= begin:
            raise QdotError(
                f"{key} must end after it begins; got {format_si(begin, 's')} and {format_si(end, 's')}"
            )
        return cls(begin, end, window)

    def __call__(self, recording: Recording | QdotError) -> Recording | QdotError:
        """Return the recording with a trace for each stretch or window, or the error that says why it has none."""
        if isinstance(recording, QdotError) or self == Cut():
            return recording
        try:
            edges = [self._edges(recording, *each) for each in enumerate(recording.traces.lengths.tolist())]
        except QdotError as error:
            return error
        origin = np.repeat(np.arange(len(edges)), [own.shape[1] - 1 for own in edges])
        firsts, starts_s = np.hstack([own[:, :-1] for own in edges])
        stops, ends_s = np.hstack([own[:, 1:] for own in edges])
        rows, offsets, _ = recording.traces.pieces[origin].T
        pieces = np.column_stack([rows, offsets + firsts, offsets + stops]).astype(np.int64)
        swept = [replace(each, values=each.values[origin]) for each in recording.all_swept]
        if self.window_s:
            numbered = [Swept(NUMBER, None, origin.astype(float))] if len(edges) > 1 and not swept else []
            swept = [Swept(TIME, "s", (starts_s + ends_s) / 2), *swept, *numbered]
        assert recording.steps_s is not None
        steps_s = recording.steps_s[origin]
        if (stamps := recording.traces.stamps) is not None:
            spans = stamps[pieces[:, 2] - 1] - stamps[pieces[:, 1]]
            steps_s = steps_s * np.where(stops - firsts > 1, spans / np.maximum(stops - firsts - 1, 1), 1)
        stretch = f"{format_si(starts_s.min(), 's', 4)} to {format_si(ends_s.max(), 's', 4)}"
        is_whole = np.sum(stops - firsts) == recording.traces.lengths.sum()
        return replace(
            recording,
            traces=replace(recording.traces, pieces=pieces),
            steps_s=steps_s,
            starts_s=starts_s,
            all_swept=swept,
            notes=recording.notes + ([] if is_whole else [f"only the samples from {stretch} are used"]),
        )

    def _edges(self, recording: Recording, index: int, length: int) -> np.ndarray:
        """Return the samples at which one trace is cut, and their times, as two rows."""
        dt_s, stamps = recording.require_dt_s(index), recording.times(index)
        stamps = None if stamps is None else np.append(stamps, stamps[-1] + 1)
        duration_s = (length if stamps is None else stamps[-1]) * dt_s
        end_s, name = min(self.end_s, duration_s), f"{recording.source}[{index}]"
        if end_s - self.begin_s < dt_s:
            raise QdotError(
                f"{name} lasts {format_si(duration_s, 's')} in steps of {format_si(dt_s, 's')}, "
                f"so {option('between_s')} leaves no sample of it"
            )
        times_s = np.array([self.begin_s, end_s])
        if self.window_s:
            # What is left at the end makes a window if it is at least half as long as one.
            count = int((end_s - self.begin_s) / self.window_s + 0.5)
            if not count or self.window_s < _SHORTEST_WINDOW * dt_s:
                raise QdotError(
                    f"{option('window_s', self.window_s)} does not suit {name}, which has "
                    f"{format_si(end_s - self.begin_s, 's')} in steps of {format_si(dt_s, 's')}"
                )
            times_s = np.minimum(self.begin_s + self.window_s * np.arange(count + 1), end_s)
        if stamps is None:
            samples = np.rint(times_s / dt_s)
            return np.array([samples, samples * dt_s])
        samples = np.unique(np.searchsorted(stamps, times_s / dt_s - 1e-6))
        if len(samples) < 2:
            raise QdotError(f"{name} has a gap in its times just where {option('between_s')} cuts it")
        return np.array([samples, stamps[samples] * dt_s])
