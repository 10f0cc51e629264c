"""This module finds the columns and grids that have the shape of a signal, but were set and not measured."""

from dataclasses import replace

import numpy as np

from qdot_lightning.io.readers.channels import patterns
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix
from qdot_lightning.io.readers.core.channel import MIN_SAMPLES, with_notes
from qdot_lightning.io.readers.core.labels import listing

_MAX_CHANNELS = 64  # Among more channels than this none is looked for, since each pair is compared.
_MAX_BYTES = 2**28  # A larger column is not loaded to look for its steps.


def find_swept(channels: list[Channel]) -> list[Channel]:
    """Turn each channel that is the variable of a loop around or within another into a coordinate of that other."""
    free = [i for i, channel in enumerate(channels) if channel.role != "part"]
    free = free if 2 <= len(free) <= _MAX_CHANNELS else []
    # An outer loop changes least often. It is found first, since it shows where the loops within it start again.
    free.sort(key=lambda i: np.count_nonzero(patterns.head_steps(channels[i].values)))
    repeating = [i for i in free if _repeats(channels[i])]
    result = list(channels)
    for other in repeating:
        for i in (i for i in free if i != other and result[i].role == "signal"):
            if (found := _as_setpoint(channels[other], result[i])) is not None:
                result[i] = replace(result[i], coordinates=(*result[i].coordinates, found))
                result[other] = replace(result[other], role="part")
    # A column that cycles while the clock runs on may be a gate or only a counter. The signal's samples tell later.
    for cycle in [
        result[i] for i in free if result[i].role == "signal" and patterns.period(result[i].values)
    ]:
        for i in (
            i for i in free if result[i] is not cycle and result[i].sizes == cycle.sizes and result[i].times
        ):
            result[i] = replace(
                result[i], coordinates=(*result[i].coordinates, Coordinate(cycle.label, cycle.values))
            )
    return with_notes(result, unused_notes([channel.label for channel in result if channel.role == "spare"]))


def unused_notes(labels: list[Label]) -> list[str]:
    return [f"taken for neither the signal nor its time: {listing(labels)}"] if labels else []


def as_loop(label: Label, row: np.ndarray, clocks: list[np.ndarray], starts: np.ndarray) -> np.ndarray | None:
    """Return the values of a column if they show it to be the variable of a loop, and otherwise None."""
    if any(patterns.is_inner_loop(row, stamps) for stamps in clocks):
        return row
    starts = np.unique(np.concatenate([starts, *map(patterns.breaks, clocks)])).astype(int)
    # A second clock that ticks only once in many samples must not split the trace at each tick.
    is_clock = label.is_named_time and not label.is_setting
    return patterns.as_outer_loop(row, starts, may_split=bool(label.text) and not is_clock)


def _repeats(channel: Channel) -> bool:
    """Return whether the values repeat as those of a loop do. This is a quick test that most signals fail."""
    values = channel.values
    if values.dtype.kind not in "iuf" or values.row(0).n_bytes > _MAX_BYTES:
        return False
    if values.shape[0] > 1:
        corner = values.part(slice(0, min(values.shape[0], MIN_SAMPLES)), slice(0, 1))
        return patterns.is_stepped(values) or patterns.is_stepped(corner.transposed())
    stands_still = any(
        np.mean(np.append(patterns.head_steps(c.values), 0) == 0) > 1 / 3 for c in channel.times
    )
    return stands_still or patterns.is_stepped(values)


def _as_setpoint(other: Channel, signal: Channel) -> Coordinate | None:
    if other.sizes != signal.sizes or other.label.group != signal.label.group:
        return None
    if signal.values.shape[0] > 1:
        axes = tuple(range(-len(signal.sizes), 0))
        lines = (other.values.turned(other.sizes, axis) for axis in reversed(axes))
        is_grid = any(line.shape[1] >= 2 and patterns.one_for_each_row(line) is not None for line in lines)
        return Coordinate(other.label, other.values, axes, is_setpoint=True) if is_grid else None
    along = [each for each in signal.coordinates if each.axes == (-1,) and each.values.dtype.kind in "iuf"]
    stepped = [each for each in along if patterns.is_stepped(each.values) or each.label.is_shot]
    starts = np.concatenate([signal.starts, *(patterns.changes(each.values.load()[0]) for each in stepped)])
    clocks = [each.values.load()[0] for each in along if each in signal.times or each.label.is_index]
    row = as_loop(other.label, other.values.load()[0], clocks, starts)
    return None if row is None else Coordinate(other.label, Matrix.of(row), is_setpoint=True)
