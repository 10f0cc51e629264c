"""This module reads National Instruments' TDMS files."""

from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning.errors import import_extra
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.core.channel import Channel, with_notes
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.options import Options

_HEAD = 2**16  # This many samples may be looked at without loading the channel.


class _OnDemand:
    """An `_OnDemand` channel is read when it is asked for, and keeps its file open."""

    gives_views = True

    def __init__(self, file: Any, channel: Any) -> None:
        self._file, self._channel = file, channel
        self.shape, self.dtype = (len(channel),), channel.dtype
        self._whole: np.ndarray | None = None

    def __getitem__(self, index: tuple[slice]) -> np.ndarray:
        if self._whole is None and index[0].indices(self.shape[0])[1] > _HEAD:
            # npTDMS decodes a whole segment for any part of it, so reading in tiles takes quadratic time.
            require_loadable(self.shape[0] * self.dtype.itemsize)
            self._whole = self._channel[:]
        return (self._channel if self._whole is None else self._whole)[index[0]]


def read_tdms(path: Path, options: Options) -> list[Channel]:
    nptdms = import_extra("nptdms", "tdms", "is a TDMS file, and reading it")
    file = nptdms.TdmsFile.open(path)
    variables = []
    for group in file.groups():
        for channel in group.channels():
            metadata = [*channel.properties.items(), *group.properties.items(), *file.properties.items()]
            # A waveform's increment is in seconds unless it says otherwise, and is 1 when nobody set it.
            if channel.properties.get("wf_increment", 1) != 1:
                metadata.append(("x unit", "s"))
            variables.append(Variable(f"{group.name}/{channel.name}", _OnDemand(file, channel), metadata))
    is_cut = file.file_status.incomplete_final_segment
    notes = ["the file was cut short, and its last segment is incomplete"] if is_cut else []
    return with_notes(variable_channels(variables, options), notes)
