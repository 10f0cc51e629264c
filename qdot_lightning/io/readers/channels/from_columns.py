"""This module finds the channels of a table or of a bare array."""

from collections import Counter
from dataclasses import replace

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.is_time import (
    MIN_RISES,
    SURE_RISES,
    head_steps,
    is_stepped,
    rank,
    rises,
)
from qdot_lightning.io.readers.core.channel import Channel, Metadata, SampleAxis
from qdot_lightning.io.readers.core.labels import Label, listing
from qdot_lightning.io.readers.core.lazy_array import Matrix
from qdot_lightning.io.readers.core.options import Options

MAX_BARE_COLUMNS = 16  # channels that an instrument may have; a wider array holds traces
_SHORT_TRACE = 1000  # samples; in a taller array of shorter rows, the columns may be the traces
_CURVED = 0.1  # the relative scatter of steps, which a clock stays under
Column = tuple[Label, Matrix]


def table_channels(columns: list[Column], metadata: Metadata, options: Options) -> list[Channel]:
    """Give each signal column the time column to its left, or else whatever else runs along the table."""
    skipped = [label.name for label, values in columns if values.dtype.kind not in "biufcmM"]
    axes: dict[int, SampleAxis] = {}
    signals: dict[int, Column] = {}
    spares: list[Column] = []
    starts: tuple[int, ...] = ()
    notes = non_numeric_notes(skipped)
    is_alone = len(columns) - len(skipped) == 1
    for position, column in enumerate(columns):
        label, values = as_numbers(*column)
        if values.dtype.kind not in "biufc":
            continue
        if options.names_time(label, position):
            axes[position] = SampleAxis(label, values, given=True)
        elif is_alone:
            if not (label.is_named_time and rises(values)):
                signals[position] = label, values
        elif label.is_shot:
            starts = tuple(1 + np.flatnonzero(np.diff(values.load()[0]) != 0))
            notes += [f"a new trace starts wherever {label.name!r} changes"] if starts else []
        elif label.key == "chunk":  # LabOne numbers what it saves together
            spares.append((label, values))
        elif not _is_axis(label, values, is_first=position == 0):
            signals[position] = label, values
        elif label.may_be_time or not is_stepped(values):
            axes[position] = SampleAxis(label, values)
        else:
            spares.append((label, values))
    if not signals:
        cause = f"{skipped[0]!r} holds no plain numbers" if skipped else "export the signal too"
        raise QdotError(f"has time or index columns but no signal; {cause}")

    ranks = {position: rank(axis, list(axes.values())) for position, axis in axes.items()}
    chosen = {s: max(axes, key=lambda i: (ranks[i], i < s, -abs(s - i)), default=-1) for s in signals}
    spares += [(axis.label, axis.values) for i, axis in axes.items() if i not in chosen.values()]
    channels = [Channel(*signals[s], axes.get(chosen[s]), metadata, notes, starts) for s in signals]
    return distinct(channels) + [Channel(*column, role="spare") for column in spares]


def array_channels(label: Label, values: Matrix, metadata: Metadata, options: Options) -> list[Channel]:
    """One trace a row, unless the shape or a rising first row or column shows a table."""
    n_rows, n_samples = values.shape
    if n_rows < 2 or n_samples < 2:
        return [Channel(label, values, None, metadata)]
    by_column = values.transposed()
    is_narrow = n_samples < n_rows and n_samples <= MAX_BARE_COLUMNS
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
        return [replace(channel, may_be_shots=channel.axis is None) for channel in channels]
    # A short shot may well rise as its resonator rings up, but not in even steps.
    if n_samples > MIN_RISES and rises(values) and not (options.shots and _is_curved(values)):
        signal = values.part(slice(1, n_rows), slice(0, n_samples))
        axis = SampleAxis(Label("the first row"), values.row(0))
        return [Channel(label, signal, axis, metadata, ["the first row only rises, so it is no trace"])]
    note = (
        f"read as {n_rows} traces of {n_samples} samples, one a row; transpose it if each column is a trace"
    )
    is_doubtful = n_rows > n_samples < _SHORT_TRACE and not options.shots
    return [Channel(label, values, None, metadata, [note] if is_doubtful else [])]


def column_label(name: object, position: int, unit: str | None = None, group: str = "") -> Label:
    """For a data frame's column, which has its position for a name if it was given none."""
    is_named = name is not None and str(name) not in ("", str(position))
    label = Label.parse(str(name), unit) if is_named else Label(f"column {position + 1}", unit)
    return label.within(group)


def as_numbers(label: Label, values: Matrix) -> Column:
    """Dates and durations become nanoseconds from the first."""
    if values.dtype.kind not in "mM":
        return label, values
    head = values.head()
    known = head[~np.isnat(head)]
    origin = known[0] if values.dtype.kind == "M" and len(known) else np.zeros((), values.dtype)
    in_ns = values.map(lambda x: (x - origin) / np.timedelta64(1, "ns"), float)
    return Label(label.name, "ns", label.name), in_ns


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
    if label.is_surely_time:
        return True
    if label.may_be_time or label.is_index:
        return rises(values)
    return (
        is_first
        and values.dtype.kind in "iuf"
        and (rises(values) or rises(values.map(np.negative, values.dtype)))
    )
