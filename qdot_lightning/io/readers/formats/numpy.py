"""This module reads NumPy's .npy and .npz files, and raw binary."""

import zipfile
from pathlib import Path

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.core import Channel, Options
from qdot_lightning.io.readers.core.channel import with_notes
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.wording import option

_PICKLED = "holds pickled Python objects, which are never loaded; save plain numeric arrays with numpy.save"


def read_npy(path: Path, options: Options) -> list[Channel]:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise QdotError(_PICKLED) from error
        raise
    return variable_channels([Variable("", array)], options)


def read_npz(path: Path, options: Options) -> list[Channel]:
    variables, pickled = [], []
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise QdotError(
                "is a zip archive with no NumPy arrays; unpack it, or if it is a spreadsheet, save it as .xlsx"
            )
        require_loadable(sum(member.file_size for member in members))
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                try:
                    variables.append(Variable(name, np.lib.format.read_array(file, allow_pickle=False)))
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    pickled.append(name)
    if pickled and all(variable.size < 2 for variable in variables):
        raise QdotError(_PICKLED)
    notes = [f"skipped '{name}', since pickled objects are never loaded" for name in pickled]
    return with_notes(variable_channels(variables, options), notes)


def read_raw(path: Path, options: Options) -> list[Channel]:
    try:
        dtype: np.dtype = np.dtype(options.dtype)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    kinds = {dtype[name].kind for name in dtype.names} if dtype.names else {dtype.base.kind}
    if not kinds <= set("iufc") or dtype.itemsize == 0:
        raise QdotError(
            f"cannot be read as {options.dtype!r}; give {option('dtype')} as int16, float32, '>f8' or the like"
        )
    if (n_bytes := path.stat().st_size) % dtype.itemsize:
        raise QdotError(
            f"has {n_bytes} bytes, which is no whole number of {options.dtype}; "
            f"check {option('dtype')}, and cut off any header"
        )
    return variable_channels([Variable("", np.memmap(path, dtype, "r"))], options)
