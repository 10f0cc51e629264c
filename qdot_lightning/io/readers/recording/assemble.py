"""This module makes a `Recording` of a channel: it checks it, projects it, times it and cuts it into traces."""

import math
import re
from collections.abc import Sequence

import numpy as np

from qdot_lightning.errors import QdotError
from qdot_lightning.io.readers.core import Channel, Label, Matrix, Options
from qdot_lightning.io.readers.core.labels import listing
from qdot_lightning.io.readers.core.lazy_array import require_loadable
from qdot_lightning.io.readers.core.metadata import names_a_step, signal_unit
from qdot_lightning.io.readers.core.missing import Census, take_census, unmarked
from qdot_lightning.io.readers.core.recording import Recording, Swept, Traces
from qdot_lightning.io.readers.core.time_stamps import measure_spacing
from qdot_lightning.io.readers.recording.axes import find_time_axis
from qdot_lightning.io.readers.recording.iq_axis import best_axis, probe, project, unit_vector
from qdot_lightning.io.readers.recording.rows import TimedRows, lay_out
from qdot_lightning.io.readers.recording.time_step import find_timing, is_clock
from qdot_lightning.wording import option

# A file past these limits is refused before anything is read, since its header may be damaged.
MAX_TRACE_SAMPLES = 10**9
MAX_FILE_SAMPLES = 10**10
MAX_TRACES = 10**7
# A list of jumps is known by at least so many rows, and at most so many values.
_FEWEST_JUMPS, _MOST_LEVELS = 16, 8
_WHOLE_UNITS = re.compile(r"V|A|(?i:volts?|amp(ere)?s?)")
EAGER_BYTES = 2**26  # Anything smaller than this is copied, so that its file is closed and free to change.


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
    if options.time_column is not None and not any(each.given for each in channel.times):
        known = [*dict.fromkeys(each.label for each in channel.coordinates), *map(Label, names)]
        raise QdotError(
            f"has no {options.time_column!r} that runs along {channel.label.name!r}; "
            f"give {option('time_column')} one of {listing(known)}"
        )
    time = find_time_axis(channel, options)
    rows = lay_out(channel, time)
    _refuse_list_of_jumps(rows)
    matrix, notes = _at_hand(rows.values), [*channel.notes, *time.notes, *rows.notes]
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

    spacing, cut_notes = None, list[str]()
    if rows.stamps and is_clock(time, options):
        spacing = measure_spacing(rows.stamps, int(census.lengths.max()), rows.starts[1:])
    found = np.setdiff1d(spacing.starts if spacing else [], rows.starts)
    pieces = _cut(matrix, census, rows.starts, found, cut_notes)
    swept = _swept(rows, pieces)
    timing = find_timing(channel, time, spacing, pieces[:, 1], list(swept.values()), options)
    if spacing and (slots := spacing.slots) is not None:
        matrix = matrix.spread(slots)
        pieces[:, 1], pieces[:, 2] = slots[pieces[:, 1]], slots[pieces[:, 2] - 1] + 1
    if not matrix.mapped:
        require_loadable(int(np.max(pieces[:, 2] - pieces[:, 1])) * matrix.dtype.itemsize)
        if matrix.n_bytes <= EAGER_BYTES or len(pieces) == matrix.shape[0] == 1:
            matrix = matrix.in_memory()
    return Recording(
        source=source,
        traces=Traces(matrix, pieces, spacing.times if spacing else None),
        steps_s=timing.steps_s,
        channel=channel.label.name,
        channels=names,
        unit=_unit(channel),
        notes=notes + timing.notes + cut_notes,
        why_no_dt=timing.why_no_dt,
        axis=direction,
        all_swept=[each for label, each in swept.items() if _was_swept(label)],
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


def _unit(channel: Channel) -> str | None:
    """Return the unit of the samples. Integers that claim to be volts or amperes are a digitiser's raw codes."""
    unit = signal_unit(channel.label, channel.metadata)
    are_codes = channel.values.dtype.kind in "biu" and _WHOLE_UNITS.fullmatch(unit or "")
    return None if are_codes else unit


def _refuse_list_of_jumps(rows: TimedRows) -> None:
    """Refuse rows that come at random times, each with another of a few values than the row before."""
    if rows.stamps is None or rows.values.shape[0] > 1 or rows.values.shape[1] < _FEWEST_JUMPS:
        return
    values, steps = rows.values.head(), np.diff(rows.stamps.head().astype(float))
    always_changes = np.mean(values[1:] != values[:-1]) > 0.97 and len(np.unique(values)) <= _MOST_LEVELS
    low, high = np.quantile(steps, [0.25, 0.75])
    if always_changes and high > 1.5 * low >= 0:
        raise QdotError(
            "looks like a list of jumps, with another level in each row and no even time step; "
            f"fit it with {option('events', 'times')}"
        )


def _at_hand(matrix: Matrix) -> Matrix:
    """Return the same values in a form in which the census and all later reading decode each chunk once."""
    if matrix.n_bytes <= EAGER_BYTES:
        return matrix.in_memory()
    if matrix.chunks is None:
        return matrix
    if matrix.finite:
        return matrix.buffered()
    require_loadable(matrix.shape[1] * matrix.dtype.itemsize)
    return matrix.spooled()


def _cut(
    matrix: Matrix, census: Census, stated: np.ndarray, found: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Return the row, start and stop of each trace, given the starts that the file states and that its stamps show."""
    lengths = census.lengths
    starts = np.union1d(stated, found).astype(int)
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


def _swept(rows: TimedRows, pieces: np.ndarray) -> dict[Label, Swept]:
    """Return the quantities that have a value for each trace, from the one with the most values down."""
    found = {
        each.label: Swept(
            each.label.short_name, each.label.unit, each.at(pieces[:, 0], pieces[:, 1]).astype(float)
        )
        for each in rows.settings
        if each.values.dtype.kind in "biuf"
    }
    return dict(sorted(found.items(), key=lambda entry: -len(np.unique(entry[1].values))))


def _was_swept(label: Label) -> bool:
    """Return whether it is a condition of the experiment, and no count, nor a step that the format itself keeps."""
    return not (label.is_index or label.is_shot or (names_a_step(label) and not label.text))
