"""This module reads Zarr folders: a labelled data set, any other group, or a single array."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.cf import import_xarray
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.core import Channel, Label, Matrix, Metadata, Options
from qdot_lightning.io.readers.core.channel import skipped, with_notes
from qdot_lightning.io.store import CheckedArray, is_array, open_store, read_attributes
from qdot_lightning.physics.presets import system_from_config

_ENCODED_NAN = "AAAAAAAA+H8="  # xarray gives every array of floats this fill, which needs no decoding.


def is_data_set(path: Path) -> bool:
    return "format_version" in read_attributes(path) or (
        is_array(path / "traces") and is_array(path / "parameters")
    )


def read_zarr(path: Path, options: Options) -> list[Channel]:
    if not is_data_set(path):
        return _read_group(path, options)
    store, traces = open_store(path), CheckedArray(path / "traces")
    values = Matrix(
        (store.n_traces, store.n_samples),
        traces.dtype,
        lambda rows, samples: traces[rows, samples],
        chunks=(traces.chunks[0], traces.chunks[1]),
        finite=store.format_version is not None,
    )
    unit = "nA" if store.format_version else None
    with suppress(QdotError, KeyError, TypeError):  # The traces can be read whatever the stored system is.
        unit = None if system_from_config(store.config["system"]).has_clicks else unit
    label = Label("traces", unit, "traces")
    return [Channel(label, values, (), list(read_attributes(path).items()))]


def _read_group(path: Path, options: Options) -> list[Channel]:
    variables, refusals = [], []
    for folder, name, inherited in _arrays(path, "", []):
        try:
            array = CheckedArray(folder)
            group = name.rpartition("/")[0]
            dimensions = tuple(axis and f"{group}/{axis}".lstrip("/") for axis in array.dimension_names)
            variables.append(Variable(name, array, _attributes(array), dimensions, inherited))
        except QdotError as refusal:  # An array of text, say, need not stop the others.
            refusals.append(refusal)
    if refusals and not variables:
        raise refusals[0]
    notes = skipped([f"an array: {refusal}" for refusal in refusals])
    return with_notes(variable_channels(variables, options), notes)


def _attributes(array: CheckedArray) -> Metadata:
    """Return the array's attributes, with the `_FillValue` that xarray stores in Zarr in ways of its own."""
    attributes = read_attributes(array.folder)
    if (
        isinstance(fill := attributes.get("_FillValue"), str)
        and fill != _ENCODED_NAN
        and array.dtype.kind == "f"
    ):
        attributes["_FillValue"] = import_xarray("xarray.backends.zarr").FillValueCoder.decode(
            fill, array.dtype
        )
    elif "_ARRAY_DIMENSIONS" in attributes and (old := array.folder / ".zarray").is_file():
        # A fill of zero is only Zarr's default, and marks nothing.
        attributes.setdefault("_FillValue", json.loads(old.read_bytes()).get("fill_value") or None)
    return list(attributes.items())


def _arrays(folder: Path, name: str, inherited: Metadata) -> Iterator[tuple[Path, str, Metadata]]:
    attributes = [*read_attributes(folder).items(), *inherited]
    if is_array(folder):
        yield folder, name, inherited
    elif (folder / "zarr.json").is_file() or (folder / ".zgroup").is_file():
        for child in sorted(folder.iterdir()):
            if child.is_dir() and not child.is_symlink():
                yield from _arrays(child, f"{name}/{child.name}".lstrip("/"), attributes)
    elif not name:
        raise QdotError("is a folder but not a Zarr one; name the files in it instead")
