"""A format's reader lists a file's channels, before any is chosen or checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from qdot_lightning.io.readers.core.labels import Label
from qdot_lightning.io.readers.core.lazy_array import Matrix

# A preamble, attributes and scalar variables give names and values, and a name may come more than once.
Metadata = list[tuple[str, object]]
MIN_SAMPLES = 16  # Beside a longer array, one with fewer values than this is no trace.
_MAX_SKIP_NOTES = 5  # More notes of one kind than this would bury the others.


@dataclass(frozen=True, eq=False)
class Coordinate:
    """A `Coordinate` says when, or at which setting, a channel's samples were taken.

    It runs along one or all of the channel's `axes`, which count from the last as -1. With no axes, it has one value
    for the whole channel, or one for each piece between the channel's `starts`. `is_setpoint` says that it is known to
    have been set, `given` that the user named it as the time, and `distance` how far from the signal it is in a table.
    """

    label: Label
    values: Matrix
    axes: tuple[int, ...] = (-1,)
    is_setpoint: bool = False
    given: bool = False
    distance: int = 0

    def __post_init__(self) -> None:
        if self.values.dtype.kind == "c":
            object.__setattr__(self, "values", self.values.map(np.real, float))


@dataclass(frozen=True)
class Channel:
    """A `Channel` holds a signal as the file stores it, with no decision yet on which of its axes is time.

    A signal of more than two axes has a `shape`, and `values` joins all but the last into rows. `starts` are the
    samples at which the file itself says that a trace begins. Only the `role` "signal" is offered, though the user can
    name any: a "part" is used in a signal, and a "spare" is not. `why_no_dt` is the cause to give if nothing states a
    step. `may_be_shots` marks a column of a bare array, whose rows could be short traces instead.
    """

    label: Label
    values: Matrix
    coordinates: tuple[Coordinate, ...] = ()
    metadata: Metadata = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    starts: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()
    role: Literal["signal", "spare", "part"] = "signal"
    why_no_dt: str = "has no time step"
    may_be_shots: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.shape or self.values.shape

    @property
    def times(self) -> list[Coordinate]:
        """Return the coordinates that may be times."""
        return [each for each in self.coordinates if each.axes and (each.given or each.label.may_be_time)]

    def ways_of(self, label: Label) -> set[tuple[int, ...]]:
        """Return the ways in which an array fits the axes. There are several if only its length tells which it is."""
        return {each.axes for each in self.coordinates if each.label == label}


def skipped(things: Sequence[str]) -> list[str]:
    """Return a note for each of the first few things, and one that counts the rest."""
    notes = [f"skipped {thing}" for thing in things[:_MAX_SKIP_NOTES]]
    rest = len(things) - len(notes)
    return [*notes, f"skipped {rest} more"] if rest else notes


def with_notes(channels: list[Channel], notes: list[str]) -> list[Channel]:
    return [replace(channel, notes=channel.notes + notes) for channel in channels]
