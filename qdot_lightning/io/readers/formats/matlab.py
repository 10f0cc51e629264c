"""This module reads MATLAB files up to v7, and finds the traces in cell arrays, also for v7.3, which is HDF5."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from qdot_lightning.io.readers.channels.from_memory import ragged_channel
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.channels.is_time import MIN_RISES, rises
from qdot_lightning.io.readers.core.channel import Channel, SampleAxis
from qdot_lightning.io.readers.core.labels import Label
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.options import Options

_ITEM_BYTES = {"int8": 1, "uint8": 1, "logical": 1, "int16": 2, "uint16": 2, "int32": 4, "single": 4}


def read_matlab(path: Path, options: Options) -> list[Channel]:
    require_loadable(path.stat().st_size)
    with path.open("rb") as file:
        listing = scipy.io.whosmat(file)
        require_loadable(sum(math.prod(shape) * _ITEM_BYTES.get(kind, 8) for _, shape, kind in listing))
        file.seek(0)
        contents = scipy.io.loadmat(file, simplify_cells=True)
    return matlab_channels(list(_variables("", contents)), options)


def _variables(path: str, value: Any) -> Iterator[Variable]:
    """Yield the arrays in a value, with its structs and cell arrays as groups."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel())
    if isinstance(value, list):
        value = {str(number): item for number, item in enumerate(value, start=1)}
    if isinstance(value, dict):
        for name, item in value.items():
            if not name.startswith("__"):
                yield from _variables(f"{path}/{name}".lstrip("/"), item)
    elif (array := np.asarray(value)).dtype.kind in "biufcU":
        yield Variable(path, array)


def matlab_channels(variables: list[Variable], options: Options) -> list[Channel]:
    """List the channels. Cell 2 of `c` is the channel "c/2", and `c` itself has each of its cells as a trace."""
    cells = defaultdict(list)
    for variable in variables:
        if variable.path.rpartition("/")[2].isdigit():  # No name in MATLAB is a number.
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
