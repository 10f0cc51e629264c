"""Zarr folders: a labelled data set, any other group, or a single array."""

from collections.abc import Iterator
from pathlib import Path

from qdot_lightning.data.readers.channel import Channel, Settings
from qdot_lightning.data.readers.labels import Label
from qdot_lightning.data.readers.matrix import Matrix
from qdot_lightning.data.readers.variables import Variable, variable_channels
from qdot_lightning.data.store import CheckedArray, is_array, open_store, read_attributes
from qdot_lightning.errors import QdotError


def is_data_set(path: Path) -> bool:
    return "format_version" in read_attributes(path) or (
        is_array(path / "traces") and is_array(path / "parameters")
    )


def read_zarr(path: Path) -> list[Channel]:
    if not is_data_set(path):
        return variable_channels(list(_variables(path, "", [])))
    store, traces = open_store(path), CheckedArray(path / "traces")
    values = Matrix(
        (store.n_traces, store.n_samples), traces.dtype, lambda rows, samples: traces[rows, samples]
    )
    label = Label("traces", "nA" if store.format_version else None, "traces")
    return [Channel(label, values, None, list(read_attributes(path).items()))]


def _variables(folder: Path, name: str, inherited: Settings) -> Iterator[Variable]:
    attributes = [*read_attributes(folder).items(), *inherited]
    if is_array(folder):
        yield Variable(name, CheckedArray(folder), attributes)
    elif (folder / "zarr.json").is_file() or (folder / ".zgroup").is_file():
        for child in sorted(folder.iterdir()):
            if child.is_dir() and not child.is_symlink():
                yield from _variables(child, f"{name}/{child.name}".lstrip("/"), attributes)
    elif not name:
        raise QdotError("is a folder but not a Zarr one; name the files in it instead")
