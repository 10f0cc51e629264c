"""This module finds the arrays or columns that are no signals, but were set anew for each trace."""

from dataclasses import replace

import numpy as np

from qdot_lightning.io.readers.channels.is_time import MIN_RUN, is_stepped
from qdot_lightning.io.readers.core.channel import Channel, SweptValues, with_notes
from qdot_lightning.io.readers.core.labels import listing
from qdot_lightning.io.readers.core.lazy_array import Matrix
from qdot_lightning.io.readers.core.time_stamps import GAP_STEPS

_MAX_CHANNELS = 64  # each pair is compared
_MAX_BYTES = 2**28  # of a column that is loaded to look for its steps


def find_swept(channels: list[Channel]) -> list[Channel]:
    """Turn each channel that has one value for each trace of another into a swept quantity of that other."""
    free = [i for i, channel in enumerate(channels) if channel.role != "part"]
    free = free if 2 <= len(free) <= _MAX_CHANNELS else []
    stepped = {i: is_stepped(channels[i].values) for i in free}
    found = [
        (signal, other, quantity)
        for signal in free
        if channels[signal].role == "signal" and not channels[signal].swept
        for other in free
        if other != signal and (quantity := _as_swept(channels[other], stepped[other], channels[signal]))
    ]
    taken = {other for _, other, _ in found}
    result = list(channels)
    for signal, other, quantity in found:
        if signal not in taken:
            result[signal] = result[signal].with_swept(quantity)
            result[other] = replace(result[other], role="part")
    unused = [channel.label for channel in result if channel.role == "spare"]
    return with_notes(
        result, [f"taken for neither the signal nor its time: {listing(unused)}"] if unused else []
    )


def _changes(row: np.ndarray) -> np.ndarray:
    return 1 + np.flatnonzero(row[1:] != row[:-1])


def _filled(values: Matrix, starts: np.ndarray) -> np.ndarray:
    """The first row, with each missing value taken from the sample before it, or at a start, after it."""
    row = values.row(0).load()[0]
    good, bad = np.flatnonzero(np.isfinite(row)), np.flatnonzero(~np.isfinite(row))
    if len(good):
        after = np.searchsorted(good, bad)
        row[bad] = row[good[np.clip(after - ~np.isin(bad, starts), 0, len(good) - 1)]]
    return row


def _as_swept(other: Channel, is_steady: bool, signal: Channel) -> SweptValues | None:
    n_rows, n_samples = signal.values.shape
    if other.values.dtype.kind not in "iuf" or other.label.group != signal.label.group:
        return None
    if 1 < n_rows != n_samples and other.values.shape == (1, n_rows):
        return SweptValues(other.label, other.values.load()[0])
    if not is_steady or other.values.shape != signal.values.shape or other.values.row(0).n_bytes > _MAX_BYTES:
        return None
    if n_rows > 1:
        tiles = (tile for _, _, tile in other.values.tiles())
        if any(((tile != tile[:, :1]) & ~np.isnan(tile)).any() for tile in tiles):
            return None
        return SweptValues(other.label, other.values.part(slice(0, n_rows), slice(0, 1)).load()[:, 0])
    known = _known_starts(signal)
    steps = _changes(row := _filled(other.values, known))
    starts = np.append(0, steps)
    values = row[starts]
    is_constant_in_each = len(known) > 0 and len(steps) > 0 and np.isin(steps, known).all()
    if is_constant_in_each or (other.label.text and _is_staircase(starts, values, n_samples)):
        return SweptValues(other.label, values, starts)
    return None


def _known_starts(signal: Channel) -> np.ndarray:
    """Where the file starts a shot, or its time starts again or pauses."""
    if signal.axis is None or signal.axis.values.shape != signal.values.shape:
        return np.array(signal.starts)
    steps = np.diff(signal.axis.values.load()[0].astype(float))
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    return np.union1d(signal.starts, 1 + np.flatnonzero((steps < 0) | (steps > GAP_STEPS * usual)))


def _is_staircase(starts: np.ndarray, values: np.ndarray, n_samples: int) -> bool:
    """A new value after every so many samples, as no signal has. The last trace may be unfinished."""
    runs = np.diff(starts, append=n_samples)
    whole = runs[:-1] if len(runs) > 2 else runs
    is_regular = np.ptp(whole) == 0 and runs[0] >= max(runs[-1], MIN_RUN)
    return is_regular and len(np.unique(values)) == len(values) > 1
