"""MATLAB's cell arrays of vectors, which hold one trace a cell."""

from collections import defaultdict
from dataclasses import replace

from qdot_lightning.io.readers.channels.from_memory import ragged_channel
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.channels.is_time import MIN_RISES, rises
from qdot_lightning.io.readers.core.channel import Channel, SampleAxis
from qdot_lightning.io.readers.core.labels import Label
from qdot_lightning.io.readers.core.options import Options


def matlab_channels(variables: list[Variable], options: Options) -> list[Channel]:
    """Cell 2 of `c` is the variable "c/2", and stays a channel by that name. `c` is all its traces."""
    cells = defaultdict(list)
    for variable in variables:
        if variable.path.rpartition("/")[2].isdigit():  # as no name in MATLAB is
            cells[variable.group].append(variable)
    joined = {path: _joined(path, items) for path, items in cells.items() if _are_vectors(items)}
    # A cell array such as {t, y} is neither times nor traces.
    rising = {path: [rises(item.values) for item in cells[path] if item.size > MIN_RISES] for path in joined}
    clocks = [
        SampleAxis(channel.label, channel.values, options.names_time(channel.label))
        for path, channel in joined.items()
        if options.names_time(channel.label) or (channel.label.may_be_time and all(rising[path]))
    ]
    signals = [
        c for path, c in joined.items() if not any(rising[path]) and c.label not in [a.label for a in clocks]
    ]
    taken = {clock.label.name for clock in clocks} | {signal.label.name for signal in signals}
    channels = variable_channels(variables, options)
    result = [replace(c, role="part") if c.label.group in taken else c for c in channels]
    for signal in signals:
        parts = [channel for channel in channels if channel.label.group == signal.label.name]
        if not parts:
            continue
        longest = max(parts, key=lambda part: part.values.size)
        axis = next((a for a in clocks if joined[a.label.name].starts == signal.starts), None)
        if axis is None and longest.axis:
            times = longest.axis.values.load()[0]
            each = [times[: item.size] for item in cells[signal.label.name]]
            axis = replace(longest.axis, values=ragged_channel(signal.label, each).values)
        notes = [*longest.notes, f"each cell of {signal.label.name!r} is read as a trace"]
        result.append(replace(signal, axis=axis, metadata=longest.metadata, notes=notes))
    return result


def _are_vectors(items: list[Variable]) -> bool:
    are_numeric = all(item.is_numeric for item in items)
    return len(items) > 1 and are_numeric and max(item.n_axes for item in items) == 1


def _joined(path: str, items: list[Variable]) -> Channel:
    return ragged_channel(
        replace(Label.parse(path), name=path), [item.values.load().ravel() for item in items]
    )
