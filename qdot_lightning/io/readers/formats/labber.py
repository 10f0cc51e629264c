"""This module reads Labber's logs, which are HDF5. A file may hold more in the groups Log_2, Log_3 and so on."""

from typing import Any

import numpy as np

from qdot_lightning.io.readers.channels.from_variables import Variable
from qdot_lightning.io.readers.core.channel import Channel, Metadata, SweptValues
from qdot_lightning.io.readers.core.labels import Label
from qdot_lightning.io.readers.core.lazy_array import Matrix
from qdot_lightning.io.readers.core.metadata import plain


def labber_channels(variables: list[Variable]) -> list[Channel]:
    """List the channels, of which there are none if the file is no Labber log."""
    arrays = {variable.path: variable.array for variable in variables}
    return [_channel(v, arrays) for v in variables if f"{v.path}_t0dt" in arrays and len(v.array.shape) == 3]


def _channel(variable: Variable, arrays: dict[str, Any]) -> Channel:
    """Read traces, which Labber stores with the shape (samples, real and imaginary, traces)."""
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

    steps = arrays[f"{path}_t0dt"][()].reshape(-1, 2)[:, 1]
    metadata: Metadata = [("dt", step) for step in np.unique(steps)]
    metadata += [("x unit", variable.attribute("x, unit") or "s"), *variable.attributes]
    log = variable.group.removesuffix("Traces").rstrip("/")
    label = Label(path.rpartition("/")[2], text=path).within(log)
    values = part(0).with_imaginary(part(1)) if n_parts == 2 else part(0)
    return Channel(label, values, None, metadata, swept=_step_channels(arrays, log, n_traces))


def _step_channels(arrays: dict[str, Any], log: str, n_traces: int) -> tuple[SweptValues, ...]:
    """Read the swept quantities from Data/Data, of shape (first step channel's points, channels, further points)."""

    def find(name: str) -> Any:
        return arrays.get(f"{log}/{name}".lstrip("/"), arrays.get(name) if "/" not in name else None)

    def texts(name: str, field: str) -> list[str]:
        table = find(name)
        has_field = table is not None and field in (table.dtype.names or ())
        return [str(plain(text)) for text in table[field]] if has_field else []

    data, names = find("Data/Data"), texts("Data/Channel names", "name")
    if data is None or data.ndim != 3 or data.shape[1] != len(names) or data.size < n_traces * len(names):
        return ()
    units = dict(zip(texts("Channels", "name"), texts("Channels", "unitPhys"), strict=False))
    stepped = texts("Step list", "channel_name") or names
    swept = (
        SweptValues(Label(name, units.get(name) or None, name), data[:, index, :].T.ravel()[:n_traces])
        for index, name in enumerate(names)
        if name in stepped and not name.startswith("Step index")
    )
    return tuple(quantity for quantity in swept if (quantity.values != quantity.values[0]).any())
