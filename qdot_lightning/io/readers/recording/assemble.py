"""This module makes a `Recording` of a channel: it checks it, projects it, times it and cuts it into traces."""

import math
from collections.abc import Sequence

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core.channel import Channel
from qdot_lightning.io.readers.core.labels import Label, listing
from qdot_lightning.io.readers.core.lazy_array import Matrix, require_loadable
from qdot_lightning.io.readers.core.metadata import SAME_STEP, vertical_unit
from qdot_lightning.io.readers.core.missing import Census, take_census, unmarked
from qdot_lightning.io.readers.core.options import Options
from qdot_lightning.io.readers.core.recording import Recording, Swept, Traces
from qdot_lightning.io.readers.recording.iq_axis import best_axis, probe, project, unit_vector
from qdot_lightning.io.readers.recording.time_step import Timing, find_timing, with_one_clock
from qdot_lightning.units import format_si
from qdot_lightning.wording import option

# So that a damaged header is refused before anything is read.
MAX_TRACE_SAMPLES, MAX_FILE_SAMPLES, MAX_TRACES = 10**9, 10**10, 10**7
# Anything smaller is copied, so that its file is closed and free to change.
EAGER_BYTES = 2**26


def assemble(
    source: str, channel: Channel, names: list[str], options: Options, axis: Sequence[float] | None = None
) -> Recording:
    """Check the channel and cut it into traces. A given `dt_s` wins over the file's."""
    dt_s = options.dt_s
    if dt_s is not None and not 0 < dt_s < math.inf:
        raise QdotError(
            f"cannot have a time step of {dt_s} s; give a positive one, for example {option('dt_s', 1e-8)}"
        )
    require_usable(channel.values)
    if options.time_column is not None and not (channel.axis and channel.axis.given):
        known = [*([channel.axis.label] if channel.axis else []), *map(Label, names)]
        raise QdotError(
            f"has no {options.time_column!r} that runs along {channel.label.name!r}; "
            f"give {option('time_column')} one of {listing(known)}"
        )
    channel = with_one_clock(channel)
    matrix, notes = _at_hand(channel.values), list(channel.notes)
    census = take_census(matrix)
    if census.lengths.max() < 2 or matrix.size - census.n_nan - census.n_over_range < 2:
        raise QdotError("has no trace of two or more finite samples; check how it was saved")
    if census.has_markers:
        matrix = matrix.map(unmarked, matrix.dtype)
    direction = None
    if matrix.dtype.kind == "c":
        direction = best_axis([probe(matrix)]) if axis is None else unit_vector(axis)
        matrix = project(matrix, direction)
        notes.append(
            f"I and Q are projected on the axis at {math.degrees(math.atan2(*direction[::-1])):.1f}° from I; "
            f"its sign is arbitrary, so check {option('occupied')} against a plot"
        )
    elif matrix.dtype.kind == "b":
        matrix = matrix.map(lambda states: states.astype(np.uint8), np.uint8)

    timing = find_timing(channel, int(census.lengths.max()), options.time_unit)
    notes += _timing_notes(timing, dt_s)
    pieces = _cut(matrix, census, channel.starts, timing.starts, notes)
    swept = _swept(channel, pieces, notes)
    if timing.slots is not None:
        matrix = matrix.spread(timing.slots)
        pieces[:, 1], pieces[:, 2] = timing.slots[pieces[:, 1]], timing.slots[pieces[:, 2] - 1] + 1
    if not matrix.mapped:
        require_loadable(int(np.max(pieces[:, 2] - pieces[:, 1])) * matrix.dtype.itemsize)
        if matrix.n_bytes <= EAGER_BYTES or len(pieces) == matrix.shape[0] == 1:
            matrix = matrix.in_memory()
    return Recording(
        source=source,
        traces=Traces(matrix, pieces, timing.times),
        dt_s=timing.dt_s if dt_s is None else float(dt_s),
        channel=channel.label.name,
        channels=names,
        unit=channel.label.unit or vertical_unit(channel.metadata),
        notes=notes,
        why_no_dt=timing.why_no_dt,
        axis=direction,
        swept=swept,
    )


def require_usable(matrix: Matrix) -> None:
    n_rows, n_samples = matrix.shape
    if matrix.dtype.kind not in "biufc":
        raise QdotError(f"holds values of type {matrix.dtype}; save plain numbers")
    if matrix.size == 0:
        raise QdotError("holds no samples; check how it was saved")
    if n_samples > MAX_TRACE_SAMPLES or matrix.size > MAX_FILE_SAMPLES or n_rows > MAX_TRACES:
        raise QdotError(
            f"holds {n_rows} × {n_samples} samples, past the limit of {MAX_TRACE_SAMPLES:.0e} a trace, "
            f"{MAX_FILE_SAMPLES:.0e} a file or {MAX_TRACES:.0e} traces; split it"
        )


