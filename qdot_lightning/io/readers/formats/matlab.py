"""This module reads MATLAB files up to v7, and finds the traces in cell arrays, also for v7.3, which is HDF5."""

import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_memory import ragged_channel
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.channels.patterns import MIN_RISES, rises
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Options
from qdot_lightning.io.readers.core.channel import MIN_SAMPLES, skipped, with_notes
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.metadata import plain

_COMPRESSED = 15  # An element of the file has this type if zlib packed it.


def read_matlab(path: Path, options: Options) -> list[Channel]:
    require_loadable(path.stat().st_size)
    # SciPy gives all objects one name, and then warns that the name is repeated.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        require_loadable(_unpacked_bytes(file))
        file.seek(0)
        contents = scipy.io.loadmat(file, simplify_cells=True)
    return matlab_channels(list(_variables("", contents)), options)


def _unpacked_bytes(file: BinaryIO) -> int:
    """Add up the sizes that the packed variables state for themselves, which include all their fields and cells."""
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
    total = 0
    while order and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8) if kind == _COMPRESSED else tag
        total += struct.unpack(f"{order}II", inner)[1]
        file.seek(end)
    return total


def unread_object(path: str, kind: object) -> Variable:
    """Stand in for a table, a string, a date or another object, which only MATLAB can unpack."""
    return Variable(path, np.zeros(0, object), [("MATLAB object", kind)])


def _variables(path: str, value: Any) -> Iterator[Variable]:
    """Yield the arrays in a value, with its structs and cell arrays as groups."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        *names, _, kind = (plain(each) for each in value.ravel()[0].item() if isinstance(each, bytes | str))
        yield unread_object("".join(map(str, names)) or path, kind)
        return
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
    objects = [f"{v.path!r}, a MATLAB {kind}" for v in variables if (kind := v.attribute("MATLAB object"))]
    if objects and all(variable.size < MIN_SAMPLES for variable in variables):
        raise QdotError(
            f"holds {objects[0]}, and tables and other objects are not read; "
            "save its columns as plain arrays, or use writetable"
        )
    cells = defaultdict(list)
    for variable in variables:
        if variable.path.rpartition("/")[2].isdigit():  # No name in MATLAB is a number.
            cells[variable.group].append(variable)
    joined = {path: _joined(path, items) for path, items in cells.items() if _are_vectors(items)}
    # A cell array such as {t, y} is neither times nor traces.
    rising = {path: [rises(item.values) for item in cells[path] if item.size > MIN_RISES] for path in joined}
    clocks = [
        Coordinate(channel.label, channel.values, given=options.names_time(channel.label))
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
        if axis is None and longest.times:
            times = longest.times[0].values.load()[0]
            each = [times[: item.size] for item in cells[signal.label.name]]
            axis = replace(longest.times[0], values=ragged_channel(signal.label, each).values)
        notes = [*longest.notes, f"each cell of {signal.label.name!r} is read as a trace"]
        result.append(
            replace(signal, coordinates=(axis,) if axis else (), metadata=longest.metadata, notes=notes)
        )
    return with_notes(result, skipped([f"{each}, since such objects are not read" for each in objects]))


def _are_vectors(items: list[Variable]) -> bool:
    are_numeric = all(item.is_numeric for item in items)
    return len(items) > 1 and are_numeric and max(len(item.sizes) for item in items) == 1


def _joined(path: str, items: list[Variable]) -> Channel:
    return ragged_channel(
        replace(Label.parse(path), name=path), [item.values.load().ravel() for item in items]
    )
