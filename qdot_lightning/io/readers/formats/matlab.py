"""MATLAB files up to v7. Those of v7.3 are HDF5."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from qdot_lightning.io.readers.channels.from_variables import Variable
from qdot_lightning.io.readers.core.channel import Channel
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.options import Options
from qdot_lightning.io.readers.formats.matlab_cells import matlab_channels

_ITEM_BYTES = {"int8": 1, "uint8": 1, "logical": 1, "int16": 2, "uint16": 2, "int32": 4, "single": 4}


def read_matlab(path: Path, options: Options) -> list[Channel]:
    require_loadable(path.stat().st_size)
    with path.open("rb") as file:
        listing = scipy.io.whosmat(file)
        require_loadable(sum(math.prod(shape) * _ITEM_BYTES.get(kind, 8) for _, shape, kind in listing))
        file.seek(0)
        contents = scipy.io.loadmat(file, simplify_cells=True)
    return matlab_channels(list(_variables("", contents)), options)


def _variables(path: str, value: Any) -> Iterator[Variable]:
    """Structs and cell arrays become groups."""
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
