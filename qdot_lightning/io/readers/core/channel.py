"""A format's reader lists a file's channels, before any is chosen or checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from qdot_lightning.io.readers.core.labels import Label
from qdot_lightning.io.readers.core.lazy_array import Matrix

Metadata = list[tuple[str, object]]
"""Names and values from a preamble, attributes or scalar variables. A name may come more than once."""
_MAX_SKIP_NOTES = 5  # of one kind; more would bury the others


@dataclass(frozen=True)
class SampleAxis:
    """What runs along the samples: time stamps, an index, or something that was swept."""

    label: Label
    values: Matrix
    """One row for all traces, or one for each."""
    given: bool = False
    """Whether the user named it as the time."""

    def __post_init__(self) -> None:
        if self.values.dtype.kind == "c":
            object.__setattr__(self, "values", self.values.map(np.real, float))


@dataclass(frozen=True)
class SweptValues:
    """A quantity with one value for each row, or, given `starts`, for the samples from each start on."""

    label: Label
    values: np.ndarray
    starts: np.ndarray = field(default_factory=lambda: np.zeros(0, int))


@dataclass(frozen=True)
class Channel:
    label: Label
    values: Matrix
    axis: SampleAxis | None = None
    metadata: Metadata = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    starts: tuple[int, ...] = ()
    """Samples at which the file itself says that a new trace begins."""
    swept: tuple[SweptValues, ...] = ()
    role: Literal["signal", "spare", "part"] = "signal"
    """Only signals are offered, and the others can be named. A part is used in a signal; a spare is not."""
    why_no_dt: str = "has no time step"
    """If it has no axis and no stated step."""
    may_be_shots: bool = False
    """Whether it is a column of a bare array, whose rows could be short traces instead."""

    def with_swept(self, quantity: SweptValues) -> "Channel":
        starts = np.union1d(self.starts, quantity.starts[1:]).astype(int)
        return replace(self, swept=(*self.swept, quantity), starts=tuple(starts.tolist()))


def skipped(things: Sequence[str]) -> list[str]:
    """A note for each of the first few, and one that counts the rest."""
    notes = [f"skipped {thing}" for thing in things[:_MAX_SKIP_NOTES]]
    rest = len(things) - len(notes)
    return [*notes, f"skipped {rest} more"] if rest else notes


def with_notes(channels: list[Channel], notes: list[str]) -> list[Channel]:
    return [replace(channel, notes=channel.notes + notes) for channel in channels]
