"""This module finds the channels among named arrays, as .npz, MATLAB, HDF5, netCDF, TDMS and Zarr files hold them."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels import cf, from_columns
from qdot_lightning.io.readers.channels.patterns import is_ramp, is_stepped, rises
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix, Metadata, Options
from qdot_lightning.io.readers.core.channel import MIN_SAMPLES, skipped, with_notes
from qdot_lightning.io.readers.core.metadata import plain, vertical_unit

# The scalars in a group with such a name count for every array of the file.
_SHARED = re.compile(r"setting|meta|param|config|info|header", re.IGNORECASE)
_SINCE_UNITS = {"d": "days", "day": "days", "hr": "h", "hour": "h", "minute": "min"}


@dataclass(frozen=True, eq=False)
class Variable:
    """A `Variable` is a named `array`, which is anything with `shape`, `dtype` and slicing by a tuple of slices.

    Only its own `attributes` give its unit and scale, and not those `inherited` from the groups around it. Where the
    format records them, `dimensions` has the path of the variable that runs along each axis.
    """

    path: str
    array: Any
    attributes: Metadata = field(default_factory=list)
    dimensions: tuple[str | None, ...] = ()
    inherited: Metadata = field(default_factory=list)

    @cached_property
    def size(self) -> int:
        return math.prod(self.array.shape)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """Return the lengths of the axes that are longer than one."""
        return tuple(size for size in self.array.shape if size > 1)

    @property
    def long_dimensions(self) -> list[str | None]:
        return [path for path, size in zip(self.dimensions, self.array.shape, strict=False) if size > 1]

    @property
    def is_numeric(self) -> bool:
        return self.array.dtype.kind in "biufcmM" or bool(self.array.dtype.names)

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @cached_property
    def groups(self) -> list[str]:
        """Return the groups around it, from the innermost to the root."""
        names = self.path.split("/")[:-1]
        return ["/".join(names[:depth]) for depth in range(len(names), -1, -1)]

    def attribute(self, name: str) -> Any:
        return next((plain(value) for key, value in self.attributes + self.inherited if key == name), None)

    def paths_in(self, *attributes: str) -> list[str]:
        """Return the paths of the variables that these attributes list."""
        lists = [np.asarray(value).ravel() for key, value in self.attributes if key in attributes]
        names = re.findall(r"""[^\s,'"\[\]]+""", " ".join(str(plain(each)) for row in lists for each in row))
        return [f"{self.group}/{name}".lstrip("/") for name in names]

    @cached_property
    def label(self) -> Label:
        unit = vertical_unit(self.attributes)
        if re.fullmatch(r"(arr_\d+)?", self.path):  # NumPy gives such a name to an array that has none.
            return Label(self.path or "signal", unit)
        is_date = " since " in (unit or "")
        if unit and is_date:  # netCDF counts times as in "day since 2024-01-01".
            unit = _SINCE_UNITS.get(unit.split()[0].lower(), unit.split()[0])
        label = Label.parse(self.path, unit)
        # Quantify calls what it sets x0, x1, ... and what it reads y0, y1, ...
        if re.fullmatch(r"[xy]\d+", self.path) and isinstance(name := self.attribute("name"), str):
            return replace(label, name=name) if self.path[0] == "x" else replace(label, text=name)
        return replace(label, name=self.path, is_date=is_date)

    @cached_property
    def values(self) -> Matrix:
        """Return the numbers that the stored values stand for."""
        values = Matrix.of(self.array if self.array.shape else np.reshape(self.array[()], 1))
        if values.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
            real, imaginary = (values.field(name) for name in values.dtype.names)
            return real.with_imaginary(imaginary)
        return cf.decoded(values, dict(reversed(self.attributes)))


class _Contents:
    """`_Contents` sort a file's variables by their group, so that each signal finds what lies near it.

    `axes` has the times, indices and setpoints, and says of each whether the file declares it as a coordinate.
    """

    def __init__(self, variables: list[Variable], options: Options) -> None:
        numeric = [variable for variable in variables if variable.is_numeric and variable.size]
        fewest = MIN_SAMPLES if any(variable.size >= MIN_SAMPLES for variable in numeric) else 2
        declared = {path for v in variables for path in (*v.dimensions, *v.paths_in("depends_on", "axes"))}
        is_alone = sum(v.size >= fewest for v in numeric) == 1
        times = {
            v for v in numeric if (v.label.is_named_time or not is_alone) and _is_time(v, fewest, options)
        }
        times = set() if options.events else times
        self.axes = {v: v.path in declared for v in numeric if v.path in declared or v in times}
        self.signals = [v for v in numeric if v.size >= fewest and v not in self.axes]
        self._given = [axis for axis in self.axes if options.names_time(axis.label)][:2]
        self._by_path = {axis.path: axis for axis in self.axes}
        self.vectors_in: dict[str, list[Variable]] = defaultdict(list)
        self._axes_in: dict[str, list[Variable]] = defaultdict(list)
        self._scalars_in: dict[str, list[tuple[str, str, object]]] = defaultdict(list)
        for v in variables:
            if v in self.axes or (len(v.sizes) <= 1 and v.size and v.array.dtype.kind in "iuf"):
                (self._axes_in if v in self.axes else self.vectors_in)[v.group].append(v)
            if v.size == 1:
                self._scalars_in["" if _SHARED.search(v.group) else v.group] += _entry(v)

    def metadata_of(self, signal: Variable) -> Metadata:
        """Return its attributes and the scalars around it. A scalar from elsewhere keeps its path, to show that."""
        scalars = (entry for group in signal.groups for entry in self._scalars_in[group])
        named = [
            (name if home in signal.groups else f"{home}/{name}", value) for home, name, value in scalars
        ]
        return signal.attributes + signal.inherited + named

    def axes_of(self, signal: Variable, options: Options) -> dict[Variable, list[Coordinate]]:
        """Return the axes that fit it. A time in its own group hides those in the groups around."""
        bound = [self._by_path[path] for path in signal.dimensions if path in self._by_path] + self._given
        near = [axis for group in signal.groups for axis in self._axes_in[group]] + bound
        fitting = {axis: ways for axis in near if (ways := _placed(axis, signal, self.axes[axis], options))}
        if any(axis.group == signal.group and axis.label.may_be_time for axis in fitting):
            return {
                axis: ways for axis, ways in fitting.items() if axis.group == signal.group or axis in bound
            }
        return fitting


def variable_channels(variables: list[Variable], options: Options) -> list[Channel]:
    """Take scalars as metadata, times and setpoints as coordinates, and every other numeric array as a channel."""
    contents = _Contents(_ungathered(variables), options)
    found = {signal: _channels(signal, contents, options) for signal in contents.signals}
    channels = [channel for each in found.values() for channel in each]
    deep = [f"{v.path or 'an array'} of shape {v.array.shape}" for v in found if v.sizes[2:] and not found[v]]
    if not channels and deep:
        raise QdotError(f"holds {deep[0]}; save its times beside it, or a 2-D array with one trace a row")
    if not channels:
        raise QdotError("holds no signal of two or more numbers; save the trace as a plain numeric array")
    used = {each.label for channel in channels for each in channel.coordinates}
    channels = [replace(c, role="part") if c.label in used else c for c in channels]
    # Beside a trace with its times, an array with several bare axes is something else, such as a stack of images.
    if any(c.times and not c.shape and c.role == "signal" for c in channels):
        channels = [replace(c, role="spare") if _n_bare_axes(c) > 1 else c for c in channels]
    texts = [v.path for v in variables if v.size >= MIN_SAMPLES and not v.is_numeric]
    notes = skipped([f"{each}, which has more than two axes and no times" for each in deep])
    return from_columns.distinct(with_notes(channels, notes + from_columns.non_numeric_notes(texts)))


def _channels(signal: Variable, contents: _Contents, options: Options) -> list[Channel]:
    """Return the channels in one array, which are several if it is a table."""
    label, values = from_columns.as_numbers(signal.label, signal.values)
    metadata = contents.metadata_of(signal)
    if values.dtype.names:
        fields = [name for name in values.dtype.names if not values.dtype[name].shape]
        columns = [(Label.parse(name).within(signal.path), values.field(name)) for name in fields]
        if signal.sizes[2:] or not any(column.dtype.kind in "biufcmM" for _, column in columns):
            return []
        notes = from_columns.non_numeric_notes([name for name in values.dtype.names if name not in fields])
        return with_notes(from_columns.table_channels(columns, metadata, options), notes)
    axes = contents.axes_of(signal, options)
    found = [each for ways in axes.values() for each in ways]
    # What is said of a time, such as "in ms", must keep it from being read as seconds.
    metadata += [("text", text) for axis in axes if not axis.label.unit for _, text in axis.attributes]
    channel = Channel(label, values, (), metadata, shape=signal.sizes if signal.sizes[2:] else ())
    for axis, name in enumerate(signal.long_dimensions[:-1], start=-len(signal.sizes)):
        if Label(name or "").is_surely_time and not any(axis in each.axes for each in found):
            # A dimension that is called time is that, even with no values along it.
            found.append(
                Coordinate(Label(str(name)), Matrix.of(np.arange(signal.sizes[axis])), (axis,), True)
            )
    if not channel.shape and not any(each.axes for each in found):
        channel, *further = from_columns.array_channels(label, values, metadata, options)
        if further or channel.values.shape[1] != values.shape[1]:
            return [channel, *further]
        signal = signal if channel.values is values else Variable(signal.path, channel.values)
    swept = _swept(signal, contents.vectors_in[signal.group], [*found, *channel.coordinates], options)
    notes = [] if any(each.axes == (-1,) for each in swept) and not channel.times else channel.notes
    channel = replace(channel, coordinates=(*channel.coordinates, *found, *swept), notes=notes)
    return [channel] if channel.times or _n_bare_axes(channel) <= 1 else []


def _n_bare_axes(channel: Channel) -> int:
    """Count the axes along which no coordinate runs, in an array of more than two."""
    return len(channel.shape) - len({axis for each in channel.coordinates for axis in each.axes})


def _swept(
    signal: Variable, vectors: list[Variable], known: list[Coordinate], options: Options
) -> list[Coordinate]:
    """Return those of the `vectors` beside a signal that have a value for each of its traces."""
    times = [each for each in known if each.label.may_be_time and not each.label.is_setting]
    timed = {axis for each in [t for t in times if t.label.is_named_time] or times for axis in each.axes}
    named, found = signal.paths_in("coordinates"), []
    lists_its_own = bool(named) or all(signal.dimensions or [None])
    for vector in vectors if signal.sizes[1:] or named else ():
        ways = _placed(vector, signal, vector.path in named, options)
        if vector.size < MIN_SAMPLES:
            found += ways if vector.path in named or not lists_its_own else []
        elif signal.sizes[1:]:
            # A long vector that runs along the samples may be another signal, such as their mean.
            samples = timed or (set() if ways and is_ramp(vector.values) else {-1})
            found += [each for each in ways if samples.isdisjoint(each.axes)]
    return found


def _placed(other: Variable, signal: Variable, is_declared: bool, options: Options) -> list[Coordinate]:
    """Return `other` as a coordinate of `signal`, once for each way in which it fits the signal's axes."""
    sizes, dimensions, given = signal.sizes, signal.long_dimensions, options.names_time(other.label)
    own = other.long_dimensions if any(other.long_dimensions) else [other.path]
    ways: list[tuple[int, ...]] = []
    if other.size == 1:
        ways = [()] if (is_declared or other.path in signal.dimensions) and _entry(other) else []
    elif set(own) <= set(dimensions) - {None}:
        ways = [tuple(dimensions.index(name) - len(sizes) for name in own)]
    elif given or not (all(dimensions) and dimensions):
        firsts = range(-len(sizes), 1 - len(other.sizes))
        ways = [tuple(range(first, first + len(other.sizes))) for first in firsts]
    ways = [axes for axes in ways if tuple(sizes[axis] for axis in axes) == other.sizes]
    placed = []
    for axes in ways:
        label, values = from_columns.as_numbers(other.label, other.values)
        every = tuple(range(-len(sizes), 0))
        if len(axes) > 1 and axes != every:
            grid = values.load().reshape(other.sizes).transpose(np.argsort(axes))
            shape = [sizes[axis] if axis in axes else 1 for axis in every]
            values, axes = Matrix.of(np.broadcast_to(grid.reshape(shape), sizes)), every
        placed.append(Coordinate(label, values, axes, is_declared, given))
    return placed


def _is_time(variable: Variable, fewest: int, options: Options) -> bool:
    """Return whether the array is a time or an index, by its name and its values. A signal has `fewest` values."""
    label, sizes = variable.label, variable.sizes
    if variable.size < fewest and not (
        variable.size > 2 and (label.is_named_time or options.names_time(label))
    ):
        return False
    if variable.array.dtype.kind in "mM" or options.names_time(label):
        return True
    if len(sizes) > 1:  # A grid with no name is a table, with its times inside.
        lines = (variable.values.turned(sizes, axis) for axis in range(-1, -len(sizes) - 1, -1))
        is_grid = (line.shape[1] > 2 and rises(line) and rises(line.row(1)) for line in lines)
        return bool(label.text) and label.may_be_time and any(is_grid)
    is_outer_loop = label.is_surely_time and is_stepped(variable.values)
    return is_outer_loop or ((label.may_be_time or label.is_index) and rises(variable.values))


def _ungathered(variables: list[Variable]) -> list[Variable]:
    """Give each sample its own setpoints, where the file lists the points of a grid that were measured.

    The CF conventions call that compression by gathering, and xarray leaves it alone. QCoDeS exports every run that
    does not fill a grid in this way, along a `multi_index`.
    """
    by_path = {variable.path: variable for variable in variables}
    for index in variables:
        paths = index.paths_in("compress")
        if paths and index.array.dtype.kind in "iu" and set(paths) <= by_path.keys():
            places = np.unravel_index(
                index.values.load()[0].astype(int), [by_path[path].size for path in paths]
            )
            for path, place in zip(paths, places, strict=True):
                label, level = by_path[path].label, by_path[path]
                values = level.values.load()[0][place] if level.is_numeric else place
                by_path[path] = Variable(path, values, [("units", label.unit)], (index.path,))
            by_path[index.path] = Variable(
                index.path, np.zeros(0), [("axes", dict(index.attributes)["compress"])]
            )
    return list(by_path.values())


def _entry(scalar: Variable) -> list[tuple[str, str, object]]:
    name, unit = scalar.path.rpartition("/")[2], vertical_unit(scalar.attributes)
    try:
        value = scalar.array[(slice(None),) * len(scalar.array.shape)]
    except QdotError:  # Zarr does not store a scalar that is zero.
        return []
    return [(scalar.group, f"{name} ({unit})" if unit else name, plain(value))]
