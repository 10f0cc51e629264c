"""This module reads National Instruments' TDMS files."""

import contextlib
import importlib
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qdot_lightning.errors import import_extra
from qdot_lightning.io.readers.channels.from_variables import Variable, variable_channels
from qdot_lightning.io.readers.core import Channel, Coordinate, Label, Matrix, Options
from qdot_lightning.io.readers.core.channel import with_notes
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.metadata import SAME_STEP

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
    variables, increments, changing = [], _increments(path), {}
    for group in file.groups():
        for channel in group.channels():
            own, name = dict(channel.properties), f"{group.name}/{channel.name}"
            # A waveform's increment is in seconds unless it says otherwise, and is 1 when nobody set it.
            inherited = [*group.properties.items(), *file.properties.items()]
            inherited += [("x unit", "s")] if own.get("wf_increment", 1) != 1 else []
            steps = {start: step for start, step in increments[channel.path].items() if start < len(channel)}
            if steps and max(steps.values()) > (1 + SAME_STEP) * min(steps.values()):
                changing[name] = {0: np.nan} | steps
                del own["wf_increment"]
            variables.append(Variable(name, _OnDemand(file, channel), list(own.items()), inherited=inherited))
    channels = variable_channels(variables, options)
    for place, found in enumerate(channels):
        if steps := changing.get(found.label.name, {}):
            step = Coordinate(Label("wf_increment"), Matrix.of(np.array([*steps.values()])), axes=())
            channels[place] = replace(found, coordinates=(*found.coordinates, step), starts=tuple(steps)[1:])
    is_cut = file.file_status.incomplete_final_segment
    notes = ["the file was cut short, and its last segment is incomplete"] if is_cut else []
    return with_notes(channels, notes)


def _increments(path: Path) -> dict[str, dict[int, float]]:
    """Return, for each channel, the first sample and the increment of each segment that states one.

    npTDMS keeps only the last value of a property, so its private reader is watched while it goes through the segments.
    """
    reader = importlib.import_module("nptdms.reader").TdmsReader(path)
    read_segment, found = reader._read_segment_metadata, defaultdict[str, dict[int, float]](dict)

    def watched(*arguments: Any, **named: Any) -> Any:
        segment, properties = read_segment(*arguments, **named)
        for name, entries in (properties or {}).items():
            if step := dict(entries).get("wf_increment"):
                found[name][getattr(reader.object_metadata.get(name), "num_values", 0)] = step
        return segment, properties

    reader._read_segment_metadata = watched
    with contextlib.closing(reader):
        reader.read_metadata()
    return found
