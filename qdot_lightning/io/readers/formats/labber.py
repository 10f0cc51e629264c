"""This module reads Labber's logs, which are HDF5. A file may hold more in the groups Log_2, Log_3 and so on."""

from typing import Any

import numpy as np

from qdot_lightning.io.readers.channels.from_variables import Variable
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix, Options
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.metadata import SAME_STEP, plain


def labber_channels(variables: list[Variable], options: Options) -> list[Channel]:
    """List the channels, of which there are none if the file is no Labber log."""
    arrays = {variable.path: variable.array for variable in variables}
    traces = [v for v in variables if f"{v.path}_t0dt" in arrays and len(v.array.shape) == 3]
    channels = [_of_traces(variable, arrays, options) for variable in traces]
    logs = [path.removesuffix("Data/Data").rstrip("/") for path in arrays if path.endswith("Data/Data")]
    for log in [] if traces else logs:
        stepped, logged = _scalars(arrays, log)
        setpoints = tuple(_setpoint(label, values, -1, options) for label, values in stepped.items())
        channels += [
            Channel(label.within(log), Matrix.of(values), setpoints) for label, values in logged.items()
        ]
    return channels


def _of_traces(variable: Variable, arrays: dict[str, Any], options: Options) -> Channel:
    """Read traces of the shape (samples, parts, traces). The parts are real, perhaps imaginary, and perhaps time."""
    path, item = variable.path, variable.array
    n_samples, n_parts, n_traces = item.shape
    lengths = arrays[f"{path}_N"][()].ravel() if f"{path}_N" in arrays else np.array([n_samples])
    lengths = lengths if len(lengths) == n_traces else np.full(n_traces, lengths[0])

    def part(index: int) -> Matrix:
        def read(rows: slice, samples: slice) -> np.ndarray:
            values = item[samples, index, rows].T
            return np.where(np.arange(samples.start, samples.stop) < lengths[rows, None], values, np.nan)

        chunks = (item.chunks[2], item.chunks[0]) if item.chunks else None
        return Matrix((n_traces, n_samples), np.result_type(item.dtype, 0.0), read, chunks=chunks)

    log, unit = variable.group.removesuffix("Traces").rstrip("/"), variable.attribute("x, unit") or "s"
    is_complex = n_parts > 1 and variable.attribute("complex") not in (False, "False")
    stepped = {label: values[:n_traces] for label, values in _scalars(arrays, log)[0].items()}
    coordinates = [
        _setpoint(label, v, -2, options) for label, v in stepped.items() if len(v) == n_traces and np.ptp(v)
    ]
    metadata = [("x unit", unit), *variable.attributes, *variable.inherited]
    steps = arrays[f"{path}_t0dt"][()].reshape(-1, 2)[:, 1]
    if n_parts > 1 + is_complex:
        time = Label(name := variable.attribute("x, name") or "x", unit, name)
        coordinates.append(Coordinate(time, part(n_parts - 1), (-2, -1), True, options.names_time(time)))
    elif len(steps) == n_traces and np.ptp(steps) > SAME_STEP * steps.min():
        coordinates.append(_setpoint(Label("dt", unit), steps, -2, options))
    else:
        metadata += [("dt", step) for step in np.unique(steps)]
    values = part(0).with_imaginary(part(1)) if is_complex else part(0)
    name = path.rpartition("/")[2]
    metadata.append(("y unit", _units(arrays, log).get(name)))
    return Channel(Label(name, text=path).within(log), values, tuple(coordinates), metadata)


def _setpoint(label: Label, values: np.ndarray, axis: int, options: Options) -> Coordinate:
    return Coordinate(label, Matrix.of(values), (axis,), True, options.names_time(label))


def _texts(arrays: dict[str, Any], log: str, name: str, field: str) -> list[str]:
    """Return one field of a log's table. The logs of a file share the tables that lie in no group."""
    table = arrays.get(f"{log}/{name}".lstrip("/"), arrays.get(name) if "/" not in name else None)
    if table is None or field not in (table.dtype.names or ()):
        return []
    return [str(plain(text)) for text in table[field]]


def _units(arrays: dict[str, Any], log: str) -> dict[str, str]:
    names, units = (_texts(arrays, log, "Channels", field) for field in ("name", "unitPhys"))
    return dict(zip(names, units, strict=False))


def _scalars(arrays: dict[str, Any], log: str) -> tuple[dict[Label, np.ndarray], dict[Label, np.ndarray]]:
    """Return the step channels and the logged ones, each with its values in the order in which they were taken.

    They are in Data/Data, of the shape (first step channel's points, channels, all further points). A complex channel
    takes two places there, under one name.
    """
    data, names = (
        arrays.get(f"{log}/Data/Data".lstrip("/")),
        _texts(arrays, log, "Data/Channel names", "name"),
    )
    if data is None or data.ndim != 3 or data.shape[1] != len(names):
        return {}, {}
    require_loadable(data.nbytes)
    units = _units(arrays, log)
    steps = _texts(arrays, log, "Step list", "channel_name") or names
    stepped: dict[Label, np.ndarray] = {}
    logged: dict[Label, np.ndarray] = {}
    for index, name in enumerate(names):
        label = Label("shot") if name.startswith("Step index") else Label(name, units.get(name) or None, name)
        kept, values = stepped if name in steps else logged, data[:, index, :].T.ravel()
        kept[label] = kept[label] + 1j * values if label in logged else values
    return stepped, logged
