"""This module finds the channels of a table or of a bare array."""

from collections import Counter
from dataclasses import replace

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.patterns import (
    MIN_RISES,
    SURE_RISES,
    head_steps,
    is_ramp,
    rises,
)
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix, Metadata, Options
from qdot_lightning.io.readers.core.labels import listing
from qdot_lightning.wording import option

MAX_BARE_COLUMNS = 16  # An instrument may have this many channels, and a wider array holds traces.
# If an array is taller than wide and its rows are shorter than this, its columns may be traces.
_SHORT_TRACE = 1000
_CURVED = 0.1  # The steps of a clock scatter by less than this share.
Column = tuple[Label, Matrix]


def table_channels(columns: list[Column], metadata: Metadata, options: Options) -> list[Channel]:
    """Make a channel of each signal column, with the times, indices and ramps of the table as its coordinates."""
    skipped = [label.name for label, values in columns if values.dtype.kind not in "biufcmM"]
    numbers = {
        i: as_numbers(*column) for i, column in enumerate(columns) if column[1].dtype.kind in "biufcmM"
    }
    if options.events and numbers:
        return distinct(
            [Channel(*each, (), metadata, non_numeric_notes(skipped)) for each in numbers.values()]
        )
    coordinates, signals, others = {}, {}, []
    for position, (label, values) in numbers.items():
        given = options.names_time(label, position)
        if len(numbers) == 1:
            is_coordinate = label.is_named_time and rises(values)
        else:
            is_coordinate = label.is_shot or _is_axis(label, values, is_first=position == 0)
        if given or is_coordinate:
            coordinates[position] = Coordinate(label, values, given=given)
            others.append(Channel(label, values, role="part"))
        elif label.key == "chunk" and len(numbers) > 1:  # LabOne numbers what it saves together.
            others.append(Channel(label, values, role="spare"))
        else:
            signals[position] = label, values
    if not signals:
        cause = f"{skipped[0]!r} holds no plain numbers" if skipped else signal_or_events()
        raise QdotError(f"has time or index columns but no signal; {cause}")
    channels = []
    for place, signal in signals.items():
        # A signal's own time stands to its left, so any column there counts as nearer than one to its right.
        near = (replace(each, distance=place - i if i < place else i) for i, each in coordinates.items())
        channels.append(Channel(*signal, tuple(near), metadata, non_numeric_notes(skipped)))
    return distinct(channels) + others


def signal_or_events() -> str:
    return f"export the signal too, or if these are the times of clicks, use {option('events', 'times')}"


def array_channels(label: Label, values: Matrix, metadata: Metadata, options: Options) -> list[Channel]:
    """Read one trace a row, unless the shape, or a first row or column that rises, shows the array to be a table."""
    n_rows, n_samples = values.shape
    if n_rows < 2 or n_samples < 2:
        return [Channel(label, values, (), metadata)]
    by_column = values.transposed()
    is_narrow = n_samples < n_rows and n_samples <= MAX_BARE_COLUMNS
    # Each row is a run, unless two columns make a list.
    if options.events and not (is_narrow and n_samples == 2):
        return [Channel(label, values, (), metadata)]
    # The first samples of a few traces can rise by chance.
    has_times = (is_narrow or n_rows >= SURE_RISES) and rises(by_column)
    if has_times or (is_narrow and not options.shots) or (options.time_column and n_samples < n_rows):
        prefix = f"{label.name}:" if label.text else ""
        columns = [(Label(f"{prefix}column {i + 1}", label.unit), by_column.row(i)) for i in range(n_samples)]
        columns = [
            (Label(name.name) if (i == 0 and has_times) or options.names_time(name, i) else name, column)
            for i, (name, column) in enumerate(columns)
        ]
        channels = table_channels(columns, metadata, options)
        return [replace(channel, may_be_shots=not channel.times) for channel in channels]
    # A short shot may well rise as its resonator rings up, but not in even steps.
    if n_samples > MIN_RISES and rises(values) and not (options.shots and _is_curved(values)):
        signal = values.part(slice(1, n_rows), slice(0, n_samples))
        axis = Coordinate(Label("the first row"), values.row(0))
        return [Channel(label, signal, (axis,), metadata, ["the first row only rises, so it is no trace"])]
    note = (
        f"read as {n_rows} traces of {n_samples} samples, one a row; transpose it if each column is a trace"
    )
    is_doubtful = n_rows > n_samples < _SHORT_TRACE and not options.shots
    return [Channel(label, values, (), metadata, [note] if is_doubtful else [])]


def column_label(name: object, position: int, unit: str | None = None, group: str = "") -> Label:
    """Label a data frame's column, which has its position for a name if it was given none."""
    is_named = name is not None and str(name) not in ("", str(position))
    label = Label.parse(str(name), unit) if is_named else Label(f"column {position + 1}", unit)
    return label.within(group)


def as_numbers(label: Label, values: Matrix) -> Column:
    """Turn dates and durations into nanoseconds, counting dates from the first."""
    if values.dtype.kind not in "mM":
        return label, values
    head = values.head()
    known = head[~np.isnat(head)]
    origin = known[0] if values.dtype.kind == "M" and len(known) else np.zeros((), values.dtype)
    in_ns = values.map(lambda x: (x - origin) / np.timedelta64(1, "ns"), float)
    return Label(label.name, "ns", label.name, is_date=values.dtype.kind == "M"), in_ns


def non_numeric_notes(names: list[str]) -> list[str]:
    return [f"skipped what holds no plain numbers: {listing(list(map(Label, names)))}"] if names else []


def distinct(channels: list[Channel]) -> list[Channel]:
    """Number the signals that share a name."""
    totals = Counter(channel.label.name for channel in channels if channel.role == "signal")
    seen, renamed = Counter[str](), []
    for channel in channels:
        seen[name := channel.label.name] += 1
        label = replace(channel.label, name=f"{name} {seen[name]}") if totals[name] > 1 else channel.label
        renamed.append(replace(channel, label=label))
    return renamed


def _is_curved(values: Matrix) -> bool:
    steps = head_steps(values)
    return bool(steps.std() > _CURVED * steps.mean())


def _is_axis(label: Label, values: Matrix, is_first: bool) -> bool:
    """Return whether a column is a time, an index, or a ramp in the first column, and so is no signal."""
    if label.is_surely_time:
        return True
    if label.may_be_time or label.is_index:
        return rises(values)
    return is_first and is_ramp(values)
