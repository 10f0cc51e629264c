"""Every reader returns a `Recording`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core.lazy_array import Matrix
from qdot_lightning.wording import option


@dataclass(frozen=True, eq=False)
class Traces(Sequence[np.ndarray]):
    """`Traces` are pieces of a matrix, and a large file is read only as they are asked for.

    `pieces` has the row, start and stop of each trace. If the steps are uneven, `stamps` has the time of each column of
    the matrix, in mean steps. A trace may have any real dtype, and may be read-only.
    """

    matrix: Matrix
    pieces: np.ndarray
    stamps: np.ndarray | None = None

    @property
    def lengths(self) -> np.ndarray:
        return self.pieces[:, 2] - self.pieces[:, 1]

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, pieces=self.pieces[index])
        row, start, stop = self.pieces[index].tolist()
        return self._read(slice(row, row + 1), slice(start, stop))[0]

    def times(self, index: int) -> np.ndarray | None:
        _, start, stop = self.pieces[index].tolist()
        return None if self.stamps is None else self.stamps[start:stop] - self.stamps[start]

    def batches(self, most_samples: int, steps: np.ndarray | None) -> Iterator[tuple[int, np.ndarray]]:
        lengths, (rows, starts, stops) = self.lengths, self.pieces.T
        # One read serves traces that lie one below the other, or side by side.
        below = (np.diff(rows) == 1) & (np.diff(starts) == 0)
        beside = np.diff(rows) == 0
        joined = (np.diff(lengths) == 0) & (beside if beside.any() else below)
        joined &= True if steps is None else np.diff(steps) == 0
        first = 0
        for end in (*(1 + np.flatnonzero(~joined)).tolist(), len(self)):
            while first < end:
                length = int(lengths[first])
                last = min(first + max(1, most_samples // length), end) - 1
                tile = self._read(slice(rows[first], rows[last] + 1), slice(starts[first], stops[last]))
                if tile.size > (last + 1 - first) * length:
                    tile = tile[0, starts[first : last + 1, None] - starts[first] + np.arange(length)]
                yield first, np.ascontiguousarray(tile).reshape(-1, length)
                first = last + 1

    def _read(self, rows: slice, samples: slice) -> np.ndarray:
        self.matrix.release()
        part = self.matrix.part(rows, samples)
        return part.whole() if part.mapped and part.dtype.isnative else part.load()


@dataclass(frozen=True, eq=False)
class Swept:
    """A `Swept` quantity, such as a gate voltage, was set anew for each trace, and has one float64 for each."""

    name: str
    unit: str | None
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Recording:
    """A `Recording` holds one channel of a file, as real 1-D traces.

    A missing sample is NaN, one that was over range is ±inf, and no trace ends in NaN. `steps_s` has the time step of
    each trace, which is its mean step where the stamps are uneven. `all_swept` lists every swept quantity, from that
    with the most values down. `notes` tell the user all that was assumed, dropped or changed in reading. `axis` is the
    unit vector on which I and Q were projected. If the traces were cut from longer ones, `starts_s` has the time at
    which each begins there.
    """

    source: str
    traces: Traces = field(repr=False)
    steps_s: np.ndarray | None
    channel: str | None
    channels: list[str]
    unit: str | None
    notes: list[str]
    why_no_dt: str = "has no time step"
    axis: tuple[float, float] | None = None
    all_swept: list[Swept] = field(default_factory=list)
    starts_s: np.ndarray | None = None

    @property
    def dt_s(self) -> float | None:
        """Return the time step that all traces share, or None if it is unknown or they differ."""
        return None if self.steps_s is None or np.ptp(self.steps_s) else float(self.steps_s[0])

    @cached_property
    def has_windows(self) -> bool:
        """Return whether the traces were cut from longer ones at different times."""
        return self.starts_s is not None and bool(np.ptp(self.starts_s))

    @property
    def swept(self) -> Swept | None:
        """Return the swept quantity that takes the most values."""
        return next(iter(self.all_swept), None)

    def require_dt_s(self, index: int = 0) -> float:
        """Return the time step of one trace, or raise an error that says why there is none."""
        if self.steps_s is None:
            raise QdotError(
                f"{self.source} {self.why_no_dt}; give it with {option('dt_s')}, for example {option('dt_s', 1e-8)}"
            )
        return float(self.steps_s[index])

    def times(self, index: int) -> np.ndarray | None:
        """Return each sample's time from the trace's first, strictly rising and in steps, or None if they are even."""
        times = self.traces.times(index)
        if times is None or self.starts_s is None or len(times) < 2:
            return times
        return times * ((len(times) - 1) / times[-1])  # A piece that was cut out has a mean step of its own.

    def batches(self, most_samples: int) -> Iterator[tuple[int, np.ndarray]]:
        """Yield all traces in order, as the index of the first and a tile (traces, samples) of one length and step.

        A tile holds at most `most_samples` samples, or else one trace. It may be read-only.
        """
        return self.traces.batches(most_samples, self.steps_s)