def _at_hand(matrix: Matrix) -> Matrix:
    """The same values, in a form in which the census and all later reading decode each chunk once."""
    if matrix.n_bytes <= EAGER_BYTES:
        return matrix.in_memory()
    if matrix.chunks is None:
        return matrix
    if matrix.finite:
        return matrix.buffered()
    require_loadable(matrix.shape[1] * matrix.dtype.itemsize)
    return matrix.spooled()


def _timing_notes(timing: Timing, dt_s: float | None) -> list[str]:
    if dt_s is None and timing.assumption:
        return [*timing.notes, timing.assumption]
    if dt_s and timing.dt_s and not math.isclose(dt_s, timing.dt_s, rel_tol=SAME_STEP):
        given, found = format_si(dt_s, "s", 6), format_si(timing.dt_s, "s", 6)
        return [*timing.notes, f"the given time step of {given} is used, though the file says {found}"]
    return timing.notes


def _cut(
    matrix: Matrix, census: Census, stated: Sequence[int], found: Sequence[int], notes: list[str]
) -> np.ndarray:
    """The row, start and stop of each trace, given where the file and its stamps say that one starts."""
    lengths = census.lengths
    starts = np.union1d([0], np.append(stated, found)).astype(int)
    starts = starts[starts < (matrix.shape[1] if len(lengths) == 1 else lengths.max())]
    if len(lengths) * len(starts) > MAX_TRACES:
        raise QdotError(f"falls into more than {MAX_TRACES:.0e} traces at its gaps; split it")
    rows = np.repeat(np.arange(len(lengths)), len(starts))
    edges = np.tile(np.column_stack([starts, np.append(starts[1:], matrix.shape[1])]), (len(lengths), 1))
    pieces = np.column_stack([rows, np.minimum(edges, lengths[rows, None])])
    if len(starts) > 1 and census.n_nan > matrix.size - lengths.sum():
        for piece in pieces[pieces[:, 1] < pieces[:, 2]].tolist():
            row, start, stop = piece
            length = take_census(matrix.part(slice(row, row + 1), slice(start, stop))).lengths[0]
            pieces[row * len(starts) + np.searchsorted(starts, start), 2] = start + length
    sizes = pieces[:, 2] - pieces[:, 1]
    if sizes.max() < 2:
        raise QdotError("starts a new shot at every sample; save the samples of each shot together")
    n_padding = matrix.size - int(sizes.sum())
    if n_padding:
        notes.append(f"dropped {n_padding} empty or NaN samples of trailing padding")
    if n_missing := max(census.n_nan - n_padding, 0):
        notes.append(f"{n_missing} samples have no value, and count as missing")
    if census.n_over_range:
        notes.append(f"{census.n_over_range} samples are over range")
    if len(found):
        notes.append(f"split into {np.sum(sizes > 1)} traces at gaps in time or new shots")
    if n_single := np.sum(sizes == 1):
        notes.append(f"dropped {n_single} traces of a single sample")
    empty = lengths == 0 if len(lengths) > 1 else sizes == 0
    if empty.any():
        notes.append(f"dropped {empty.sum()} rows that are all NaN, the first being row {np.argmax(empty)}")
    return pieces[sizes > 1]


def _swept(channel: Channel, pieces: np.ndarray, notes: list[str]) -> Swept | None:
    """Of the quantities that were set for each trace, the one that takes the most values."""
    found = []
    for quantity in channel.swept:
        if quantity.label.is_index or quantity.label.is_shot:
            continue
        parts = (
            np.searchsorted(quantity.starts, pieces[:, 1], "right") - 1
            if len(quantity.starts)
            else pieces[:, 0]
        )
        found.append(
            Swept(quantity.label.short_name, quantity.label.unit, quantity.values[parts].astype(float))
        )
    counts = [len(np.unique(swept.values)) for swept in found]
    if not found:
        return None
    best = found[np.argmax(counts)]
    if others := [
        repr(s.name) for s, count in zip(found, counts, strict=True) if count > 1 and s is not best
    ]:
        notes.append(f"{best.name!r} is taken as the swept quantity, though {', '.join(others)} changes too")
    return best
