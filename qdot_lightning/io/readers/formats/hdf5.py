"""This module reads plain HDF5, netCDF-4 and MATLAB v7.3, and hands on the layouts of Labber and pandas."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning.errors import QdotError, import_extra
from qdot_lightning.io.readers.channels.cf import UNWRITTEN
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.core import Channel, Metadata, Options
from qdot_lightning.io.readers.core.channel import skipped, with_notes
from qdot_lightning.io.readers.core.metadata import plain
from qdot_lightning.io.readers.formats.labber import labber_channels
from qdot_lightning.io.readers.formats.matlab import matlab_channels, unread_object
from qdot_lightning.io.readers.formats.pandas_hdf5 import pandas_channels

_MAX_CELLS = 10**6  # No more cell arrays are followed, so that references cannot multiply without end.
_LONGEST_TEXT = 256  # A text of more characters than this is no unit or time step.


def read_hdf5(path: Path, options: Options) -> list[Channel]:
    h5py = import_extra("h5py", "hdf5", "is an HDF5 file, and reading it")
    # The file closes when the last of its data sets is dropped, so a large one can be read on demand.
    file = h5py.File(path, "r")
    datasets, outside = {}, []

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            if item.is_virtual or item.external:
                outside.append(name)
            # netCDF stores a dimension with no coordinates as an array of zeros.
            elif not str(plain(item.attrs.get("NAME"))).startswith("This is a netCDF dimension"):
                datasets[name] = item
                _load_filters(h5py, item)

    file.visititems(collect)  # This visits hard links only, and never links to other files.
    if not datasets:
        raise QdotError(
            "holds no arrays of its own, and links to other files are not followed; save the trace in it"
        )
    if any("MATLAB_class" in each.attrs for item in datasets.values() for each in (item, item.parent)):
        cells: set[Any] = set()
        variables = [v for name, item in datasets.items() for v in _matlab_variables(h5py, name, item, cells)]
        channels = matlab_channels(variables, options)
    else:
        variables = [_variable(name, item) for name, item in datasets.items()]
        channels = labber_channels(variables, options) or _other_channels(variables, options)
    return with_notes(channels, skipped([f"'{name}', whose values lie in another file" for name in outside]))


def _other_channels(variables: list[Variable], options: Options) -> list[Channel]:
    framed = [variable for variable in variables if variable.attribute("pandas_type")]
    if not framed:
        return variable_channels(variables, options)
    channels = pandas_channels(framed, options)
    with contextlib.suppress(QdotError):  # There may be nothing else.
        channels += variable_channels([variable for variable in variables if variable not in framed], options)
    with contextlib.suppress(QdotError):  # pandas' own arrays can still be asked for by their paths.
        channels += [replace(channel, role="part") for channel in variable_channels(framed, options)]
    return channels


def _load_filters(h5py: Any, item: Any) -> None:
    properties = item.id.get_create_plist()
    if not all(h5py.h5z.filter_avail(properties.get_filter(i)[0]) for i in range(properties.get_nfilters())):
        import_extra("hdf5plugin", "hdf5", "is compressed with Blosc or the like, and reading it")


def _attributes(item: Any) -> Metadata:
    metadata: Metadata = []
    for name in item.attrs:
        with contextlib.suppress(OSError, TypeError):  # A type that h5py cannot read is no time step.
            metadata.append((name, item.attrs[name]))
    return metadata


def _inherited(item: Any) -> Metadata:
    """Return the attributes of the groups around the item, from the innermost out."""
    return [] if item.name in ("/", None) else _attributes(item.parent) + _inherited(item.parent)


def _variable(name: str, item: Any) -> Variable:
    attributes = _attributes(item)
    if item.dtype.kind in "iuf" and item.fillvalue != 0:
        attributes.append((UNWRITTEN, item.fillvalue))
    scales = (axis[0].name.lstrip("/") if len(axis) else None for axis in item.dims)
    return Variable(name, item, attributes, tuple(scales), _inherited(item))


def _matlab_variables(h5py: Any, path: str, item: Any, cells: set[Any]) -> Iterator[Variable]:
    """Yield the arrays in a MATLAB variable. A cell array refers to its contents, which may be cells or structs."""
    if "MATLAB_object_decode" in item.attrs:
        yield unread_object(path, plain(item.attrs.get("MATLAB_class")))
    elif isinstance(item, h5py.Group) or h5py.check_ref_dtype(item.dtype):
        if item.id in cells or len(cells) > _MAX_CELLS:
            return
        cells.add(item.id)
        if isinstance(item, h5py.Group):
            own = (name for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink))
            contents = {name: item[name] for name in own}
        else:
            contents = {str(i): item.file[cell] for i, cell in enumerate(item[()].ravel(), start=1) if cell}
        # An array of structs is stored field by field, in arrays of references that have no class.
        struct, _, field = path.rpartition("/")
        for name, content in contents.items():
            is_field = "MATLAB_class" not in item.attrs and struct
            inner = f"{struct}/{name}/{field}" if is_field else f"{path}/{name}"
            yield from _matlab_variables(h5py, inner, content, cells)
    elif item.is_virtual or item.external or item.attrs.get("MATLAB_empty"):
        yield Variable(path, np.zeros(0))
    elif plain(item.attrs.get("MATLAB_class")) == "char":
        yield Variable(
            path, np.array("".join(map(chr, item[()].ravel())) if item.size < _LONGEST_TEXT else "")
        )
    elif "MATLAB_class" in item.attrs:
        yield Variable(path, _Reversed(item), _attributes(item), inherited=_inherited(item))
    else:
        yield _variable(path, item)


class _Reversed:
    """A `_Reversed` data set has its axes in MATLAB's order, which is the reverse of the file's."""

    def __init__(self, item: Any) -> None:
        self._item, self.shape, self.dtype = item, item.shape[::-1], item.dtype
        self.chunks = item.chunks and item.chunks[::-1]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.transpose(self._item[index[::-1]])
