"""This module finds the channel in what a Python caller holds: a list, or an array of NumPy, pandas or xarray."""

from dataclasses import replace
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_columns import (
    MAX_BARE_COLUMNS,
    as_numbers,
    column_label,
    table_channels,
)
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.channels.patterns import is_row_number
from qdot_lightning.io.readers.channels.swept import find_swept
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix, Options
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.wording import option


def channels_in_memory(array: Any, options: Options) -> list[Channel]:
    if hasattr(array, "coords") and hasattr(array, "dims"):
        return _of_xarray(array, options)
    return _of_pandas(array, options) if hasattr(array, "iloc") else _of_numpy(array, options)


def array_in_memory(array: Any, options: Options) -> Channel:
    signals = [channel for channel in channels_in_memory(array, options) if channel.role == "signal"]
    if len(signals) > 1:
        raise QdotError(
            f"has shape {np.shape(array)}; pass one column, I + 1j * Q, or one trace a row "
            f"(with {option('pool', True)}, if they are so short)"
        )
    return signals[0]


def ragged_channel(label: Label, traces: list[np.ndarray]) -> Channel:
    """Join traces of any lengths end to end. An empty one becomes a NaN, so that its loss gets a note."""
    for index, trace in enumerate(traces):
        if trace.ndim != 1 or trace.dtype.kind not in "biufc":
            raise QdotError(
                f"has {trace.dtype} of shape {trace.shape} as trace {index}; make each a 1-D array of numbers"
            )
    require_loadable(sum(trace.nbytes for trace in traces))
    traces = [trace if len(trace) else np.array([np.nan], np.float32) for trace in traces]
    starts = np.cumsum([len(trace) for trace in traces[:-1]], dtype=int)
    return Channel(label, Matrix.of(np.concatenate(traces)), starts=tuple(starts.tolist()))


def _of_numpy(array: Any, options: Options) -> list[Channel]:
    if isinstance(array, np.ndarray) and array.dtype == object and array.ndim == 1:
        array = list(array)
    if isinstance(array, list | tuple) and len(array) and hasattr(array[0], "__len__"):
        array = [_unmasked(row) for row in array]
        if len({row.shape for row in array}) > 1:
            return [ragged_channel(Label("signal"), array)]
    return find_swept(variable_channels([Variable("", _unmasked(array))], options))


def _of_xarray(array: Any, options: Options) -> list[Channel]:
    def variable(path: str, item: Any) -> Variable:
        # xarray leaves a valid range in the packed unit when it unpacks an array.
        is_unpacked = bool(item.encoding.keys() & {"scale_factor", "add_offset", "_Unsigned"})
        attributes = [
            entry for entry in item.attrs.items() if not (is_unpacked and "valid_" in str(entry[0]))
        ]
        return Variable(path, np.asarray(item.values), attributes, tuple(map(str, item.dims)))

    signal = variable("", array)
    signal.attributes.append(("coordinates", " ".join(map(str, array.coords))))
    coordinates = [variable(str(name), item) for name, item in array.coords.items()]
    channels = variable_channels([signal, *coordinates], options)
    names = {coordinate.label.name for coordinate in coordinates}
    return find_swept(
        [replace(c, role="spare") if c.label.name in names and c.role == "signal" else c for c in channels]
    )


def _of_pandas(table: Any, options: Options) -> list[Channel]:
    if table.index.nlevels > 1 and all(table.index.names):  # Each level is the variable of a loop.
        table = table.reset_index()
    metadata, index = list(table.attrs.items()), table.index
    times = _pandas_values(index)
    axis: tuple[Coordinate, ...] = ()
    if times.dtype.kind in "iufmM" and (index.name or not is_row_number(times)):
        unnamed = Label("the index") if times.dtype.kind in "fmM" else Label("index", text="index")
        label = Label.parse(str(index.name)) if index.name else unnamed
        axis = (Coordinate(*as_numbers(label, Matrix.of(times))),)
    if table.ndim == 1 and table.dtype == object:  # Each cell holds a trace.
        return _of_numpy(table.to_numpy(), options)
    if table.ndim == 1:
        label = Label.parse(table.name) if isinstance(table.name, str) and table.name else Label("signal")
        return [Channel(label, Matrix.of(_pandas_values(table)), axis, metadata)]
    labels = [column_label(name, position) for position, name in enumerate(table.columns)]
    is_bare = not any(label.text for label in labels) and len(labels) > 1
    if is_bare or not len(table) > len(labels) <= MAX_BARE_COLUMNS:
        return _of_numpy(table.to_numpy(), options)
    columns = [(label, Matrix.of(_pandas_values(table.iloc[:, i]))) for i, label in enumerate(labels)]
    channels = table_channels(columns, metadata, options)
    return find_swept([replace(c, coordinates=c.coordinates + (() if c.times else axis)) for c in channels])


def _pandas_values(column: Any) -> np.ndarray:
    """Return a column as a NumPy array, in which dates with a time zone do not become objects."""
    return column.to_numpy(column.dtype.base) if column.dtype.kind == "M" else np.asarray(column.array)


def _unmasked(array: Any) -> np.ndarray:
    if np.ma.isMaskedArray(array):
        return np.ma.filled(np.ma.asarray(array) * 1.0, np.nan)
    try:
        return np.asanyarray(array)
    except ValueError as error:
        raise QdotError("mixes numbers and lists; pass one trace, or a list of traces") from error
