"""This module finds the channels among named arrays, as .npz, MATLAB, HDF5, netCDF, TDMS and Zarr files hold them."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_columns import (
    array_channels,
    as_numbers,
    distinct,
    non_numeric_notes,
    table_channels,
)
from qdot_lightning.io.readers.channels.is_time import rank, rises
from qdot_lightning.io.readers.core.channel import (
    Channel,
    Metadata,
    SampleAxis,
    SweptValues,
    skipped,
    with_notes,
)
from qdot_lightning.io.readers.core.labels import Label
from qdot_lightning.io.readers.core.lazy_array import Matrix
from qdot_lightning.io.readers.core.metadata import plain, vertical_unit
from qdot_lightning.io.readers.core.options import Options
from qdot_lightning.wording import option

MIN_SAMPLES = 16  # beside a longer array, anything shorter is metadata and not a channel
_SHARED = re.compile(r"setting|meta|param|config|info|header", re.IGNORECASE)  # groups of metadata


@dataclass(frozen=True, eq=False)
class Variable:
    path: str
    array: Any
    """Anything with `shape`, `dtype` and slicing by a tuple of slices."""
    attributes: Metadata = field(default_factory=list)
    """Its own, then those of the groups around it."""
    dimensions: tuple[str | None, ...] = ()
    """For each axis, the path of the variable that runs along it, where the format records that."""

    @cached_property
    def size(self) -> int:
        return math.prod(self.array.shape)

    @property
    def n_axes(self) -> int:
        return sum(size > 1 for size in self.array.shape)

    @property
    def is_numeric(self) -> bool:
        return self.array.dtype.kind in "biufcmM" or bool(self.array.dtype.names)

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    def attribute(self, name: str) -> Any:
        return next((plain(value) for key, value in self.attributes if key == name), None)

    @cached_property
    def label(self) -> Label:
        unit = vertical_unit(self.attributes)
        if re.fullmatch(r"(arr_\d+)?", self.path):  # NumPy's name for an array that was given none
            return Label(self.path or "signal", unit)
        label = Label.parse(self.path, unit and unit.partition(" since ")[0])  # "seconds since 2024-01-01"
        # Quantify calls what it sets x0, x1, ... and what it reads y0, y1, ...
        if re.fullmatch(r"[xy]\d+", self.path) and isinstance(name := self.attribute("name"), str):
            return (
                replace(label, name=name, text=self.path)
                if self.path[0] == "x"
                else replace(label, text=name)
            )
        return replace(label, name=self.path)

    @cached_property
    def values(self) -> Matrix:
        """The numbers that the stored values stand for."""
        values = Matrix.of(self.array if self.array.shape else np.reshape(self.array[()], 1))
        if values.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
            real, imaginary = (values.field(name) for name in values.dtype.names)
            return real.with_imaginary(imaginary)
        # netCDF marks missing samples with a fill value, and may pack the rest into integers.
        fill, missing, scale, offset = (
            value
            if isinstance(value := self.attribute(name), int | float) and not math.isnan(value)
            else None
            for name in ("_FillValue", "missing_value", "scale_factor", "add_offset")
        )
        if (fill, missing, scale, offset) == (None,) * 4 or values.dtype.kind not in "iuf":
            return values

        def unpacked(x: np.ndarray) -> np.ndarray:
            return np.where(
                (x == fill) | (x == missing), np.nan, x.astype(float) * (scale or 1) + (offset or 0)
            )

        return values.map(unpacked, float)


def variable_channels(variables: list[Variable], options: Options) -> list[Channel]:
    """Take scalars as metadata, rising times as axes, and every other numeric array as a channel."""
    scalars = [(v.group, entry) for v in variables if v.size == 1 and (entry := _entry(v))]
    numeric = [variable for variable in variables if variable.is_numeric]
    fewest = MIN_SAMPLES if any(variable.size >= MIN_SAMPLES for variable in numeric) else 2
    coordinates = {path for v in numeric for path in v.dimensions if path}
    flat = [v for v in numeric if v.size > 0 and v.n_axes <= 2]
    arrays = [v for v in flat if v.size >= fewest]
    # The times of short shots are few.
    candidates = [v for v in flat if v.size >= fewest or (v.size > 2 and v.label.is_named_time)]
    candidates = candidates if len(candidates) > 1 else [v for v in candidates if v.label.is_named_time]
    axes = {v.path: v for v in candidates if v.path in coordinates or _is_time(v, options)}
    axes_in, besides_in, scalars_in = defaultdict(list), defaultdict(list), defaultdict(list)
    for axis in axes.values():
        axes_in[axis.group].append(axis)
    for other in (v for v in flat if v.n_axes <= 1 and (v.size < fewest or v.path in axes)):
        besides_in[other.group].append(other)
    for group, entry in scalars:
        scalars_in["" if _SHARED.search(group) else group].append(entry)
    given = [axis for axis in axes.values() if options.names_time(axis.label)][:2]
    channels = []
    for variable in (variable for variable in arrays if variable.path not in axes):
        groups = _groups_around(variable.path)
        declared = [axes[path] for path in variable.dimensions if path in axes]
        near = dict.fromkeys([*(axis for group in groups for axis in axes_in[group]), *declared, *given])
        metadata = variable.attributes + [entry for group in groups for entry in scalars_in[group]]
        found = _channels(variable, list(near), metadata, options)
        channels += [replace(c, swept=_swept(variable, c, besides_in[variable.group])) for c in found]
    too_deep = [f"{v.path or 'an array'} of shape {v.array.shape}" for v in numeric if v.n_axes > 2]
    if not channels and too_deep:
        raise QdotError(f"holds {too_deep[0]}; save one trace, or a 2-D array with one trace a row")
    if not channels:
        raise QdotError("holds no signal of two or more numbers; save the trace as a plain numeric array")
    notes = skipped([f"{name}, which has more than two axes" for name in too_deep])
    notes += non_numeric_notes([v.path for v in variables if v.size >= MIN_SAMPLES and not v.is_numeric])
    return distinct(with_notes(channels, notes))


def _channels(
    variable: Variable, axes: list[Variable], metadata: Metadata, options: Options
) -> list[Channel]:
    label, values = as_numbers(variable.label, variable.values)
    if values.dtype.names:
        fields = [name for name in values.dtype.names if not values.dtype[name].shape]
        columns = [(Label.parse(name).within(variable.path), values.field(name)) for name in fields]
        if not any(column.dtype.kind in "biufcmM" for _, column in columns):
            return []
        notes = non_numeric_notes([name for name in values.dtype.names if name not in fields])
        return with_notes(table_channels(columns, metadata, options), notes)
    fitting = _fitting_axes(variable, axes, options)
    if len(fitting) != 1:
        names = " and ".join(repr(axis.path) for axis in fitting[:2])
        notes = (
            [f"{names} could each be its time axis, so neither is used; see {option('time_column')}"]
            if fitting
            else []
        )
        return with_notes(array_channels(label, values, metadata, options), notes)
    along, axis = fitting[0], _axis(fitting[0], options)
    if along.n_axes == 2:
        is_turned = not rises(axis.values) and rises(axis.values.transposed())
        axis = replace(axis, values=axis.values.transposed()) if is_turned else axis
    else:
        dimensions = _long_dimensions(variable)
        is_turned = along.size != values.shape[1] or (len(dimensions) == 2 and dimensions[0] == along.path)
    return [Channel(label, values.transposed() if is_turned else values, axis, metadata)]


def _fitting_axes(variable: Variable, axes: list[Variable], options: Options) -> list[Variable]:
    """Those that can run along its samples. Each test in turn narrows them down."""
    shape = variable.values.shape
    declared = {axis.path for axis in axes} & set(_long_dimensions(variable))

    def fits(axis: Variable) -> bool:
        if axis.n_axes == 2:
            return axis.values.shape == shape
        if axis.dimensions and declared:  # a further coordinate along one of its dimensions
            return not declared.isdisjoint([axis.path, *axis.dimensions])
        if axis.size < MIN_SAMPLES <= variable.size and not declared:
            return axis.size == shape[1]
        return axis.path in declared or (
            axis.size in shape and (not declared or options.names_time(axis.label))
        )

    fitting = [axis for axis in axes if fits(axis)]
    fitting = [a for a in fitting if _is_time(a, options)] or [a for a in fitting if a.size == shape[1]]
    fitting = [axis for axis in fitting if options.names_time(axis.label)] or fitting
    fitting = [axis for axis in fitting if axis.group == variable.group] or fitting
    if len(fitting) > 1:
        fitting = [axis for axis in fitting if axis.values.shape[1] == shape[1]]
        rivals = [_axis(axis, options) for axis in fitting]
        ranks = [rank(rival, rivals)[:4] for rival in rivals]
        fitting = [axis for axis, own in zip(fitting, ranks, strict=True) if own == max(ranks)]
    return fitting


def _swept(variable: Variable, channel: Channel, besides: list[Variable]) -> tuple[SweptValues, ...]:
    """The coordinates and short arrays that have a value for each of its traces."""
    n_rows = channel.values.shape[0]
    named = {*variable.dimensions, *str(variable.attribute("coordinates") or "").split()} - {None}
    return tuple(
        SweptValues(other.label, other.values.load()[0])
        for other in besides
        if other.size == n_rows
        and other.array.dtype.kind in "iuf"
        and (other.path in named if named else n_rows > 1)
        and not (channel.axis and channel.axis.label.name == other.label.name)
    )


def _axis(variable: Variable, options: Options) -> SampleAxis:
    return SampleAxis(*as_numbers(variable.label, variable.values), given=options.names_time(variable.label))


def _long_dimensions(variable: Variable) -> list[str | None]:
    return [path for path, size in zip(variable.dimensions, variable.array.shape, strict=False) if size > 1]


def _is_time(variable: Variable, options: Options) -> bool:
    label = variable.label
    if variable.array.dtype.kind in "mM" or options.names_time(label):
        return True
    if variable.n_axes == 2:  # a bare one is a table, with its times inside
        return bool(label.text) and label.may_be_time and _is_time_grid(variable.values)
    return (label.may_be_time or label.is_index) and rises(variable.values)


def _is_time_grid(values: Matrix) -> bool:
    """Whether the first row and the second rise, or else the first column and the second."""
    return any(
        rises(grid) and rises(grid.row(1)) and grid.shape[1] > 2 for grid in (values, values.transposed())
    )


def _groups_around(path: str) -> list[str]:
    """From the innermost to the root."""
    names = path.split("/")[:-1]
    return ["/".join(names[:depth]) for depth in range(len(names), -1, -1)]


def _entry(scalar: Variable) -> tuple[str, object] | None:
    name, unit = scalar.path.rpartition("/")[2], vertical_unit(scalar.attributes)
    try:
        value = scalar.array[(slice(None),) * len(scalar.array.shape)]
    except QdotError:  # Zarr does not store a scalar that is zero
        return None
    return (f"{name} ({unit})" if unit else name, plain(value))
