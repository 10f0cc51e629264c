"""This module reads classic netCDF, which xarray writes when it has only SciPy. netCDF-4 is HDF5."""

from pathlib import Path

import scipy.io

from qdot_lightning.io.readers.channels.cf import UNWRITTEN
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.core import Channel, Options
from qdot_lightning.io.readers.core.lazy_array import require_loadable

# Integers that were never written read as these values. The one for floats is known in every format.
_FILLS = {"h": -32767, "i": -2147483647}


def read_netcdf(path: Path, options: Options) -> list[Channel]:
    require_loadable(path.stat().st_size)
    with scipy.io.netcdf_file(path, mmap=False) as file:
        # SciPy has no public list of attributes.
        variables = [
            Variable(
                name,
                item.data,
                [*item._attributes.items(), (UNWRITTEN, _FILLS.get(item.typecode()))],
                item.dimensions,
                list(file._attributes.items()),
            )
            for name, item in file.variables.items()
        ]
    return variable_channels(variables, options)
