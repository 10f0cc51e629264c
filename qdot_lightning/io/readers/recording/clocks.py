"""From a row of time stamps for each trace to one row for all."""

from dataclasses import replace

import numpy as np

from qdot_lightning.io.readers.core.channel import Channel
from qdot_lightning.io.readers.core.lazy_array import Matrix
from qdot_lightning.io.readers.core.time_stamps import EVEN


def with_one_clock(channel: Channel) -> Channel:
    """The first row of stamps serves if the others keep step with it. If not, the rows go end to end."""
    axis = channel.axis
    if axis is None or axis.values.shape[0] == 1:
        return channel
    if _keep_step(axis.values):
        return replace(channel, axis=replace(axis, values=axis.values.row(0)))
    stamps, values = axis.values.load(), channel.values.load()
    is_padding = np.logical_and.accumulate(np.isnan(stamps + values)[:, ::-1], axis=1)[:, ::-1]
    starts = np.append(0, np.cumsum(np.sum(~is_padding, axis=1))[:-1])
    return replace(
        channel,
        values=Matrix.of(values[~is_padding]),
        axis=replace(axis, values=Matrix.of(stamps[~is_padding])),
        starts=tuple(starts[1:].tolist()),
        swept=tuple(replace(quantity, starts=starts) for quantity in channel.swept),
    )


def _keep_step(stamps: Matrix) -> bool:
    first = stamps.row(0).load()[0].astype(float)
    if not np.isfinite(first).all():
        return False
    tolerance = EVEN * np.abs(np.diff(first)).mean()
    for _, samples, tile in stamps.tiles():
        shifts = tile - first[samples]
        if (np.abs(shifts - shifts[:, :1]) > tolerance).any():
            return False
    return True
