"""What every reader returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core.traces import Traces


@dataclass(frozen=True, eq=False)
class Swept:
    """A quantity that was set anew for each trace, such as a gate voltage."""

    name: str
    unit: str | None
    values: np.ndarray
    """One float64 for each trace."""


@dataclass(frozen=True, eq=False)
class Recording:
    """One channel of a file, as real 1-D traces that share a time step.

    A missing sample is NaN and one that was over range is ±inf. No trace ends in NaN.
    """

    source: str
    traces: Traces = field(repr=False)
    """Any real dtype, possibly read-only. A large file is read as its traces are asked for."""
    dt_s: float | None
    """The mean step, where steps are uneven."""
    channel: str | None
    channels: list[str]
    unit: str | None
    notes: list[str]
    """Everything that was assumed, dropped or changed in reading, for the user to see."""
    why_no_dt: str = "has no time step"
    axis: tuple[float, float] | None = None
    """The unit vector on which I and Q were projected."""
    swept: Swept | None = None

    def require_dt_s(self) -> float:
        """The time step, or an error that says why there is none."""
        if self.dt_s is None:
            raise QdotError(f"{self.source} {self.why_no_dt}; give it with --dt, for example --dt 10ns")
        return self.dt_s

    def times(self, index: int) -> np.ndarray | None:
        """Each sample's time from the trace's first, strictly rising and in units of `dt_s`; None if even."""
        return self.traces.times(index)

    def batches(self, most_samples: int) -> Iterator[tuple[int, np.ndarray]]:
        """All traces in order, as the first index and a tile (traces, samples) of one length.

        A tile holds at most `most_samples` samples, or else one trace. It may be read-only.
        """
        return self.traces.batches(most_samples)
