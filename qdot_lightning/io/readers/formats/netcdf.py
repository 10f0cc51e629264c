"""This module reads classic netCDF, which xarray writes when it has only SciPy. netCDF-4 is HDF5."""

from pathlib import Path

import scipy.io

from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.core.channel import Channel
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.options import Options

# Integers that were never written read as these values. The one for floats is known in every format.
_FILLS = {"h": -32767, "i": -2147483647}


def read_netcdf(path: Path, options: Options) -> list[Channel]:
    require_loadable(path.stat().st_size)
    with scipy.io.netcdf_file(path, mmap=False) as file:
        variables = [
            Variable(
                name,
                item.data,
                # SciPy has no public list of attributes.
                [
                    *item._attributes.items(),
                    *file._attributes.items(),
                    ("_FillValue", _FILLS.get(item.typecode())),
                ],
                item.dimensions,
            )
            for name, item in file.variables.items()
        ]
    return variable_channels(variables, options)
